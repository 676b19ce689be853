"""The five papers, computed again: printed, by their own procedure, and converged."""

# Each is a module here with `build(report)`.
PAPERS = ("drought", "warming", "immigration", "resource", "allee")
