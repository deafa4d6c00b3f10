"""What the operator sets. This module imports nothing heavy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rbfdask._base.options import options_of
from rbfdask._mapping.options import EvaluateOptions, MapOptions

DEFAULT_PORT = 8750
# Under the root, and out of every job's reach.
STATE_FOLDER = ".rbfdask"


def output_keys(document: Mapping[str, Any]) -> list[str]:
    """List the keys by which a job's document names what it writes, the main output first."""
    group = MapOptions if document.get("kind") in ("map", "grid", "fit") else EvaluateOptions
    declared = [key for key, own in options_of(group).items() if own.path == "written"]
    return [key for key in ("output", *declared) if isinstance(document.get(key), str)]


def _limit(default: int, help: str) -> int:
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True, kw_only=True)
class Limits:
    body_bytes: int = _limit(1 << 20, "Of a request, other than an upload.")
    file_bytes: int = _limit(100 * 10**9, "Of an upload.")
    stall_seconds: int = _limit(60, "For which an upload may send next to nothing.")
    queued_jobs: int = _limit(10_000, "That wait at once, for each token.")
    schedules: int = _limit(1_000, "That exist at once.")
    input_bytes: int = _limit(100 * 10**9, "Of all the files that a job reads.")
    points: int = _limit(10**9, "Of a job.")
    nodes: int = _limit(10**10, "Of a job's grid, or its targets.")
    query_points: int = _limit(10_000, "Of a query.")
    driver_bytes: int = _limit(8 * 10**9, "Of the memory of the process that drives a job.")


@dataclass(frozen=True, kw_only=True)
class ServiceSettings:
    root: Path
    concurrency: int = 2
    retries: int = 3
    allowed_urls: tuple[str, ...] = ()
    allowed_webhooks: tuple[str, ...] = ()
    # Every sender may add to these, and wildcards there match every sender's files.
    shared_folders: tuple[str, ...] = ()
    # That of workers which run under another account.
    worker_group: str | None = None
    # An upload must leave so much of the disk free.
    spare_bytes: int = 250 * 10**6
    # Finished jobs are forgotten after so long, if at all.
    keep_days: float | None = None
    limits: Limits = field(default_factory=Limits)

    @property
    def state(self) -> Path:
        return self.root / STATE_FOLDER
