"""Error control: comparing runs, to estimate an error or to meet a tolerance."""
