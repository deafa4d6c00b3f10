"""Tile tasks and what runs them: threads in this process, or a Dask cluster."""
