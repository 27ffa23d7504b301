"""Many files and frames: planned once, run on local processes or a Dask cluster, summed up in a table."""
