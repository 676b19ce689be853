"""Sweeps: many members of one model, in tiles."""
