"""The memory: kernels as sums of exponentials, and quadrature weights."""
