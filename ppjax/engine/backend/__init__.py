"""How the loop meets JAX: members along the last axis, in tiles."""
