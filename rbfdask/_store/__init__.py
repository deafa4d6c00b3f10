"""Our own zarr layouts."""
