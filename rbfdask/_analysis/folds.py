"""Assigning rows to the folds of a cross-validation.

Rows at one place share a fold, since a row left out could otherwise be predicted from its repeat.
"""

import heapq

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.errors import InputError
from rbfdask._geometry.repeats import label_repeats

_SAME_PLACE = 1e-7
# The default block size is the largest that gives each fold this many blocks.
_BLOCKS_PER_FOLD = 10


def random_folds(points: Floats, folds: int, seed: int) -> Integers:
    places = label_repeats(
        _in_unit_cube(points)[0], _SAME_PLACE / len(points) ** (points.shape[1] == 1)
    )
    _check_enough(int(places.max()) + 1, "distinct points", folds, "")
    return np.random.default_rng(seed).permutation(int(places.max()) + 1)[places] % folds


def blocked_folds(
    points: Floats, folds: int, side: float | None, seed: int
) -> tuple[Integers, float]:
    """Assign square blocks of rows to folds. Return each row's fold and the blocks' side."""
    inside, extent = _in_unit_cube(points)
    if side is None:
        sample, share = inside[:: -(-len(points) // 20_000)], 1.0
        wanted = min(_BLOCKS_PER_FOLD * folds, len(np.unique(sample, axis=0)))
        while _blocks(sample, share).max() + 1 < wanted and share > _SAME_PLACE:
            share /= 2**0.25
        side = float(f"{share * extent:.2g}")
    blocks = _blocks(inside, side / extent)
    sizes = np.bincount(blocks)
    _check_enough(len(sizes), f"blocks of side {side:g}", folds, ", or smaller blocks")
    # In random order, each block goes to the fold that has the fewest rows so far.
    fold_of, loads = np.empty_like(sizes), [(0, fold) for fold in range(folds)]
    for block in np.random.default_rng(seed).permutation(len(sizes)).tolist():
        load, fold_of[block] = loads[0]
        heapq.heapreplace(loads, (load + int(sizes[block]), loads[0][1]))
    return fold_of[blocks], side


def _in_unit_cube(points: Floats) -> tuple[Floats, float]:
    moved = points - points.min(axis=0)
    extent = float(moved.max()) or 1.0
    return moved / extent * (1 - 1e-12), extent


def _blocks(points: Floats, side: float) -> Integers:
    labels = np.zeros(len(points), dtype=np.int64)
    for cells in np.floor(points / side).T:
        along = np.unique(cells, return_inverse=True)[1]
        labels = np.unique(labels * len(points) + along, return_inverse=True)[1]
    return labels


def _check_enough(count: int, what: str, folds: int, or_else: str) -> None:
    if count < folds:
        raise InputError(f"There are only {count} {what} for {folds} folds. Use fewer{or_else}.")
