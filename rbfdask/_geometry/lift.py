"""Faults and breaklines as one more coordinate, w.

w is smooth but for a jump across each fault and a kink along each breakline. A fit in (x, y, w)
can then jump and crease there, and its kernel stays definite: it is a variably scaled kernel, after
Bozzini, Lenarduzzi, Rossini and Schaback. w is a sum of potentials on the lines, a double layer on
a fault and a single layer on a breakline. Each is cut off smoothly, so a point meets few segments.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask._base.caches import unshared_property
from rbfdask._base.errors import InputError
from rbfdask._jit.compiler import compiled, inlined

# How far a line's potential reaches, in spacings of the points. For a fault that is their spacing
# over the whole box, as it must span the gaps too; but it reaches no farther than it is long.
_FAULT_REACH, _CREASE_REACH = 32.0, 3.0
# Overlapping potentials crumple the sheet (x, y, w), which slows the sums. So among many points
# they reach no farther than this share of the distance between faults, if that is so many spacings.
_MANY_POINTS, _SHARE_BETWEEN, _LEAST_REACH = 50_000, 0.5, 11.0
# A fault's jump in w over its reach. Those of faults differ, so that blocks which touch at a
# crossing are apart in w too.
_JUMPS, _GOLDEN = (0.8, 1.4), (math.sqrt(5) - 1) / 2
# The slope of w on either side of a breakline.
_CREASE_SLOPE = 1.0
# Over this share of the reach, a potential fades towards a line's free end.
_TAPER = 0.4
# The lines are moved by this share of the reach, so that a point on one lies on a stated side.
_NUDGE, _EAST_BY_NORTH = 1e-7, np.array([1.0, 0.0137])
_STEPS = {1: 1e-5, 2: 2e-4}
_MOST_SEGMENTS = 2_000_000
# A segment's entries: its ends, the potential's density at each, its reach, and its kind.
_START, _END, _DENSITIES, _REACH, _IS_CREASE = 0, 2, 4, 6, 7


class Lines(NamedTuple):
    """In users' coordinates, each (vertices, 2)."""

    faults: Sequence[Floats] = ()
    creases: Sequence[Floats] = ()


class _Index(NamedTuple):
    """Square cells, with the segments that reach into each."""

    width: float
    keys: Integers
    edges: Integers
    segments: Integers


@dataclass(frozen=True, eq=False)
class Lift:
    """``segments`` are in the kernel's distances, ``matrix @ (p - origin)``, and so is w."""

    origin: Floats
    matrix: Floats
    segments: Floats

    @classmethod
    def of(
        cls, lines: Lines, box: tuple[Floats, Floats], spacings: tuple[float, float], matrix: Floats
    ) -> "Lift":
        """For points with these spacings: over this box, and over the parts that they occupy."""
        import shapely

        origin, extents = box[0], box[1] - box[0]
        stretch = math.sqrt(abs(np.linalg.det(matrix)))
        # On a ladder, so that a few more rows seldom change them.
        wide, spacing = 2.0 ** (np.round(2 * np.log2(stretch * np.array(spacings))) / 2)
        farthest, area = _FAULT_REACH * wide, stretch**2 * extents.prod()
        if lines.faults and area > _MANY_POINTS * wide**2:
            length = sum(lengths_along(line @ matrix.T)[-1] for line in lines.faults)
            farthest = (
                np.clip(_SHARE_BETWEEN * area / length // wide, _LEAST_REACH, _FAULT_REACH) * wide
            )
        blur = 1e3 * EPSILON * np.abs(matrix).max() * np.abs(box).max()
        corners = shapely.get_coordinates(shapely.box(0, 0, *extents)) @ matrix.T
        inside, parts = shapely.Polygon(corners).buffer(-spacing / 2), []
        for is_crease, given in enumerate(lines):
            placed = shapely.MultiLineString([(line - origin) @ matrix.T for line in given])
            # A line that was drawn in pieces has no tips where they join.
            merged = shapely.get_parts(shapely.normalize(shapely.line_merge(placed)))
            others = shapely.STRtree(merged)
            for number, line in enumerate(merged):
                reach, density = _CREASE_REACH * spacing, _CREASE_SLOPE
                if not is_crease:
                    reach = min(farthest, line.length)
                    density = reach * np.interp(number * _GOLDEN % 1, (0, 1), _JUMPS)
                if line.length > _MOST_SEGMENTS * reach:
                    raise InputError("A line is far longer than the data. Check its units and CRS.")
                is_free = [
                    not line.is_closed
                    and inside.contains(end)
                    and len(others.query(end, "dwithin", distance=spacing / 8)) == 1
                    for end in shapely.get_point(line, [0, -1])
                ]
                places, shares = _tapered(shapely.get_coordinates(line), reach, is_free)
                places -= max(_NUDGE * reach, blur) * (matrix @ _EAST_BY_NORTH) / stretch
                ends = places[:-1], places[1:], density * shares[:-1], density * shares[1:]
                parts.append(
                    np.column_stack([*ends, np.tile([reach, is_crease], (len(shares) - 1, 1))])
                )
        segments = np.vstack(parts)
        return cls(origin, matrix, segments[(segments[:, :2] != segments[:, 2:4]).any(axis=1)])

    def __call__(self, points: Floats) -> Floats:
        return self._at(points, np.zeros((1, 2)))[:, 0]

    def check(self) -> None:
        """Of one that has been read, since the compiled loop trusts it."""
        if self.segments.shape[1:] != (_IS_CREASE + 1,) or self.segments[:, _REACH].min() <= 0:
            raise ValueError("its faults or breaklines are malformed")

    @property
    def largest_jump(self) -> float:
        is_fault = self.segments[:, _IS_CREASE] == 0
        return float(self.segments[is_fault, _DENSITIES:_REACH].max(initial=0.0))

    def gradient(self, points: Floats) -> Floats:
        """By central differences of w as continued across the lines, (points, 2)."""
        step = _STEPS[1] * self.segments[:, _REACH].min()
        east, north, west, south = self._at(points, step * np.vstack([np.eye(2), -np.eye(2)])).T
        return np.column_stack([east - west, north - south]) @ self.matrix / (2 * step)

    def hessian(self, points: Floats) -> Floats:
        step = _STEPS[2] * self.segments[:, _REACH].min()
        around = self._at(points, step * (np.indices((3, 3)).reshape(2, 9).T - 1)).reshape(-1, 3, 3)
        weights = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
        by_order = weights @ around @ weights.T
        own = by_order[:, [[2, 1], [1, 0]], [[0, 1], [1, 2]]] / step**2
        return self.matrix.T @ own @ self.matrix

    def _at(self, points: Floats, offsets: Floats) -> Floats:
        x, y = (points - self.origin).T
        places = np.column_stack([row[0] * x + row[1] * y for row in self.matrix])
        out = np.zeros((len(points), len(offsets)))
        _potentials(self.segments, *self._index, places, np.ascontiguousarray(offsets, float), out)
        return out

    @unshared_property
    def _index(self) -> _Index:
        reaches, ends = self.segments[:, _REACH, None], self.segments[:, :4].reshape(-1, 2, 2)
        width = max(float(np.median(reaches)) / 2, float(reaches.max()) / 8)
        low = np.floor((ends.min(axis=1) - reaches) / width).astype(np.int64)
        sizes = np.floor((ends.max(axis=1) + reaches) / width).astype(np.int64) - low + 1
        counts = sizes.prod(axis=1)
        segments = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(segments)) - np.repeat(np.cumsum(counts) - counts, counts)
        cells = low[segments] + np.column_stack(np.divmod(within, sizes[segments, 1]))
        order = np.argsort(keys := (cells[:, 0] << 32) + cells[:, 1], kind="stable")
        keys, starts = np.unique(keys[order], return_index=True)
        return _Index(width, keys, np.append(starts, len(order)), segments[order])


def points_along(vertices: Floats, lengths: Floats, positions: Floats) -> Floats:
    """The points at these positions on a line whose vertices are at those ``lengths``."""
    return np.column_stack([np.interp(positions, lengths, column) for column in vertices.T])


def lengths_along(vertices: Floats) -> Floats:
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(vertices, axis=0), axis=1)))


def subdivided(lengths: Floats, longest: float) -> Floats:
    """These positions, with each step between them cut into equal parts of at most so much."""
    parts = np.append(0, np.cumsum(np.ceil(np.diff(lengths) / longest)))
    return np.interp(np.arange(parts[-1] + 1), parts, lengths)


def _tapered(vertices: Floats, reach: float, is_free: list[bool]) -> tuple[Floats, Floats]:
    """The vertices of segments no longer than the reach, and the potential's share at each."""
    lengths = lengths_along(vertices)
    total, steps = lengths[-1], np.linspace(0, min(_TAPER * reach, lengths[-1] / 2), 5)
    positions = subdivided(np.unique([*lengths, *steps, *(total - steps)]), reach)
    from_ends = np.where(is_free, np.column_stack([positions, total - positions]), np.inf)
    rise = np.minimum(from_ends.min(axis=1) / steps[-1], 1.0)
    return points_along(vertices, lengths, positions), rise * (2 - rise)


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
    """Of one segment, in units of its reach, at ``d`` from its line. It is that of this ``side``.

    With q the squared distance, a fault's kernel is d (1 - q)^3 / q over 2 pi, and a breakline's
    is -log(q) / 2 - (1 - q) / 2 - (1 - q)^2 / 4 over pi. Their density is linear along the segment.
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
