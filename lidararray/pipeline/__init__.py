"""Which days need work, and running them on Dask."""
