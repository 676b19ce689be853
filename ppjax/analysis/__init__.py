"""Equilibria, their stability under each operator, and where it changes.

The public functions are the files at this level. Imports run down this list:

    branches/     equilibria as names vary
    spectra/      what small disturbances of one do
    equilibria/   where the rates vanish
    field/        the rates and their derivatives
"""
