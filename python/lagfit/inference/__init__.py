"""Mode search, the two NUTS engines, and convergence checks."""
