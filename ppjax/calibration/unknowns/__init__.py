"""The numbers being fitted: their names, bounds and coordinates."""
