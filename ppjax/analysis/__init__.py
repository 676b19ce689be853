"""Equilibria, their stability under each operator, and where it changes."""
