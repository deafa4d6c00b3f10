"""What the operator sets. This module imports nothing heavy."""

from dataclasses import dataclass, field
from pathlib import Path

DEFAULT_PORT = 8750
# Under the root, and out of every job's reach.
STATE_FOLDER = ".rbfdask"


def _limit(default: int, help: str) -> int:
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True, kw_only=True)
class Limits:
    body_bytes: int = _limit(1 << 20, "Of a request.")
    queued_jobs: int = _limit(10_000, "That wait at once.")
    schedules: int = _limit(1_000, "That exist at once.")
    input_bytes: int = _limit(100 * 10**9, "Of all the files that a job reads.")
    points: int = _limit(10**9, "Of a job.")
    nodes: int = _limit(10**10, "Of a job's grid, or its targets.")
    query_points: int = _limit(10_000, "Of a query.")


@dataclass(frozen=True, kw_only=True)
class ServiceSettings:
    root: Path
    concurrency: int = 2
    retries: int = 3
    allowed_urls: tuple[str, ...] = ()
    limits: Limits = field(default_factory=Limits)

    @property
    def state(self) -> Path:
        return self.root / STATE_FOLDER
