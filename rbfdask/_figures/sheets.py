"""The slices of a raster that a picture shows, read in bounded memory."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, run_edges
from rbfdask._base.names import axis_names
from rbfdask._figures.options import PictureOptions, parse_cut
from rbfdask._io.columns.names import is_height
from rbfdask._io.raster import Raster

# The most nodes that a picture shows along its width.
PIXELS = 1000
USUAL_PANELS = 6
# Up to this many slices are all shown, so that a week or a year of months has no gaps.
_ALL_PANELS = 12
# A chunk must be read whole. Along an axis with more chunks than this, some are skipped.
_MOST_CHUNKS = 48
# The longest side of a window that is read at once.
_READ_AT_ONCE = 2048


class Slicing(NamedTuple):
    """Where a raster is sliced. Axes count in the raster's order, (..., y, x)."""

    # The axes within each sheet: upward and then rightward, or the one axis of a curve.
    shown: tuple[int, ...]
    # The axis that is cut, if there are three or more.
    across: int | None
    # The node of each sheet along that axis.
    nodes: list[int]


def is_stack(raster: Raster) -> bool:
    """Tell whether the third axis holds the labels of maps, such as dates, and not a coordinate."""
    if len(raster.shape) < 3:
        return False
    name = list(raster.axes)[-3]
    return name != axis_names(len(raster.shape))[2] and not is_height(name)


def slicing_of(raster: Raster, options: PictureOptions) -> Slicing:
    dimension = len(raster.shape)
    if dimension < 3:
        return Slicing(tuple(range(dimension)), None, [0])
    axis, positions = parse_cut(options.cut or "z")
    across = dimension - 1 - axis
    shown = tuple(each for each in range(dimension - 3, dimension) if each != across)
    along = list(raster.axes.values())[across]
    if positions:
        nodes = [int(np.abs(along - position).argmin()) for position in positions]
    else:
        count = options.slices or (len(along) if len(along) <= _ALL_PANELS else USUAL_PANELS)
        nodes = [int((number + 0.5) * len(along) / count) for number in range(count)]
    return Slicing(shown, across, list(dict.fromkeys(nodes)))


def read_sheets(raster: Raster, variable: int, slicing: Slicing) -> Floats:
    """Read each slice at evenly spaced places. Any fourth or later axis is held at its middle."""
    pixels = PIXELS // math.ceil(math.sqrt(len(slicing.nodes)))
    picks = [
        _even_sample(nodes, chunk, pixels) if axis in slicing.shown else np.array([len(nodes) // 2])
        for axis, (nodes, chunk) in enumerate(zip(raster.axes.values(), raster.chunks, strict=True))
    ]
    sheets = []
    for node in slicing.nodes:
        if slicing.across is not None:
            picks[slicing.across] = np.array([node])
        block = read_nodes(raster, variable, picks)
        sheets.append(block.reshape([block.shape[axis] for axis in slicing.shown]))
    return np.where(np.isfinite(sheets), sheets, np.nan)


def edges_of(nodes: Floats) -> tuple[float, float]:
    """Return the outer edges of the cells around an axis's nodes."""
    half = float(nodes[-1] - nodes[0]) / (len(nodes) - 1) / 2 if len(nodes) > 1 else 0.5
    return float(nodes[0]) - half, float(nodes[-1]) + half


def is_even(nodes: Floats) -> bool:
    steps = np.diff(nodes)
    return len(nodes) < 3 or bool(np.ptp(steps) <= 0.01 * steps.mean())


def _even_sample(nodes: Floats, chunk: int, pixels: int) -> Integers:
    """Pick the node that is nearest to each pixel along an axis."""
    size = len(nodes)
    places = np.linspace(nodes[0], nodes[-1], min(size, pixels) if is_even(nodes) else pixels)
    picks = np.interp(places, nodes, np.arange(size)).round().astype(np.int64)
    chunk = max(chunk, _READ_AT_ONCE)
    span = chunk * math.ceil(size / chunk / _MOST_CHUNKS)
    return np.minimum(picks, picks // span * span + chunk - 1)


def read_nodes(
    raster: Raster, variable: int, picks: Sequence[Integers], least_side: int = _READ_AT_ONCE
) -> Floats:
    """Read the nodes where the picks cross. Read a chunk at once, or so many nodes a side."""
    block = np.empty([len(own) for own in picks])
    sides = [min(max(chunk, least_side), _READ_AT_ONCE) for chunk in raster.chunks]
    groups = [
        itertools.starmap(slice, itertools.pairwise(run_edges(own // side).tolist()))
        for own, side in zip(picks, sides, strict=True)
    ]
    for parts in itertools.product(*groups):
        rows = [own[part] for own, part in zip(picks, parts, strict=True)]
        window = tuple(slice(int(own[0]), int(own[-1]) + 1) for own in rows)
        block[parts] = raster.read(variable, window)[np.ix_(*(own - own[0] for own in rows))]
    return block
