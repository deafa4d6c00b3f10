"""Where tasks run: threads in this process or a Dask cluster, tiles and halos. No numerics."""
