"""Equilibria as names vary: curves along one name, and sheets over two."""
