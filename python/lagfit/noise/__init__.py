"""Noise processes in NumPy: specification, simulation, autocorrelation and whitening."""
