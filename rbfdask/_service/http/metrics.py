"""Prometheus' metrics. They need no token, so they hold counts and never a job's data."""

from collections.abc import Callable, Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rbfdask._service.http.views import ScheduleStatus, State


class Metrics(Collector):
    def __init__(
        self,
        job_counts: Callable[[], dict[str, int]],
        workers: Callable[[], int],
        schedules: Callable[[], list[ScheduleStatus]],
    ) -> None:
        self._registry = registry = CollectorRegistry()
        self._job_counts, self._workers, self._schedules = job_counts, workers, schedules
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
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        """Make the gauges afresh, so that those of a deleted schedule go with it."""
        jobs = GaugeMetricFamily("rbfdask_jobs", "Jobs in each state.", labels=["state"])
        counts = self._job_counts()
        for state in get_args(State):
            jobs.add_metric([state], counts.get(state, 0))
        workers = GaugeMetricFamily(
            "rbfdask_workers", "Dask workers; 0 without a scheduler.", self._workers()
        )
        failures = GaugeMetricFamily(
            "rbfdask_schedule_failures_in_a_row", "Since its last success.", labels=["schedule"]
        )
        states = GaugeMetricFamily(
            "rbfdask_schedule_last_state", "That of its latest job.", labels=["schedule", "state"]
        )
        for schedule in self._schedules():
            failures.add_metric([schedule.id], schedule.failures_in_a_row)
            if schedule.last_state:
                states.add_metric([schedule.id, schedule.last_state], 1)
        yield from (jobs, workers, failures, states)

    def exposition(self) -> bytes:
        return generate_latest(self._registry)
