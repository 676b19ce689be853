"""How far estimates can be trusted: covariance, profiles, the bootstrap, cautions."""
