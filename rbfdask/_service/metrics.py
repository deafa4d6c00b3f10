"""Prometheus' metrics. They need no token, so they hold counts and never a job's data."""

from collections.abc import Callable
from typing import get_args

from prometheus_client import CollectorRegistry, Gauge, Histogram, ProcessCollector, generate_latest

from rbfdask._service.views import State


class Metrics:
    def __init__(
        self, job_counts: Callable[[], dict[str, int]], workers: Callable[[], int]
    ) -> None:
        self._registry = registry = CollectorRegistry()
        self._job_counts = job_counts
        self._jobs = Gauge("rbfdask_jobs", "Jobs in each state.", ["state"], registry=registry)
        Gauge(
            "rbfdask_workers", "Dask workers; 0 without a scheduler.", registry=registry
        ).set_function(workers)
        self.attempts = Histogram(
            "rbfdask_attempt_seconds",
            "Attempts at jobs, by the state that they led to.",
            ["state"],
            buckets=[0.1, 1, 10, 60, 600, 3_600, 36_000],
            registry=registry,
        )
        self.requests = Histogram(
            "rbfdask_request_seconds",
            "HTTP requests.",
            ["route", "status"],
            buckets=[0.005, 0.025, 0.1, 0.5, 2.5],
            registry=registry,
        )
        ProcessCollector(registry=registry)

    def exposition(self) -> bytes:
        counts = self._job_counts()
        for state in get_args(State):
            self._jobs.labels(state).set(counts.get(state, 0))
        return generate_latest(self._registry)
