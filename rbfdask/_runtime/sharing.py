"""Work on many targets, or on all of a model's centres, shared among tasks."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.centres import Centres, EachRun, runs_of
from rbfdask._geometry.curve import curve_keys, sort_keys
from rbfdask._runtime.runtime import PerTile, Runtime, Threads, single_threaded_blas

TARGETS_PER_TILE = 1 << 18
_NUMBERS_PER_TILE = 1 << 22
# Less work than this many pairs of points is not worth starting threads for.
_TILED_PAIRS = 1 << 26
# So many keys fit in the processor's cache.
_KEYS_AT_ONCE = 1 << 15


def on_threads(
    function: Callable[[Floats], np.ndarray],
    targets: Floats,
    frame: Callable[[Floats], Floats],
    pairs_each: float,
    width: int = 1,
) -> np.ndarray:
    """Compute ``function(targets)`` in compact tiles, which each need only a part of a model.

    ``width`` is how many numbers a target gives, if those are many.
    """
    count, most = len(targets), max(min(TARGETS_PER_TILE, _NUMBERS_PER_TILE // width), 1)
    if count * pairs_each < _TILED_PAIRS and count <= most:
        with single_threaded_blas():
            return function(targets)

    def keys_of(start: int) -> Integers:
        own = targets[start : start + _KEYS_AT_ONCE]
        return curve_keys(frame(np.where(np.isfinite(own), own, 0.0)))

    with closing(Threads()) as runtime:
        keys = runtime.gather(runtime.map_tiles(keys_of, PerTile(range(0, count, _KEYS_AT_ONCE))))
        order = sort_keys(np.concatenate(keys))
        threads = runtime.resources.threads
        count = min(threads * -(-count // (threads * most)), count)
        tiles = PerTile(np.array_split(order, count))
        handles = runtime.map_tiles(lambda rows: function(np.take(targets, rows, axis=0)), tiles)
        results = np.concatenate(runtime.gather(handles))
    out = np.empty_like(results)
    out[order] = results
    return out


def each_run_of(centres: Centres, runtime: Runtime | None) -> EachRun:
    """Map over runs of the centres: in the ``runtime``'s tasks, or else on this thread."""

    def each_run(function: Callable[..., Any], *args: Any) -> list[Any]:
        runs = runs_of(centres)
        if runtime is None:
            return [function(centres, run, *args) for run in runs]
        shared = [runtime.put(argument) for argument in (centres, *args)]
        return runtime.gather(runtime.map_tiles(function, shared[0], PerTile(runs), *shared[1:]))

    return each_run
