"""Fitting a model's named numbers to data, and saying how far the estimates can be trusted."""
