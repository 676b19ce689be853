"""What small disturbances of an equilibrium do: eigenvalues, roots and the rules of stability."""
