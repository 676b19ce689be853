"""One log-probability for each kind of noise on the observations."""
