"""A module per command, or group of commands. Its `register(app)` adds them."""
