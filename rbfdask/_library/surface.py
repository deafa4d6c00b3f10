"""Evaluating a model's record at targets in users' coordinates."""

import threading
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._cluster.runtime import Handle, PerTile, Runtime, Threads, single_threaded_blas
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._intake.arguments import finite_rows
from rbfdask._library import costs
from rbfdask._store.model_layout import ModelRecord
from rbfdask._summation.field import Field
from rbfdask._summation.summary import Summary, summarise
from rbfdask._summation.terms import HeldTerms, Terms, runs_of

# Evaluation errs by less than this share of the values' spread, and a hundredth of tol.
_ACCURACY = 1e-9
# Fewer pairs of points and targets than this are not worth starting threads for.
_TILED_PAIRS = 1 << 26


class Surface:
    def __init__(self, record: ModelRecord, terms: Terms, summary: Summary | None = None) -> None:
        self.record, self.terms, self._summary = record, terms, summary
        self._profile = record.kernel._profile(len(record.bounds), record.frame.unit)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Terms in memory are soon summarised again, and a pickled model should not vary.
        summary = None if isinstance(self.terms, HeldTerms) else self._summary
        return Surface, (self.record, self.terms, summary)

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides what to move.
        held = self.terms if isinstance(self.terms, HeldTerms) else ()
        moments = self._summary.moments if self._summary else []
        return sum(array.nbytes for array in (*held, *moments))

    def summary(self, runtime: Runtime | None = None) -> Summary:
        """Made once, on this thread or by the tasks of a ``runtime``."""

        def each_run(function: Callable[..., Any], *args: Any) -> list[Any]:
            runs = runs_of(self.terms)
            if runtime is None:
                return [function(self.terms, run, *args) for run in runs]
            shared = [runtime.put(argument) for argument in (self.terms, *args)]
            return runtime.gather(runtime.wave(function, shared[0], PerTile(runs), *shared[1:]))

        with self._lock:
            if self._summary is None:
                accuracy = min(_ACCURACY, self.record.tol / 100)
                self._summary = summarise(each_run, self._profile, self.record.spreads, accuracy)
            return self._summary

    def summarised(self, runtime: Runtime | None = None) -> "Surface":
        """Ready to be shared, so that no task needs a pass over all the stored terms."""
        has_tree = len(self.record.bounds) <= LARGEST_TREE_DIMENSION
        if has_tree and not isinstance(self.terms, HeldTerms):
            self.summary(runtime)
        return self

    def share(self, runtime: Runtime) -> Handle:
        return runtime.put(self.summarised(runtime))

    def evaluate(self, targets: Floats, gradient: bool = False) -> Floats:
        """On this thread: (targets, columns, 1 or d). Targets that are not finite give NaN."""
        record = self.record
        shape = len(targets), len(record.spreads), targets.shape[1] if gradient else 1
        out = np.full(shape, np.nan)
        finite = finite_rows(targets)
        rows = slice(None) if finite.all() else finite
        field = Field(self._profile, self.terms, len(record.spreads), self.summary)
        with single_threaded_blas():
            framed = record.frame(targets[rows])
            sums = field(framed, gradient)
            if gradient:
                sums += record.polynomials.gradient(framed, record.polynomial_coefficients)
                out[rows] = sums @ record.frame.jacobian
            else:
                sums[:, :, 0] += record.polynomials(framed) @ record.polynomial_coefficients
                out[rows] = sums
        return out

    def evaluate_on_threads(self, targets: Floats, gradient: bool = False) -> Floats:
        count = len(targets)
        if count * self.terms.count < _TILED_PAIRS and count <= costs.TARGETS_PER_TILE:
            return self.evaluate(targets, gradient)
        # Compact tiles each need only their own part of the tree.
        order, _ = sort_along_curve(self.record.frame(np.nan_to_num(targets, posinf=0, neginf=0)))
        with closing(Threads()) as runtime:
            threads = runtime.resources.threads
            tiles = np.array_split(order, threads * -(-count // (threads * costs.TARGETS_PER_TILE)))
            parts = PerTile(targets[rows] for rows in tiles)
            handles = runtime.wave(Surface.evaluate, self.share(runtime), parts, gradient)
            sums = np.concatenate(runtime.gather(handles))
        out = np.empty_like(sums)
        out[order] = sums
        return out
