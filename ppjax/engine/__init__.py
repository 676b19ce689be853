"""The solver: operators, memory, methods, delays, space, and the one loop that joins them."""
