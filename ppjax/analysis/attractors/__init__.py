"""What runs settle on: recording it as they go, telling its kind, and grouping like with like."""
