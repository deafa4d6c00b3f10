"""Evaluating a model's record at targets in users' coordinates."""

import math
from contextlib import closing

import numpy as np

from rbfdask._base.arrays import Floats, column_norms, ratio
from rbfdask._cluster.choice import runtime_for
from rbfdask._cluster.runtime import Threads, single_threaded_blas
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._library.cleaning import finite_rows
from rbfdask._store.model_layout import ModelRecord
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.field import Field
from rbfdask._summation.rounding import finest_tolerance, product_rounding

TARGETS_PER_TILE = 1 << 18
# Evaluation errs by less than this share of the values' spread, and a hundredth of tol.
_ACCURACY = 1e-9
# Fewer pairs of points and targets than this are not worth starting threads for.
_TILED_PAIRS = 1 << 26


class Surface:
    def __init__(self, record: ModelRecord) -> None:
        self.record = record
        dimension = record.points.shape[1]
        growth = column_norms(ratio(record.coefficients, record.spreads)).max()
        tolerance = min(_ACCURACY, record.tol / 100) / growth if growth else math.inf
        profile = record.kernel._profile(dimension, record.frame.unit)
        finest = finest_tolerance(product_rounding(profile, record.points), len(record.points))
        expansion = Expansion.within(profile, dimension, max(tolerance, finest))
        self._field = Field(expansion, record.points, record.coefficients)

    def __reduce__(self) -> tuple[type, tuple[ModelRecord]]:
        return Surface, (self.record,)

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides what to move.
        return self.record.points.nbytes + self.record.coefficients.nbytes

    def evaluate(self, targets: Floats, gradient: bool = False) -> Floats:
        """On this thread: (targets, columns, 1 or d). Targets that are not finite give NaN."""
        record = self.record
        shape = len(targets), len(record.spreads), targets.shape[1] if gradient else 1
        out = np.full(shape, np.nan)
        finite = finite_rows(targets)
        rows = slice(None) if finite.all() else finite
        with single_threaded_blas():
            framed = record.frame(targets[rows])
            sums = self._field(framed, gradient)
            if gradient:
                sums += record.polynomials.gradient(framed, record.polynomial_coefficients)
                out[rows] = sums @ record.frame.jacobian
            else:
                sums[:, :, 0] += record.polynomials(framed) @ record.polynomial_coefficients
                out[rows] = sums
        return out

    def evaluate_tiled(
        self, targets: Floats, gradient: bool = False, client: object = None
    ) -> Floats:
        """``evaluate`` on this ``client``, or else on this process's threads."""
        if (
            len(targets) * len(self.record.points) < _TILED_PAIRS
            and len(targets) <= TARGETS_PER_TILE
        ):
            return self.evaluate(targets, gradient)
        # Compact tiles each need only their own part of the tree.
        order, _ = sort_along_curve(self.record.frame(np.nan_to_num(targets, posinf=0, neginf=0)))
        with closing(Threads()) if client is None else runtime_for(client) as runtime:
            shared = runtime.put(self)
            count = runtime.threads * -(-len(targets) // (runtime.threads * TARGETS_PER_TILE))
            handles = [
                runtime.submit(
                    Surface.evaluate, shared, runtime.put(targets[rows], tile), gradient, tile=tile
                )
                for tile, rows in enumerate(np.array_split(order, count))
            ]
            parts = np.concatenate(runtime.gather_with_progress("Evaluating", handles))
        out = np.empty_like(parts)
        out[order] = parts
        return out
