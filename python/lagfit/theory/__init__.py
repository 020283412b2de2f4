"""Variance inflation ratios (VIRs) from theory, after Lambert et al.

`constant` has the closed forms for a constant mean. `nonlinear` works from a model's
sensitivities, in time and memory linear in the length of the series.
"""
