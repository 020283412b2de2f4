"""Run many fits, on local processes or a Dask cluster, with a cache that survives being killed."""
