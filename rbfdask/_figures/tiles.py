"""A stored grid as a map to zoom into: its tiles, their colours, and its values at places."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.crs import describe_crs, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._figures.colours import Scale, scale_of
from rbfdask._figures.options import PictureOptions
from rbfdask._figures.panels import View, with_unit
from rbfdask._figures.pictures import variable_number
from rbfdask._figures.sheets import USUAL_PANELS, Slicing, edges_of, is_even, read_nodes
from rbfdask._geometry.sphere import wrapped
from rbfdask._io.formats.cf.grids import held_open
from rbfdask._io.raster import Raster, Window, as_bands

TILE = 256
# A tile has a byte for each pixel: 0 for a blank, and else its colour's number.
_COLOURS = 255
# A grid without overviews is summarised as it is viewed, in at most so many nodes a side.
_SUMMARY_SIDE = 2560
# These tiles are the summary of one such grid, and take 50 MB.
_KEPT_TILES = 100
# Larger windows are no quicker, and leave the reader with a larger heap.
_READ_AT_ONCE = 1024
# A grid without overviews and with more nodes than this is too slow to read for a first view.
_MOST_NODES_UNSKETCHED = 40_000_000
# Each node of a sketch may cost a whole chunk.
_SKETCH_SIDE = 12
# Sketches with fewer different values than this may have missed the data, as of a narrow river.
_FEWEST_FOR_SCALE = 12
# The colours are chosen from all the slices, unless reading those would take more than seconds.
_NODES_FOR_SCALE, _MOST_SLICES_FOR_SCALE = 10_000_000, 400


class TiledMap:
    """A grid's variables, each with a *slice* for each day or level, or else with one.

    A tile of level k shows every 2^k-th node. Rows and columns count from the south-west.
    A large grid without overviews has a *sketch*: a few nodes, as a tile above the top level.
    """

    def __init__(self, raster: Raster) -> None:
        self._whole, self.raster = raster, as_bands(raster)
        self.across = self.raster.stack[0] if self.raster.stack else None
        self.variables = self.raster.stack[1] if self.raster.stack else raster.variables
        self.slice_count = len(self.raster.variables) // len(self.variables)
        self.is_geographic = is_geographic(raster.crs)
        self.axes = list(self.raster.axes.values())
        self.top_level = max(math.ceil(math.log2(max(self.raster.shape) / TILE)), 0)
        self.scale, self.sketch = cache(self._scale), cache(self._sketch)
        is_slow = math.prod(self.raster.shape) > _MOST_NODES_UNSKETCHED and not raster.has_overviews
        self.sketch_shape = [min(_SKETCH_SIDE, n) for n in self.raster.shape] if is_slow else None

    def band(self, variable: str | None, number: int) -> int:
        """Find a variable's slice among the raster's bands. This refuses what is no map."""
        if len(self.axes) < 2 or not all(map(is_even, self.axes)):
            raise InputError("A map needs evenly spaced nodes along x and y. Plot this grid.")
        if number >= self.slice_count:
            raise InputError(f"The last slice is number {self.slice_count - 1}, counted from 0.")
        return variable_number(self.variables, variable, "The grid") * self.slice_count + number

    def attributes(self, band: int) -> Any:
        return self.raster.attributes.get(self.raster.variables[band], {})

    def describe(self, variable: str | None) -> dict[str, Any]:
        """Say what a viewer needs: the extent, the layers, and the colours of one of those."""
        from matplotlib.colors import to_hex

        band = self.band(variable, 0)
        name, scale = self.variables[band // self.slice_count], self.scale(band)
        bands = self.raster.variables[: self.slice_count] if self.across else []
        view = View.of(self.raster, Slicing((0, 1), None, [0]))
        return {
            "variables": self.variables,
            "variable": name,
            "label": with_unit(name, self.attributes(band).get("units")),
            "across": self.across,
            "slices": [each.removeprefix(f"{self.variables[0]}_") for each in bands],
            "axes": [view.right.label, view.up.label],
            "shape": self.raster.shape[::-1],
            "edges": [edges_of(nodes) for nodes in self.axes[::-1]],
            "aspect": view.true_shape * view.right.length / view.up.length,
            "crs": self.raster.crs and describe_crs(self.raster.crs),
            "tile": TILE,
            "top_level": self.top_level,
            "sketch": self.sketch_shape and self.sketch_shape[::-1],
            "colours": list(map(to_hex, scale.colormap(np.linspace(0, 1, _COLOURS)))),
            "range": (scale.low, scale.high),
            "extend": scale.extend,
            "classes": scale.classes and list(scale.classes.items()),
        }

    def tile(self, variable: str | None, number: int, level: int, column: int, row: int) -> bytes:
        """Return the pixels' colours, row by row. A tile at the north or east edge is smaller."""
        band = self.band(variable, number)
        if level > self.top_level + bool(self.sketch_shape) or any(
            first * (TILE << level) >= size
            for first, size in zip((row, column), self.raster.shape, strict=True)
        ):
            raise InputError("That tile is beyond the grid. Ask for a lower level, row or column.")
        scale = self.scale(band - number)
        positions = scale.positions(self._sheet(band, level, row, column))
        shares = np.clip((positions - scale.low) / (scale.high - scale.low), 0, 1)
        return np.nan_to_num(1 + np.round(shares * (_COLOURS - 1))).astype(np.uint8).tobytes()

    def nodes_at(self, places: Floats) -> Integers:
        """Find the cell that holds each place, as (row, column). Outside the grid those are -1."""
        found = []
        for axis, (nodes, along) in enumerate(zip(self.axes, places.T[::-1], strict=True)):
            low, high = edges_of(nodes)
            if self.is_geographic and axis == 1:
                along = np.where((low <= along) & (along <= high), along, wrapped(along, low))
            nearest = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, along)
            found.append(np.where((low <= along) & (along <= high), nearest, -1))
        return np.where(np.min(found, axis=0) < 0, -1, found).T

    def values_at(self, place: list[float]) -> tuple[list[float], dict[str, Floats]]:
        """Return the nearest node, and each variable there: one number, or one for each slice."""
        if len(place) != len(self.axes):
            raise InputError(f"This grid needs {'x alone' if len(self.axes) == 1 else 'x and y'}.")
        [node] = self.nodes_at(np.array([place]))
        if node[0] < 0:
            ends = (" to ".join(f"{end:.10g}" for end in edges_of(own)) for own in self.axes[::-1])
            raise InputError(f"That is outside the grid, which covers {', and '.join(ends)}.")
        whole, window = self._whole, tuple(slice(each, each + 1) for each in node.tolist())
        bands, outer = range(len(whole.variables)), (slice(0, size) for size in whole.shape[:-2])
        window = *outer, *window
        if whole.read_many:
            found = whole.read_many(bands, window, 1)
        else:
            found = np.array([whole.read(band, window) for band in bands])
        found = found.reshape(len(self.variables), *[-1] * bool(self.across))
        centre = [float(nodes[each]) for nodes, each in zip(self.axes, node, strict=True)]
        return centre[::-1], dict(zip(self.variables, found, strict=True))

    def _scale(self, first_band: int) -> Scale:
        """One scale serves all the slices, so that they can be compared."""
        nodes = TILE**2 if self.raster.has_overviews else math.prod(self.raster.shape)
        count = np.clip(_NODES_FOR_SCALE // nodes, USUAL_PANELS, _MOST_SLICES_FOR_SCALE)
        numbers = np.unique(np.linspace(0, self.slice_count - 1, count).round())
        bands, attributes = (first_band + numbers.astype(int)).tolist(), self.attributes(first_band)
        is_error = self.variables[first_band // self.slice_count].endswith("_std")
        options = PictureOptions(colormap="magma" if is_error else None)
        if self.sketch_shape:
            sample = np.array([self.sketch(band) for band in bands])
            scale = scale_of(sample, attributes, options)
            if scale.classes or scale.is_cyclic:
                return scale
            if len(np.unique(sample[np.isfinite(sample)])) >= _FEWEST_FOR_SCALE:
                return scale._replace(extend="both")  # A sample misses the extremes.
        sheets = [self._sheet(band, self.top_level, 0, 0) for band in bands]
        return scale_of(np.array(sheets), attributes, options)

    def _sketch(self, band: int) -> Floats:
        """Read the middle node of each of some equal blocks."""
        sides = zip(self.sketch_shape or (), self.raster.shape, strict=True)
        picks = [(2 * np.arange(count) + 1) * size // (2 * count) for count, size in sides]
        return self._nodes(band, picks, least_side=1)

    def _nodes(self, band: int, picks: Sequence[Integers], least_side: int) -> Floats:
        with held_open(self._whole) as whole:
            return read_nodes(as_bands(whole), band, picks, least_side)

    def _read_tile(self, band: int, level: int, row: int, column: int) -> Floats:
        window = _window_of(self.raster, level, row, column)
        picks = [np.arange(part.start, part.stop, 1 << level) for part in window]
        return self._nodes(band, picks, _READ_AT_ONCE)

    def _sheet(self, band: int, level: int, row: int, column: int) -> Floats:
        if level > self.top_level:
            return self.sketch(band)
        raster, step = self.raster, 1 << level
        window = _window_of(raster, level, row, column)
        if raster.read_many and raster.has_overviews:
            return raster.read_many([band], window, step)[0]
        summary_level = max(math.ceil(math.log2(max(raster.shape) / _SUMMARY_SIDE)), 0)
        if not summary_level or level < summary_level:
            return self._read_tile(band, level, row, column)
        if level == summary_level:
            return _kept_tile(self, band, level, row, column)
        side = TILE * step // 2
        rows, columns = (range(part.start // side, -(-part.stop // side)) for part in window)
        finer = [[self._sheet(band, level - 1, i, j) for j in columns] for i in rows]
        return np.block(finer)[::2, ::2]


def _window_of(raster: Raster, level: int, row: int, column: int) -> Window:
    return tuple(
        slice(first * (TILE << level), min((first + 1) * (TILE << level), size))
        for first, size in zip((row, column), raster.shape, strict=True)
    )


_kept_tile = lru_cache(_KEPT_TILES)(TiledMap._read_tile)
