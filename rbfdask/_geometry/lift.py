"""Faults, breaklines, shores and centre lines as one more coordinate, w.

w is smooth but for a jump across each fault and a kink along each breakline. A fit in (x, y, w)
can then jump and crease there, and its kernel stays definite: it is a variably scaled kernel, after
Bozzini, Lenarduzzi, Rossini and Schaback. w is a sum of potentials on the lines, a double layer on
a fault and a single layer on a breakline. Each is cut off smoothly, so a point meets few segments.

A shore gives faults down the middle of its land. A centre line adds a multiple of the distance
across it, which lengthens steps across the channel and leaves those along it as they are.
"""

import hashlib
import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._base.caches import unshared_property
from rbfdask._geometry.channel import Channel
from rbfdask._jit.compiler import compiled, inlined

# The step of the central differences for each order of derivative, as a fraction of the shortest
# reach.
_STEPS = {1: 1e-5, 2: 2e-4}
# A segment's entries: its ends, the potential's density at each, its reach, and its kind.
_START, _END, _DENSITIES, _REACH, _IS_CREASE = 0, 2, 4, 6, 7
_REMEMBERED = 8
# A corridor reaches beyond its data by this share of its width.
_VERGE = 0.02
# Segments share an index if their reaches are within this factor.
_ALIKE_REACHES = 8


class _Index(NamedTuple):
    """A grid of square cells that lists the segments whose potentials reach into each cell."""

    width: float
    keys: Integers
    edges: Integers
    segments: Integers


@dataclass(frozen=True, eq=False)
class Lift:
    """The coordinate w as a function of place.

    ``segments``, ``centre_line`` and w are in the kernel's distances, ``matrix @ (p - origin)``.
    """

    origin: Floats
    matrix: Floats
    segments: Floats
    # Evenly spaced vertices of a smooth line, and the slope of w across it.
    centre_line: Floats | None = None
    across: float = 0.0
    # How far the data lie to the left of that line: the least, and the greatest.
    corridor: tuple[float, float] = (0.0, 0.0)

    def __call__(self, points: Floats) -> Floats:
        key, recent = hashlib.sha256(points.tobytes()).digest(), self._recent
        if (found := next((w for own, w in recent.copy() if own == key), None)) is None:
            recent.append((key, found := self._at(points, np.zeros((1, 2)))[:, 0]))
        return found.copy()

    def check(self) -> None:
        """Validate a lift that was read from a store, since the compiled loop checks nothing."""
        shapes = self.origin.shape, self.matrix.shape, self.segments.shape[1:]
        if shapes != ((2,), (2, 2), (_IS_CREASE + 1,)) or self._shortest <= 0:
            raise ValueError("its faults or breaklines are malformed")

    def lifted(self, points: Floats) -> Floats:
        return np.column_stack([points, self(points)])

    def distance_across(self, points: Floats) -> Floats:
        return self._channel.across((points - self.origin) @ self.matrix.T)

    def is_in_corridor(self, points: Floats, margin: float) -> Booleans:
        (low, high), distances = self.corridor, self.distance_across(points)
        margin += _VERGE * (high - low)
        return (low - margin <= distances) & (distances <= high + margin)

    def has_lines_of(self, other: "Lift") -> bool:
        return np.array_equal(self.segments, other.segments) and not (self.across or other.across)

    @property
    def is_flat(self) -> bool:
        return not (len(self.segments) or self.across)

    @property
    def _shortest(self) -> float:
        """The shortest length over which w changes its slope."""
        reach = float(self.segments[:, _REACH].min(initial=np.inf))
        return reach if self.centre_line is None else min(reach, self._channel.bend_length)

    @property
    def creases(self) -> Floats:
        """The segments of breaklines."""
        return self.segments[self.segments[:, _IS_CREASE] != 0]

    @property
    def largest_jump(self) -> float:
        is_fault = self.segments[:, _IS_CREASE] == 0
        return float(self.segments[is_fault, _DENSITIES:_REACH].max(initial=0.0))

    def gradient(self, points: Floats) -> Floats:
        """Return the gradient of w, (points, 2), by central differences.

        Each point's own side of w is continued across the lines, so no difference spans a jump.
        """
        step = _STEPS[1] * self._shortest
        east, north, west, south = self._at(points, step * np.vstack([np.eye(2), -np.eye(2)])).T
        return np.column_stack([east - west, north - south]) @ self.matrix / (2 * step)

    def hessian(self, points: Floats) -> Floats:
        step = _STEPS[2] * self._shortest
        around = self._at(points, step * (np.indices((3, 3), float).reshape(2, 9).T - 1)).reshape(
            -1, 3, 3
        )
        weights = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
        by_order = weights @ around @ weights.T
        own = by_order[:, [[2, 1], [1, 0]], [[0, 1], [1, 2]]] / step**2
        return self.matrix.T @ own @ self.matrix

    def _at(self, points: Floats, offsets: Floats) -> Floats:
        x, y = (points - self.origin).T
        places = np.column_stack([row[0] * x + row[1] * y for row in self.matrix])
        out = np.zeros((len(points), len(offsets)))
        for index in self._indices:
            _potentials(self.segments, *index, places, np.ascontiguousarray(offsets, float), out)
        for column, offset in enumerate(offsets) if self.across else ():
            out[:, column] += self.across * self._channel.across(places + offset)
        return out

    @unshared_property
    def _channel(self) -> Channel:
        assert self.centre_line is not None
        return Channel(self.centre_line)

    @unshared_property
    def _recent(self) -> deque[tuple[bytes, Floats]]:
        """The last results, by their points' digests. A fit asks for the same rows repeatedly."""
        return deque(maxlen=_REMEMBERED)

    @unshared_property
    def _indices(self) -> list[_Index]:
        reaches = self.segments[:, _REACH]
        sizes = np.floor(np.log(reaches.max(initial=0.0) / reaches) / math.log(_ALIKE_REACHES))
        return [self._index(np.flatnonzero(sizes == size)) for size in np.unique(sizes)]

    def _index(self, rows: Integers) -> _Index:
        reaches, ends = self.segments[rows, _REACH, None], self.segments[rows, :4].reshape(-1, 2, 2)
        width = max(float(np.median(reaches)) / 2, float(reaches.max()) / 8)
        low = np.floor((ends.min(axis=1) - reaches) / width).astype(np.int64)
        sizes = np.floor((ends.max(axis=1) + reaches) / width).astype(np.int64) - low + 1
        counts = sizes.prod(axis=1)
        segments = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(segments)) - np.repeat(np.cumsum(counts) - counts, counts)
        cells = low[segments] + np.column_stack(np.divmod(within, sizes[segments, 1]))
        order = np.argsort(keys := (cells[:, 0] << 32) + cells[:, 1], kind="stable")
        keys, starts = np.unique(keys[order], return_index=True)
        return _Index(width, keys, np.append(starts, len(order)), rows[segments[order]])


def segments_of(places: Floats, densities: Floats, reach: float, is_crease: bool) -> Floats:
    kinds = np.tile([reach, is_crease], (len(places) - 1, 1))
    return np.column_stack([places[:-1], places[1:], densities[:-1], densities[1:], kinds])


@compiled
def _potentials(
    segments: Floats,
    width: float,
    keys: Integers,
    edges: Integers,
    listed: Integers,
    places: Floats,
    offsets: Floats,
    out: Floats,
) -> None:
    for i in range(len(places)):
        x, y = places[i, 0], places[i, 1]
        if not (abs(x) < 2e9 * width and abs(y) < 2e9 * width):
            continue
        key = (np.int64(np.floor(x / width)) << 32) + np.int64(np.floor(y / width))
        cell = np.searchsorted(keys, key)
        if cell == len(keys) or keys[cell] != key:
            continue
        for entry in range(edges[cell], edges[cell + 1]):
            row = segments[listed[entry]]
            east, north = row[_END] - row[_START], row[_END + 1] - row[_START + 1]
            length, shrink = math.sqrt(east * east + north * north), 1 / row[_REACH]
            east, north = east * shrink / length, north * shrink / length
            side = east * (y - row[_START + 1]) - north * (x - row[_START])
            for k in range(len(offsets)):
                dx, dy = x - row[_START] + offsets[k, 0], y - row[_START + 1] + offsets[k, 1]
                along, across = east * dx + north * dy, east * dy - north * dx
                out[i, k] += _potential(row, length * shrink, along, across, side)


@inlined
def _potential(row: Floats, length: float, along: float, d: float, side: float) -> float:
    """Return one segment's potential at the distance ``d`` from its line.

    Lengths are in units of the segment's reach. The potential of the given ``side`` is continued
    across the line.

    With q the squared distance, a fault's kernel is d (1 - q)^3 / q over 2 pi, and a breakline's is
    -log(q) / 2 - (1 - q) / 2 - (1 - q)^2 / 4 over pi. The density is linear along the segment.
    """
    dd = d * d
    if dd >= 1.0:
        return 0.0
    chord = math.sqrt(1.0 - dd)
    a, b = max(-along, -chord), min(length - along, chord)
    if a >= b:
        return 0.0
    rate = (row[_DENSITIES + 1] - row[_DENSITIES]) / length
    density = row[_DENSITIES] + rate * along
    angle = math.atan2(d * (b - a), dd + a * b)
    if a < 0.0 < b and angle * side < 0.0:
        angle += math.copysign(2 * math.pi, side)
    qa, qb = max(dd + a * a, 1e-300), max(dd + b * b, 1e-300)
    # The integrals of 1, q and q^2 along the segment.
    thirds, fifths = (b**3 - a**3) / 3, (b**5 - a**5) / 5
    first, second = dd * (b - a) + thirds, dd * dd * (b - a) + 2 * dd * thirds + fifths
    squares, cubes = qb * qb - qa * qa, qb**3 - qa**3
    if row[_IS_CREASE]:
        log_a, log_b = math.log(qa), math.log(qb)
        level = (a * log_a - b * log_b) / 2 - d * angle + (b - a) / 4 + first - second / 4
        rising = (qa * log_a - qb * log_b) / 4 - (qb - qa) / 8 + squares / 4 - cubes / 24
        return row[_REACH] * (density * level + rate * rising) / math.pi
    total = density * (angle + d * (3 * first - 3 * (b - a) - second))
    if rate:
        total += rate * d / 2 * (math.log(qb / qa) - 3 * (qb - qa) + 1.5 * squares - cubes / 3)
    return total / (2 * math.pi)
