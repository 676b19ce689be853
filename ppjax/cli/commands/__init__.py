"""A module for each command, which holds a function or a group of the same name."""
