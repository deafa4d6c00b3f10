"""Tasks go to the scheduler together, as one graph, when the driver comes to wait for any of them.

A submission costs the client and the scheduler more than a task within it does.
"""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import dask
import numpy as np
from dask.task_spec import List, Task, TaskRef
from dask.tokenize import normalize_token
from dask.typing import Key
from distributed import Client, Future

# Dask warns of any one submission above 10 MB.
MOST_BYTES = 8_000_000
Blob = bytes | np.ndarray


class _Graph(dict[Key, Task]):
    """A graph whose keys are unique, so that Dask need not hash its contents to name it."""


normalize_token.register(_Graph, list)


class PendingGraph:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._clear()

    def add(
        self,
        key: str,
        home: str | None,
        runner: Callable[[Any, list[Any]], Any],
        blob: Blob,
        needs: Sequence[Future],
        is_urgent: bool,
    ) -> Future:
        """Add ``runner(blob, results of the needs)``, to run at ``home`` if possible."""
        if self._bytes + len(blob) > MOST_BYTES:
            self.send()
        self._tasks[key] = Task(key, runner, blob, List(*(TaskRef(each.key) for each in needs)))
        self._homes[key], self._priorities[key] = [home] if home else [], int(is_urgent)
        self._bytes += len(blob)
        self._needed += [each for each in needs if each.key not in self._tasks]
        future: Future = Future(key, self._client)
        self._wanted[key] = future
        return future

    def send(self) -> None:
        if wanted := dict(self._wanted.items()):
            homes, priorities = self._homes.get, self._priorities.get
            with dask.annotate(workers=homes, allow_other_workers=True, priority=priorities):
                self._client.get(self._tasks, list(wanted), sync=False, fifo_timeout=0)
            loop: Any = self._client.loop
            loop.add_callback(_flush, self._client)
        self._clear()

    def _clear(self) -> None:
        self._tasks = _Graph()
        self._homes: dict[Key, list[str]] = {}
        self._priorities: dict[Key, int] = {}
        self._bytes = 0
        # Earlier graphs' results, which the scheduler must not forget before it has this one.
        self._needed: list[Future] = []
        self._wanted: WeakValueDictionary[Key, Future] = WeakValueDictionary()


def _flush(client: Client) -> None:
    """Send the client's messages now. After any message it holds back the next for 10 ms."""
    if stream := client.scheduler_comm:
        stream.next_deadline = None
        stream.waker.set()
