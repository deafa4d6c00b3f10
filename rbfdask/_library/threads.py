"""Work on many targets, or on all of a model's terms, shared among tasks."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._cluster.runtime import PerTile, Runtime, Threads, single_threaded_blas
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._summation.summary import EachRun
from rbfdask._summation.terms import Terms, runs_of

TARGETS_PER_TILE = 1 << 18
# Less work than this many pairs of points is not worth starting threads for.
_TILED_PAIRS = 1 << 26


def on_threads(
    function: Callable[[Floats], np.ndarray],
    targets: Floats,
    frame: Callable[[Floats], Floats],
    pairs_each: float,
) -> np.ndarray:
    """``function(targets)``, in compact tiles that each need only their own part of a model."""
    count = len(targets)
    if count * pairs_each < _TILED_PAIRS and count <= TARGETS_PER_TILE:
        with single_threaded_blas():
            return function(targets)
    order, _ = sort_along_curve(frame(np.nan_to_num(targets, posinf=0, neginf=0)))
    with closing(Threads()) as runtime:
        threads = runtime.resources.threads
        count = min(threads * -(-count // (threads * TARGETS_PER_TILE)), count)
        parts = PerTile(np.take(targets, rows, axis=0) for rows in np.array_split(order, count))
        results = np.concatenate(runtime.gather(runtime.wave(function, parts)))
    out = np.empty_like(results)
    out[order] = results
    return out


def each_run_of(terms: Terms, runtime: Runtime | None) -> EachRun:
    """By the tasks of a ``runtime``, or else on this thread."""

    def each_run(function: Callable[..., Any], *args: Any) -> list[Any]:
        runs = runs_of(terms)
        if runtime is None:
            return [function(terms, run, *args) for run in runs]
        shared = [runtime.put(argument) for argument in (terms, *args)]
        return runtime.gather(runtime.wave(function, shared[0], PerTile(runs), *shared[1:]))

    return each_run
