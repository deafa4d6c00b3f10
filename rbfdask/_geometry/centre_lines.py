"""A channel's centre line: finding it between the banks, and smoothing it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.outlines import Chords
from rbfdask._geometry.traces import lengths_along, points_along

# Banks get so many vertices to their channel's width, and at most so many in all.
_VERTICES_PER_WIDTH, _MOST_VERTICES = 8, 50_000
# The square of a channel's perimeter is at least so many times its area, as for sides of 5 and 2.
_LEAST_SLENDERNESS = 19.6
# A line is smoothed over this share of the distance within which most of the data lie.
_SMOOTHING, _MOST_DATA = 0.5, 0.9
# It is smoothed over so many of its vertices, and has at least so many.
_VERTICES_SMOOTHED, _FEWEST_VERTICES = 3, 64


def centre_line_of(lines: Sequence[Floats]) -> Floats:
    """Take one open line as it is. Two are banks, and so without any is the largest closed one."""
    import shapely

    merged = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(list(lines))))
    open_lines = [shapely.get_coordinates(line) for line in merged if not line.is_closed]
    if len(open_lines) == 1:
        return open_lines[0]
    if len(open_lines) > 2 or (
        open_lines and shapely.intersects(*map(shapely.linestrings, open_lines))
    ):
        raise InputError(
            f"``along`` has {len(open_lines)} lines that do not join end to end. Give one centre "
            "line without branches, or its two banks, or the polygon between those."
        )
    rings = [shapely.get_coordinates(line) for line in merged]
    if open_lines:
        first, second = open_lines
        rings = [np.vstack([first, second[::step]]) for step in (1, -1)]
        rings = [min(rings, key=lambda ring: shapely.linearrings(ring).length)]
    areas = shapely.get_parts(shapely.buffer(shapely.make_valid([*map(shapely.Polygon, rings)]), 0))
    if not shapely.area(areas).any():
        raise InputError("The banks in ``along`` enclose no area. Give a centre line.")
    return _between_banks(shapely.Polygon(areas[shapely.area(areas).argmax()].exterior))


def smoothed(line: Floats, places: Floats) -> Floats:
    """Return evenly spaced vertices of a line without the kinks that these places could see."""
    length = lengths_along(line)[-1]
    width = np.quantile(search_tree(_evenly(line, _MOST_VERTICES)).query(places)[0], _MOST_DATA)
    count = _VERTICES_SMOOTHED * length / max(_SMOOTHING * width, length / _MOST_VERTICES)
    vertices = _evenly(line, int(np.clip(count, _FEWEST_VERTICES, _MOST_VERTICES)))
    # A line that is mirrored through its ends keeps them, and runs on straight there.
    margin = 4 * _VERTICES_SMOOTHED
    padded = np.pad(vertices, [(margin, margin), (0, 0)], "reflect", reflect_type="odd")
    padded = scipy.ndimage.gaussian_filter1d(padded, _VERTICES_SMOOTHED, axis=0)
    return padded[margin:-margin]


def _evenly(line: Floats, count: int) -> Floats:
    lengths = lengths_along(line)
    return points_along(line, lengths, np.linspace(0, lengths[-1], count))


def _between_banks(channel: Any) -> Floats:
    """Follow the middles of the chords from bank to bank, along the path with the most water."""
    step = max(
        2 * channel.area / channel.length / _VERTICES_PER_WIDTH, channel.length / _MOST_VERTICES
    )
    chords = Chords.of(channel.simplify(step / 8), step, are_inside=True)
    a, b, c = np.moveaxis(chords.corners @ [1, 1j], 1, 0)
    areas, count = np.abs(((b - a).conj() * (c - a)).imag), len(a)
    weights = areas[chords.sides].sum(axis=1) + 1e-9 * step**2
    graph = scipy.sparse.csr_array((weights, tuple(chords.sides.T)), shape=(count, count))
    end = int(chords.sides[weights.argmax(), 0])
    for _ in range(2):
        distances, before = scipy.sparse.csgraph.dijkstra(graph, False, end, True)
        end = int(np.where(np.isfinite(distances), distances, -1).argmax())
    path = [end]
    while before[path[-1]] >= 0:
        path.append(int(before[path[-1]]))
    numbers = {frozenset(pair): number for number, pair in enumerate(chords.sides.tolist())}
    crossed = [numbers[frozenset(pair)] for pair in pairwise(path)]
    middles, widths = chords.middles[crossed], chords.lengths[crossed]
    # At its ends the path runs into a corner, so it is cut a channel's width short of them.
    lengths = lengths_along(middles)
    usual = np.median(widths)
    is_inner = (lengths > usual) & (lengths < lengths[-1] - usual)
    if channel.length**2 < _LEAST_SLENDERNESS * channel.area or is_inner.sum() < 2:
        raise InputError(
            "The polygon in ``along`` is hardly longer than it is wide, so it shows no centre "
            "line. Give the line itself."
        )
    return _continued(_continued(middles[is_inner], usual)[::-1], usual)


def _continued(line: Floats, width: float) -> Floats:
    """Carry a line's last bend on for a channel's width."""
    lengths = lengths_along(line)
    steps = np.linspace(-min(1.5 * width, lengths[-1]), 0, _VERTICES_PER_WIDTH)
    bend = np.polyfit(steps / width, points_along(line, lengths, lengths[-1] + steps) - line[-1], 2)
    ahead = np.linspace(0, 1, _VERTICES_PER_WIDTH + 1)[1:]
    return np.vstack([line, line[-1] + np.vander(ahead, 3) @ bend])
