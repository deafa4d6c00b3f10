"""A connection to a cluster that outlives its scheduler."""

import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

_POLL_SECONDS, _ANSWER_SECONDS = 0.5, 20

log = logging.getLogger("rbfdask.cluster")


class ClusterState(NamedTuple):
    client: Any = None
    workers: int = 0
    dashboard: str | None = None


class StandingConnection:
    """A thread that opens a client, watches it, and opens another once it is lost."""

    def __init__(self, opening: Callable[[], AbstractContextManager[Any]]) -> None:
        self.state, self._opening, self._closing = ClusterState(), opening, threading.Event()
        self._thread = threading.Thread(target=self._keep, name="rbfdask-cluster", daemon=True)
        self._thread.start()

    def close(self, seconds: float) -> None:
        self._closing.set()
        self._thread.join(seconds)

    def _keep(self) -> None:
        last_reason = None
        while not self._closing.is_set():
            try:
                with self._opening() as client:
                    log.info("scheduler connected", extra={"address": client.scheduler.address})
                    last_reason = None
                    self._watch(client)
            except Exception as error:  # whatever it was, the jobs wait and this tries again
                if (reason := str(error) or type(error).__name__) != last_reason:
                    log.warning("no scheduler", extra={"reason": reason})
                last_reason = reason
            self._closing.wait(_POLL_SECONDS)

    def _watch(self, client: Any) -> None:
        try:
            while not self._closing.is_set():
                if client.status != "running":
                    raise ConnectionError("The connection to the scheduler was lost.")
                workers = client.sync(client.scheduler.ncores, callback_timeout=_ANSWER_SECONDS)
                self.state = ClusterState(client, len(workers), _dashboard_of(client))
                self._closing.wait(_POLL_SECONDS)
        finally:
            self.state = ClusterState()


def _dashboard_of(client: Any) -> str | None:
    with suppress(KeyError, AttributeError):
        return client.dashboard_link
    return None
