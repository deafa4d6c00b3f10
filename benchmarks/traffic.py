"""The tasks of one iteration, and the bytes that pass between its tiles.

The counts are those of a cluster with a worker for every tile, which is the most that can move.
They are taken from the tasks' real arguments, on threads, and so need no such cluster.
"""

import pickle
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any
from unittest import mock

import cases
from targets import Targets

import rbfdask
from rbfdask._base.events import Iteration, listening
from rbfdask._fit import costs
from rbfdask._runtime import choice
from rbfdask._runtime.runtime import Runtime, Threads

POINTS_PER_TILE = 1 << 17


class CountingRuntime(Threads):
    def __init__(self) -> None:
        super().__init__()
        self.tasks, self.transfers = 0, []
        self.is_counting = False

    def submit_parts(self, parts: int, *task: Any, place: float = 0) -> list[Future]:
        """As on a cluster: a task for each part, but for a first one that stays where it is."""
        handles = Runtime.submit_parts(self, parts, *task, place=place)
        handles[0].tasks_to_travel, self.tasks = 1, self.tasks - self.is_counting
        return handles

    def submit(self, function: Callable[..., Any], *args: Any, place: float | None = 0) -> Future:
        handle = super().submit(function, *args, place=place)
        handle.places = {place}
        self.tasks += self.is_counting
        for argument in args:
            for used in argument if type(argument) is list else [argument]:
                if place not in getattr(used, "places", {place}):
                    used.places.add(place)
                    if self.is_counting:
                        self.transfers.append(used)
                        self.tasks += vars(used).pop("tasks_to_travel", 0)
        return handle


def one_iteration(tiles: int, points_per_tile: int = POINTS_PER_TILE) -> tuple[int, Counter]:
    """Its tasks, and its bytes: of "halos", and of the "top" of the tree."""
    runtime = CountingRuntime()

    class Counted(Exception):
        pass

    def count_the_second(event: object) -> None:
        if isinstance(event, Iteration):
            runtime.is_counting = event.number == 1
            if event.number == 2:
                raise Counted

    with (
        mock.patch.object(choice, "Threads", return_value=runtime),
        mock.patch.object(costs, "tile_count", return_value=tiles),
        listening(count_the_second),
    ):
        try:
            rbfdask.fit(*cases.hills(tiles * points_per_tile))
        except Counted:
            moved: Counter = Counter()
    for handle in runtime.transfers:
        result = handle.result()
        for part in result if isinstance(result, tuple) else [result]:
            moved["top" if isinstance(part, list) else "halos"] += len(pickle.dumps(part))
    return runtime.tasks, moved


def traffic() -> Targets:
    tasks_per_tile = []
    for tiles in (2, 4, 8, 16, 32):
        tasks, moved = one_iteration(tiles)
        tasks_per_tile.append(tasks / tiles)
        shown = ", ".join(f"{kind} {size / 1e6:.2f} MB" for kind, size in sorted(moved.items()))
        print(f"{tiles} tiles of {POINTS_PER_TILE:,} points: {tasks} tasks; {shown}")
    yield "tasks a tile, at 32 tiles over 2", tasks_per_tile[-1] / tasks_per_tile[0], 1
