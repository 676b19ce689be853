"""The model as a vector field: its rates and their derivatives at many points."""
