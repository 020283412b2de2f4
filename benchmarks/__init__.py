"""Measurements of calibration and speed. Run them with `make calibration` and `make benchmark`."""
