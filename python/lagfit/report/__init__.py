"""Results: their tables, plots, HTML page and stored form.

Each plot is a `Chart`, which `svg` draws for the page and `matplotlib_figures` for files.
"""
