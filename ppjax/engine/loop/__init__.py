"""The one time loop: a step, a block, the whole run and its gradient."""
