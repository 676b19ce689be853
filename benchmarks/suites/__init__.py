"""A module per suite. Its `run(quick)` yields `Figure`s; `quick` only shows that it runs."""
