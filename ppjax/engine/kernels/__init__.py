"""Kinds of past, one to a file. Each is its Laplace transform, for NumPy and JAX alike."""
