"""The durable queue and its schedules, and the running of their jobs."""
