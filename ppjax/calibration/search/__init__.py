"""The search for the best optimum: starts, descent, and a step that is short enough."""
