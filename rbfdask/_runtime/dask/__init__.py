"""Tasks on Dask's distributed scheduler. Every use of Dask's internals is in here."""
