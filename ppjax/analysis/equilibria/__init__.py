"""Where the field vanishes: Newton's method, and the search around it."""
