"""From a model and a request to a plan and a problem."""
