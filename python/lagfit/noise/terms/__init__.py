"""The terms that a noise model is a sum of. Each has a file, and `base` has their interface."""
