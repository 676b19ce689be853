"""Neural networks trained with the solver: surrogates over a box, and terms inside a model."""
