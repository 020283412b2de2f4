"""Residual autocorrelation, whiteness tests and the choice of a noise model."""
