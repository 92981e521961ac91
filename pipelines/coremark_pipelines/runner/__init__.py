"""Run a task over any number of items on a Dask cluster, through crashes, hangs and lost workers."""
