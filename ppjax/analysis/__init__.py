"""Equilibria, their stability under each operator, where it changes, and what runs settle on.

The public functions are the files at this level. Imports run down this list:

    attractors/   what the runs of a sweep settle on
    branches/     equilibria as names vary
    spectra/      what small disturbances of one do
    equilibria/   where the rates vanish
    field/        the rates and their derivatives, and the transforms of the past
"""
