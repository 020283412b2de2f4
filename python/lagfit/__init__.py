"""Honest error bars for ODE models fitted to data with autocorrelated noise."""
