"""Sums taken pair by pair: the sparse near blocks, and whole direct sums."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.compiler import compiled, compiled_sum
from rbfdask.kernels._profile import Profile, apply_profile

# Sources are copied into batches that stay in the first-level cache. Short sums also round
# far less than one long one, which matters as the coefficients nearly cancel.
_BATCH = 512
# Batches are padded to a multiple of this, so that vector loops leave no scalar remainder.
_PADDING = 32


class NearBlocks(NamedTuple):
    """Target run i meets the source runs ``edges[i]`` to ``edges[i + 1]``. Runs are (n, 2)."""

    target_runs: Integers
    edges: Integers
    source_runs: Integers

    @classmethod
    def everything(cls, targets: int, sources: int) -> "NearBlocks":
        return cls(np.array([[0, targets]]), np.array([0, 1]), np.array([[0, sources]]))

    @property
    def pairs(self) -> int:
        sources = np.append(0, np.cumsum(np.diff(self.source_runs)))[self.edges]
        return int(np.diff(self.target_runs).ravel() @ np.diff(sources))


def near_sum(
    profile: Profile,
    blocks: NearBlocks,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    gradient: bool = False,
) -> Floats:
    """The sum over ``blocks``, shaped (targets, columns, 1 or the gradient's components)."""
    out = np.zeros((len(targets), weights.shape[1], targets.shape[1] if gradient else 1))
    packed = (profile.slope() if gradient else profile).packed
    _add_blocks(packed, *blocks, targets, sources, weights, gradient, out)
    return out


def direct_sum(
    profile: Profile, targets: Floats, sources: Floats, weights: Floats, gradient: bool = False
) -> Floats:
    blocks = NearBlocks.everything(len(targets), len(sources))
    return near_sum(profile, blocks, targets, sources, weights, gradient)


@compiled
def _add_blocks(
    profile: Floats,
    target_runs: Integers,
    edges: Integers,
    source_runs: Integers,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    gradient: bool,
    out: Floats,
) -> None:
    batch = np.zeros((sources.shape[1], _BATCH))
    batch_weights = np.zeros((weights.shape[1], _BATCH))
    squares, values = np.empty(_BATCH), np.empty(_BATCH)
    for block in range(len(target_runs)):
        first, last = target_runs[block, 0], target_runs[block, 1]
        count = 0
        for run in range(edges[block], edges[block + 1]):
            start, stop = source_runs[run, 0], source_runs[run, 1]
            while start < stop:
                taken = min(stop - start, _BATCH - count)
                _copy_transposed(sources, start, taken, batch, count)
                _copy_transposed(weights, start, taken, batch_weights, count)
                start += taken
                count += taken
                if count == _BATCH or (start == stop and run + 1 == edges[block + 1]):
                    padded = -(-count // _PADDING) * _PADDING
                    batch_weights[:, count:padded] = 0.0
                    _add_batch(
                        profile, targets, first, last, batch, batch_weights, padded,
                        gradient, squares, values, out,
                    )  # fmt: skip
                    count = 0


@compiled
def _copy_transposed(rows: Floats, start: int, count: int, out: Floats, position: int) -> None:
    for column in range(rows.shape[1]):
        for i in range(count):
            out[column, np.uint64(position + i)] = rows[np.uint64(start + i), column]


@compiled_sum
def _add_batch(
    profile: Floats,
    targets: Floats,
    first: int,
    last: int,
    batch: Floats,
    weights: Floats,
    count: int,
    gradient: bool,
    squares: Floats,
    values: Floats,
    out: Floats,
) -> None:
    for target in range(first, last):
        squared_distances(targets, target, batch, count, squares)
        apply_profile(profile, squares, values, count)
        for component in range(out.shape[2]):
            terms = values
            if gradient:
                terms, x = squares, targets[target, component]
                for j in range(count):
                    terms[j] = values[j] * (x - batch[component, j])
            for column in range(len(weights)):
                total = 0.0
                for j in range(count):
                    total += terms[j] * weights[column, j]
                out[target, column, component] += total


@compiled
def squared_distances(points: Floats, row: int, batch: Floats, count: int, out: Floats) -> None:
    """From ``points[row]`` to the first ``count`` columns of ``batch``."""
    dimension = len(batch)
    x = points[row, 0]
    if dimension == 1:
        for j in range(count):
            out[j] = (x - batch[0, j]) ** 2
        return
    y = points[row, 1]
    for j in range(count):
        out[j] = (x - batch[0, j]) ** 2 + (y - batch[1, j]) ** 2
    for axis in range(2, dimension):
        z = points[row, axis]
        for j in range(count):
            out[j] += (z - batch[axis, j]) ** 2
