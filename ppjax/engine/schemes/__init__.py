"""The mathematics of one step: grids, operators, methods, delays and diffusion."""
