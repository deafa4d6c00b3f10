"""M2L at one level: from the multipoles of many boxes to the local expansions of many others.

An operator's entries fall from the kernel's size to the tolerance, and most are near the tolerance.
Single precision rounds those by far less than the tolerance, and takes half the time. The leading
corner stays in double precision, so the error grows by only a few percent.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers, Singles
from rbfdask._base.caches import shared_cache, unshared_property
from rbfdask._fmm import chebyshev
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.m2l_basis import SharedBasis, in_whole_vectors, offsets_served, shared_basis
from rbfdask._fmm.m2l_operators import Factors, Offset, factors_of, gap_of, prepare_factors
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._jit.simd import NARROW, aligned_zeros, load_narrow, store

# The number of series in one matrix product.
_SERIES_AT_ONCE = 256
# Entries up to this many times the tolerance may be applied in single precision.
_SINGLE_RANGE = 2.0**18
# An operator whose factors have at most this many entries gains nothing from single precision.
_FEW_ENTRIES = 4096


class M2LPairs(NamedTuple):
    """The pairs of boxes that share one offset, sorted by target.

    Under a mirrored kernel, offsets that differ only in signs count as the same.
    """

    offset: Offset
    source_rows: Integers
    target_rows: Integers
    reflections: Integers


class Demand(NamedTuple):
    """The offsets whose operators a level needs, and those that its shared basis serves."""

    level: int
    offsets: tuple[Offset, ...]
    served: tuple[Offset, ...]


class _Operator(NamedTuple):
    """An operator's two factors: their leading corners, and any rest in single precision."""

    first: Floats
    second: Floats
    rest_of_first: Singles
    # This one is stored in multiples of the level's ``_unit``.
    rest_of_second: Singles
    sizes: Floats

    def factors(self, unit: float) -> Factors:
        if not self.rest_of_first.size:
            return Factors(self.first, self.second, self.sizes)
        first, second = self.rest_of_first.astype(float), unit * self.rest_of_second.astype(float)
        length, rank = self.first.shape
        first[:length, :rank], second[:rank, :length] = self.first, self.second
        return Factors(first, second, self.sizes)


class M2L:
    """One level's M2L for one product. It takes multipoles and gives local expansions, in parts."""

    def __init__(
        self,
        expansion: Expansion,
        demand: Demand,
        m2l_pairs: list[M2LPairs],
        sources: int,
        columns: int,
    ) -> None:
        length = expansion.rule(demand.level).length
        self._basis, self._operators = _operators(expansion, demand)
        self._transfers, self._unit = m2l_pairs, _unit(expansion, demand.level)
        self._signs = chebyshev.reflection_signs(expansion.dimension)[:, :length].copy()
        if self._basis:
            self._signs = self._basis.signs
        self._multipoles = np.zeros((sources, columns, self._signs.shape[1]))
        self._has_singles = any(each.rest_of_first.size for each in self._operators)

    def add_multipoles(self, first_row: int, multipoles: Floats) -> None:
        """Take in the multipoles of the source boxes from this row on."""
        own = self._multipoles[first_row : first_row + len(multipoles)]
        if self._basis:
            self._basis.reduce(multipoles, own)
        else:
            own[:] = multipoles

    def add_local_expansions(self, first_row: int, local_expansions: Floats) -> None:
        """Add to the local expansions of the target boxes from this row on."""
        sums = (
            np.zeros((len(local_expansions), *self._multipoles.shape[1:]))
            if self._basis
            else local_expansions
        )
        scales, singles, single_signs = self._in_single_precision
        single_sums = np.zeros((len(sums), *singles.shape[1:]), dtype=np.float32)
        in_doubles = self._multipoles, sums, self._signs
        in_singles = singles, single_sums, single_signs
        for each, operator in zip(self._transfers, self._operators, strict=True):
            pairs = each.source_rows, each.target_rows, each.reflections
            _m2l(in_doubles, in_singles, scales, first_row, pairs, *operator[:-1])
        if self._has_singles:
            sums += single_sums * (self._unit * scales[:, None])
        if self._basis:
            self._basis.expand(sums, local_expansions)

    @unshared_property
    def _in_single_precision(self) -> tuple[Floats, Singles, Singles]:
        """Return a power of two for each column, the multipoles scaled by it, and the signs."""
        multipoles = self._multipoles if self._has_singles else self._multipoles[:, :, :0]
        largest = np.maximum(
            multipoles.max(axis=(0, 2), initial=0), -multipoles.min(axis=(0, 2), initial=0)
        )
        scales = np.ldexp(1.0, np.frexp(largest)[1] - 1)
        singles = np.divide(multipoles, scales[:, None], out=np.empty(multipoles.shape, np.float32))
        return scales, singles, self._signs.astype(np.float32)


def demand_of(expansion: Expansion, level: int, m2l_pairs: list[M2LPairs], columns: int) -> Demand:
    strict, offsets = expansion.strict, tuple(each.offset for each in m2l_pairs)
    pairs = sum(len(each.reflections) for each in m2l_pairs) * columns * expansion.uses
    is_repaid = pairs > len(offsets) * strict.rule(level).length
    return Demand(level, offsets, offsets_served(strict, level, offsets) if is_repaid else ())


@lru_cache(maxsize=128)
def prepare_levels(strict: Expansion, demands: tuple[Demand, ...]) -> None:
    """Build all levels' operators together, so that no thread waits for another's basis."""
    needed = [(each.level, offset) for each in demands for offset in each.served or each.offsets]
    prepare_factors(strict, needed)
    shared_basis.each((strict, each.level, each.served) for each in demands if each.served)


@lru_cache(maxsize=128)
def _operators(expansion: Expansion, demand: Demand) -> tuple[SharedBasis | None, list[_Operator]]:
    strict, (level, offsets, served) = expansion.strict, demand
    operators = _operator.each((expansion, level, served, offset) for offset in offsets)
    if not served:
        return None, operators
    if expansion.slack == 1:
        return shared_basis(strict, level, served), operators
    fields = max(max(len(each.first), len(each.rest_of_first)) for each in operators)
    return _cut_basis(strict, level, served, expansion.rule(level).length, fields), operators


@shared_cache(maxsize=256)
def _cut_basis(
    strict: Expansion, level: int, served: tuple[Offset, ...], length: int, fields: int
) -> SharedBasis:
    return shared_basis(strict, level, served).cut(length, fields)


@lru_cache(maxsize=256)
def _unit(expansion: Expansion, level: int) -> float:
    """Estimate the least entry that matters. In multiples of it, all entries fit in float32."""
    return max(
        expansion.tolerance_at(2.0**-level),
        EPSILON * expansion.profile.magnitude(2.0 ** (2 - level)),
    )


@shared_cache(maxsize=2048)
def _operator(
    expansion: Expansion, level: int, served: tuple[Offset, ...], offset: Offset
) -> _Operator:
    """Build an offset's operator: in the shared basis if any are ``served``, else on the terms."""
    if expansion.slack > 1:
        strict = expansion.strict
        factors = _operator(strict, level, served, offset).factors(_unit(strict, level))
    else:
        factors = factors_of(expansion, level, offset)
    tolerance = max(expansion.tolerance_at(2.0**-level), EPSILON * factors.sizes[0])
    if expansion.slack > 1:
        length = expansion.rule(level).length_at(gap_of(offset))
        factors = factors.cut(
            tolerance, in_whole_vectors(factors.terms_above(tolerance)) if served else length
        )
    elif served:
        factors = shared_basis(expansion, level, served).convert(factors, tolerance)
    first, second, sizes = factors
    length = in_whole_vectors(factors.terms_above(_SINGLE_RANGE * tolerance))
    rank = max(int((sizes > _SINGLE_RANGE * tolerance).sum()), 1)
    if first.size <= _FEW_ENTRIES or 4 * length * rank > first.size or length > len(first):
        nothing = np.empty((0, 0), dtype=np.float32)
        return _Operator(
            np.ascontiguousarray(first), np.ascontiguousarray(second), nothing, nothing, sizes
        )
    rest_of_first = first.astype(np.float32, order="C")
    rest_of_second = (second / _unit(expansion, level)).astype(np.float32, order="C")
    rest_of_first[:length, :rank] = rest_of_second[:rank, :length] = 0.0
    return _Operator(
        first[:length, :rank].copy(),
        second[:rank, :length].copy(),
        rest_of_first,
        rest_of_second,
        sizes,
    )


@compiled
def _m2l(
    doubles: tuple[Floats, Floats, Floats],
    singles: tuple[Singles, Singles, Singles],
    scales: Floats,
    first_row: int,
    pairs: tuple[Integers, Integers, Integers],
    first: Floats,
    second: Floats,
    rest_of_first: Singles,
    rest_of_second: Singles,
) -> None:
    """Add ``multipoles[row] @ first @ second`` to ``sums[row]``, each pair reflected as given.

    Each precision has its own multipoles, sums and signs. The sums are from ``first_row`` on.
    """
    (multipoles, sums, signs), (single_multipoles, single_sums, single_signs) = doubles, singles
    source_rows, target_rows, reflections = pairs
    columns, (length, rank) = multipoles.shape[1], first.shape
    begin = _rows_before(target_rows, first_row)
    end = _rows_before(target_rows, first_row + len(sums))
    at_once = max(_SERIES_AT_ONCE // columns, 1)
    most = min(at_once, end - begin) * columns
    outer, inner = aligned_zeros(most, length), aligned_zeros(most, rank)
    single_outer = np.empty((most, rest_of_first.shape[0]), dtype=np.float32)
    single_inner = np.empty((most, rest_of_first.shape[1]), dtype=np.float32)
    for start in range(begin, end, at_once):
        own = slice(start, min(start + at_once, end))
        sources, targets, turns = source_rows[own], target_rows[own], reflections[own]
        rows = len(turns) * columns
        _gather(multipoles, sources, signs, turns, outer)
        np.dot(outer[:rows], first, inner[:rows])
        if rest_of_first.size:
            _gather(single_multipoles, sources, single_signs, turns, single_outer)
            np.dot(single_outer[:rows], rest_of_first, single_inner[:rows])
            for row in range(rows):
                scale = scales[row % columns]
                for i in range(rank):
                    inner[row, i] += single_inner[row, i] * scale
                    single_inner[row, i] = inner[row, i] / scale
            np.dot(single_inner[:rows], rest_of_second, single_outer[:rows])
            _scatter(single_sums, targets, first_row, single_signs, turns, single_outer)
        np.dot(inner[:rows], second, outer[:rows])
        _scatter(sums, targets, first_row, signs, turns, outer)


@inlined
def _rows_before(rows: Integers, row: int) -> int:
    low, high = 0, len(rows)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
    return low


@inlined
def _gather(
    boxes: np.ndarray, which: Integers, signs: np.ndarray, reflections: Integers, out: np.ndarray
) -> None:
    columns, whole = boxes.shape[1], out.shape[1] - out.shape[1] % NARROW
    for pair in range(len(which)):
        box, reflection = which[pair], reflections[pair]
        for column in range(columns):
            row = pair * columns + column
            for i in range(0, whole, NARROW):
                signed = load_narrow(boxes, (box, column, i)) * load_narrow(signs, (reflection, i))
                store(out, (row, i), signed)
            for i in range(whole, out.shape[1]):
                out[row, i] = boxes[box, column, i] * signs[reflection, i]


@inlined
def _scatter(
    boxes: np.ndarray,
    which: Integers,
    first_row: int,
    signs: np.ndarray,
    reflections: Integers,
    rows: np.ndarray,
) -> None:
    columns, whole = boxes.shape[1], rows.shape[1] - rows.shape[1] % NARROW
    for pair in range(len(which)):
        box, reflection = which[pair] - first_row, reflections[pair]
        for column in range(columns):
            row = pair * columns + column
            for i in range(0, whole, NARROW):
                signed = load_narrow(rows, (row, i)) * load_narrow(signs, (reflection, i))
                store(boxes, (box, column, i), load_narrow(boxes, (box, column, i)) + signed)
            for i in range(whole, rows.shape[1]):
                boxes[box, column, i] += rows[row, i] * signs[reflection, i]
