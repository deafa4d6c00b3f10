"""P2P: sums taken pair by pair, over the sparse near blocks or over all the sources."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rbfdask._base.arrays import Floats, Integers, indices_in, run_edges
from rbfdask._geometry.derivatives import derivative_axes
from rbfdask._jit.compiler import compiled, inlined, twin_of
from rbfdask._jit.simd import (
    NARROW,
    WIDE,
    aligned_zeros,
    full_narrow,
    full_wide,
    load_narrow,
    load_wide,
    padded,
    store,
    total,
)
from rbfdask._jit.vector_math import log_series, reduce_for_log
from rbfdask.kernels._composite import (
    COMPOSITE,
    AnyProfile,
    apply_composite,
    derivative_of,
    plain_kernel,
    workspace,
)
from rbfdask.kernels._profile import (
    apply_profile,
    is_plain_polyharmonic,
    polyharmonic,
    polyharmonic_parameters,
)

# Sources are copied into batches that stay in the first-level cache. Short sums also round
# far less than one long one, which matters as the coefficients nearly cancel.
_BATCH = 20 * WIDE
# This many targets at a time share each load of the weights.
_TARGETS = 4
# This many pairs stay in the cache between NumPy's steps.
_PLAIN_PAIRS = 1 << 14


class NearBlocks(NamedTuple):
    """Target run i meets the source runs ``edges[i]`` to ``edges[i + 1]``. Runs are (n, 2)."""

    target_runs: Integers
    edges: Integers
    source_runs: Integers

    @classmethod
    def everything(cls, targets: int, sources: int) -> "NearBlocks":
        return cls(np.array([[0, targets]]), np.array([0, 1]), np.array([[0, sources]]))

    @classmethod
    def from_pairs(cls, runs: Integers) -> "NearBlocks":
        """Make blocks from rows of (target start, stop, source start, stop), sorted by target."""
        edges = run_edges(runs[:, 0] << 32 | runs[:, 1])
        return cls(
            np.ascontiguousarray(runs[edges[:-1], :2]), edges, np.ascontiguousarray(runs[:, 2:])
        )

    @classmethod
    def joined(cls, parts: Sequence["NearBlocks"]) -> "NearBlocks":
        targets, edges, sources = zip(*parts, strict=True)
        counts = np.concatenate([[0], *map(np.diff, edges)])
        return cls(np.vstack(targets), np.cumsum(counts), np.vstack(sources))

    def split_at(self, block: int) -> tuple["NearBlocks", "NearBlocks"]:
        runs, edges, sources = self
        return type(self)(runs[:block], edges[: block + 1], sources), type(self)(
            runs[block:], edges[block:], sources
        )


def p2p_sum(
    profile: AnyProfile,
    blocks: NearBlocks,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    order: int = 0,
) -> Floats:
    """Sum the derivatives of this order over ``blocks``, as (targets, columns, components)."""
    dimension = targets.shape[1]
    components = derivative_axes(dimension, order)
    out = np.zeros((len(targets), weights.shape[1], len(components)))
    for component, axes in enumerate(components):
        packed = derivative_of(profile, dimension, axes).packed
        _p2p(packed, *blocks, targets, sources, weights, False, component, out)
    return out


def add_double_sum(
    profile: AnyProfile,
    blocks: NearBlocks,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    is_mutual: bool,
    out: Floats,
) -> None:
    """Add the sum over ``blocks`` and, if mutual, their transposes, with each pair taken once."""
    _p2p(profile.packed, *blocks, targets, sources, weights, is_mutual, 0, out)


def direct_sum(
    profile: AnyProfile, targets: Floats, sources: Floats, weights: Floats, order: int = 0
) -> Floats:
    blocks = NearBlocks.everything(len(targets), len(sources))
    return p2p_sum(profile, blocks, targets, sources, weights, order)


@compiled
def _p2p(
    profile: Floats,
    target_runs: Integers,
    edges: Integers,
    source_runs: Integers,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    mutual: bool,
    component: int,
    out: Floats,
) -> None:
    rows = np.empty(_BATCH, dtype=np.uint64)
    batch = aligned_zeros(sources.shape[1], _BATCH)
    batch_weights = aligned_zeros(weights.shape[1], _BATCH)
    reactions = aligned_zeros(weights.shape[1], _BATCH)
    values, work = aligned_zeros(_TARGETS, _BATCH), workspace(sources.shape[1], _BATCH)
    own = np.empty(_TARGETS)
    is_fused = int(
        2 <= sources.shape[1] <= 3 and weights.shape[1] > 0 and is_plain_polyharmonic(profile)
    )
    for block in range(len(target_runs)):
        count = 0
        for run in range(edges[block], edges[block + 1]):
            for source in range(source_runs[run, 0], source_runs[run, 1]):
                rows[count] = source
                count += 1
                is_last = source + 1 == source_runs[run, 1] and run + 1 == edges[block + 1]
                if count < _BATCH and not is_last:
                    continue
                _gather_transposed(sources, rows, count, batch)
                _gather_transposed(weights, rows, count, batch_weights)
                for first in range(target_runs[block, 0], target_runs[block, 1], _TARGETS):
                    group = range(first, min(first + _TARGETS, target_runs[block, 1]))
                    for target in group:
                        row = values[target - first]
                        if is_fused:
                            weight = weights[target, 0] if mutual else 0.0
                            out[target, 0, component] += _polyharmonic_row(
                                profile,
                                targets,
                                target,
                                weight,
                                batch,
                                batch_weights,
                                count,
                                row,
                                reactions,
                                work,
                            )
                        elif profile[0] == COMPOSITE:
                            _steps(targets, target, batch, count, work)
                            apply_composite(profile, work, count, row)
                        else:
                            _squared_distances(targets, target, batch, count, row)
                            apply_profile(profile, row, count)
                    for column in range(is_fused, weights.shape[1]):
                        for lane in range(_TARGETS):
                            is_own = mutual and lane < len(group)
                            own[lane] = weights[first + lane, column] if is_own else 0.0
                        _add_column(values, batch_weights, column, count, mutual, own, reactions)
                        for lane in range(len(group)):
                            out[first + lane, column, component] += own[lane]
                if mutual:
                    _scatter_reactions(reactions, rows, count, out)
                count = 0


@twin_of(_p2p)
def _p2p_plainly(
    profile: Floats,
    target_runs: Integers,
    edges: Integers,
    source_runs: Integers,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    mutual: bool,
    component: int,
    out: Floats,
) -> Any:
    if mutual or (kernel := plain_kernel(profile, sources.shape[1])) is None:
        return NotImplemented
    for block, (start, stop) in enumerate(target_runs):
        rows = indices_in(*source_runs[edges[block] : edges[block + 1]].T)
        near, loads, step = sources[rows], weights[rows], _PLAIN_PAIRS // max(len(rows), 1) + 1
        for first in range(start, stop, step):
            own = slice(first, min(first + step, stop))
            values = kernel(cdist(targets[own], near, "sqeuclidean"))
            out[own, :, component] += values @ loads
    return None


@inlined
def _polyharmonic_row(
    profile: Floats,
    targets: Floats,
    target: int,
    weight: float,
    batch: Floats,
    weights: Floats,
    count: int,
    values: Floats,
    reactions: Floats,
    work: Floats,
) -> float:
    """Return one target's sum for the first column, with all its steps fused.

    The other arithmetic then overlaps with the slow square root.
    """
    has_log, whole, factor, log_factor = polyharmonic_parameters(profile)
    rest = targets, target, weight, batch, weights, count, values, reactions
    is_thin_plate = has_log and whole == 1 and log_factor != 0
    # The two default kernels get loops of their own, with no branch on the kernel.
    if not has_log and whole == 0 and factor == -1 and len(batch) == 3:
        return _fused_row(False, 0, -1.0, 0.0, True, *rest)
    if is_thin_plate and len(batch) == 2:
        return _thin_plate_row(factor, log_factor, False, work, *rest)
    if is_thin_plate:
        return _thin_plate_row(factor, log_factor, True, work, *rest)
    return _fused_row(has_log, whole, factor, log_factor, len(batch) == 3, *rest)


@inlined
def _thin_plate_row(
    factor: float,
    log_factor: float,
    is_in_space: bool,
    work: Floats,
    targets: Floats,
    target: int,
    weight: float,
    batch: Floats,
    weights: Floats,
    count: int,
    values: Floats,
    reactions: Floats,
) -> float:
    """Return one target's thin-plate sum, in two loops split after the logarithm's division.

    In a single loop, the chain of dependent steps is too long for the processor to overlap
    iterations. Wide vectors would overlap them, but spill from AVX2's sixteen registers.
    """
    x, y, z = targets[target, 0], targets[target, 1], targets[target, len(batch) - 1]
    offset = factor / log_factor
    for j in range(0, count, NARROW):
        step, across = x - load_narrow(batch, (0, j)), y - load_narrow(batch, (1, j))
        squares = step * step + across * across
        if is_in_space:
            step = z - load_narrow(batch, (2, j))
            squares += step * step
        whole, s = reduce_for_log(squares)
        store(values, j, squares * log_factor)
        store(work, (0, j), s)
        store(work, (1, j), whole + offset)
    sums = full_narrow(0.0)
    for j in range(0, count, NARROW):
        s = load_narrow(work, (0, j))
        value = load_narrow(values, j) * (load_narrow(work, (1, j)) + s * log_series(s * s))
        sums += value * load_narrow(weights, (0, j))
        if weight:
            store(reactions, (0, j), load_narrow(reactions, (0, j)) + weight * value)
        if len(weights) > 1:
            store(values, j, value)
    return total(sums)


@inlined
def _fused_row(
    has_log: bool,
    whole: int,
    factor: float,
    log_factor: float,
    is_in_space: bool,
    targets: Floats,
    target: int,
    weight: float,
    batch: Floats,
    weights: Floats,
    count: int,
    values: Floats,
    reactions: Floats,
) -> float:
    x, y, z = targets[target, 0], targets[target, 1], targets[target, len(batch) - 1]
    sums = full_wide(0.0)
    for j in range(0, count, WIDE):
        step, across = x - load_wide(batch, (0, j)), y - load_wide(batch, (1, j))
        squares = step * step + across * across
        if is_in_space:
            step = z - load_wide(batch, (2, j))
            squares += step * step
        value = polyharmonic(squares, has_log, whole, factor, log_factor, True)
        sums += value * load_wide(weights, (0, j))
        if weight:
            store(reactions, (0, j), load_wide(reactions, (0, j)) + weight * value)
        if len(weights) > 1:
            store(values, j, value)
    return total(sums)


@inlined
def _gather_transposed(table: Floats, rows: Integers, count: int, out: Floats) -> None:
    for column in range(table.shape[1]):
        for i in range(count):
            out[column, i] = table[rows[i], column]
        for i in range(count, padded(count, WIDE)):
            out[column, i] = 0.0


@inlined
def _squared_distances(
    targets: Floats, target: int, batch: Floats, count: int, out: Floats
) -> None:
    x = targets[target, 0]
    if len(batch) == 1:
        for j in range(0, count, WIDE):
            step = x - load_wide(batch, (0, j))
            store(out, j, step * step)
        return
    y = targets[target, 1]
    for j in range(0, count, WIDE):
        step, across = x - load_wide(batch, (0, j)), y - load_wide(batch, (1, j))
        store(out, j, step * step + across * across)
    for axis in range(2, len(batch)):
        z = targets[target, axis]
        for j in range(0, count, WIDE):
            step = z - load_wide(batch, (axis, j))
            store(out, j, load_wide(out, j) + step * step)


@inlined
def _add_column(
    values: Floats,
    weights: Floats,
    column: int,
    count: int,
    mutual: bool,
    own: Floats,
    reactions: Floats,
) -> None:
    """Sum one column for four targets and, if ``mutual``, add their terms to ``reactions``.

    ``own`` holds the targets' weights on entry and their sums on exit. There are two loops so that
    each fits in sixteen registers.
    """
    for_a, for_b, for_c, for_d = own[0], own[1], own[2], own[3]
    for j in range(0, count if mutual else 0, NARROW):
        reaction = load_narrow(reactions, (column, j)) + for_a * load_narrow(values, (0, j))
        reaction += for_b * load_narrow(values, (1, j))
        reaction += for_c * load_narrow(values, (2, j))
        store(reactions, (column, j), reaction + for_d * load_narrow(values, (3, j)))
    a = b = c = d = full_narrow(0.0)
    for j in range(0, count, NARROW):
        weight = load_narrow(weights, (column, j))
        a, b = a + weight * load_narrow(values, (0, j)), b + weight * load_narrow(values, (1, j))
        c, d = c + weight * load_narrow(values, (2, j)), d + weight * load_narrow(values, (3, j))
    own[0], own[1], own[2], own[3] = total(a), total(b), total(c), total(d)


@inlined
def _steps(targets: Floats, target: int, batch: Floats, count: int, out: Floats) -> None:
    for axis in range(len(batch)):
        for j in range(0, count, WIDE):
            store(out, (axis, j), targets[target, axis] - load_wide(batch, (axis, j)))


@inlined
def _scatter_reactions(reactions: Floats, rows: Integers, count: int, out: Floats) -> None:
    for column in range(len(reactions)):
        for i in range(count):
            out[rows[i], column, 0] += reactions[column, i]
        for j in range(0, count, WIDE):
            store(reactions, (column, j), full_wide(0.0))
