"""Results: their tables, plots, HTML page and stored form."""
