"""The job service: a durable queue, schedules and an HTTP API beside a Dask scheduler."""
