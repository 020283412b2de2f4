"""The public operations: fit, diagnose, vir, simulate and export."""
