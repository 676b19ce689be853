"""Every hint to XLA. None changes a value."""
