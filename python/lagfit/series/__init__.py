"""Data in memory: series, their grids of times, and each experiment's conditions."""
