"""Time series: users' files, time grids and gaps, and published recordings."""
