"""NetCDF and zarr datasets, read by the CF conventions."""
