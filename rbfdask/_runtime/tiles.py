"""Tiles: the runs of the curve into which a fit's points are cut."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns
from rbfdask._runtime.halos import Links
from rbfdask._runtime.runtime import PerTile, Runtime


class TileRows(NamedTuple):
    points: Floats
    values: Floats
    smoothing: Floats


class Tile(NamedTuple):
    """The distinct points from row ``start`` on, with values less their trend."""

    start: int
    points: Floats
    values: Floats
    smoothing: Floats
    # Each row's group, if groups have offsets. Rows of different groups may share a place.
    groups: Integers | None = None

    @property
    def stop(self) -> int:
        return self.start + len(self.points)

    def select(self, rows: Integers) -> TileRows:
        return TileRows(self.points[rows], self.values[rows], self.smoothing[rows])

    def foreign(self, indices: Integers) -> Integers:
        return indices[(indices < self.start) | (indices >= self.stop)]


class Tiling(NamedTuple):
    """Implements ``Runs`` on handles of tiles."""

    runtime: Runtime
    handles: PerTile
    edges: Integers

    def each(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return self.runtime.gather(
            self.runtime.map_tiles(_on_points, self.handles, function, *args)
        )

    def take(self, rows: Integers) -> Floats:
        return self.select(rows).points

    def select(self, rows: Integers) -> TileRows:
        """Fetch these ascending rows."""
        parts = PerTile(np.split(rows, np.searchsorted(rows, self.edges[1:-1])))
        starts = PerTile(self.edges[:-1].tolist())
        handles = self.runtime.map_tiles(_select, self.handles, parts, starts)
        return join_columns(self.runtime.gather(handles))


def _select(tile: Tile, rows: Integers, start: int) -> TileRows:
    return tile.select(rows - start)


def _on_points(tile: Tile, function: Callable[..., Any], *args: Any) -> Any:
    return function(tile.points, *args)


def tile_names(folder: str, count: int) -> PerTile:
    return PerTile(f"{folder}/{tile}" for tile in range(count))


def points_to_send(tile: Tile, links: Links) -> dict[int, Floats]:
    return links.to_readers(tile.points)


def values_to_send(tile: Tile, links: Links) -> dict[int, Floats]:
    return links.to_readers(tile.values)
