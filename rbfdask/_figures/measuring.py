"""The total within a polygon, and the profile along a line, of a stored grid's own cells."""

import math

import numpy as np
import shapely
from shapely.affinity import translate

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.units import METRES_PER_DEGREE
from rbfdask._figures.sheets import edges_of
from rbfdask._figures.tiles import TiledMap
from rbfdask._geometry.sphere import check_degrees
from rbfdask._io.raster import cut_into_windows, meaning_of_values
from rbfdask._model.profiles import even_stations

_STATIONS = 400
_MOST_CELLS = 50_000_000
_WINDOW_SIDE = 1024
# The cells of a small polygon are divided, into about so many parts in all.
_PARTS = 250_000


def polygon_of(vertices: Floats) -> shapely.Polygon:
    if len(vertices) < 3 or not (polygon := shapely.Polygon(vertices)).is_valid:
        raise InputError("A polygon needs three corners or more, and sides that do not cross.")
    return polygon


def total_of_cells(
    tiled: TiledMap, variable: str | None, number: int, vertices: Floats
) -> dict[str, float]:
    """Add up a slice over the part of a polygon that has values. On the Earth, sizes are in m²."""
    band, polygon = tiled.band(variable, number), polygon_of(vertices)
    if meaning_of_values(tiled.attributes(band)):
        raise InputError("Classes and directions have no total. Click for their values.")
    turns = (-360, 0, 360) if tiled.is_geographic else (0,)
    parts = [_size_and_total(tiled, band, translate(polygon, turn)) for turn in turns]
    size, value = np.sum(parts, axis=0).tolist()
    if not size:
        raise InputError("The map has no values within that polygon. Draw it on the colours.")
    return {"size": size, "value": value, "mean": value / size}


def _size_and_total(tiled: TiledMap, band: int, polygon: shapely.Polygon) -> tuple[float, float]:
    west, south, east, north = polygon.bounds
    edges = []
    for nodes, ends in zip(tiled.axes, ((south, north), (west, east)), strict=True):
        own = np.linspace(*edges_of(nodes), len(nodes) + 1)
        is_round = tiled.is_geographic and math.isclose(own[-1] - own[0], 360, rel_tol=1e-6)
        if tiled.raster.registration == "node" and len(nodes) > 1 and not is_round:
            own = own.clip(nodes[0], nodes[-1])
        edges.append(own.clip(*ends))
    kept = [np.flatnonzero(np.diff(own)) for own in edges]
    if (cells := math.prod(map(len, kept))) > _MOST_CELLS:
        raise InputError(f"That is over {_MOST_CELLS:,} cells. Run a total job on the model.")
    parts = max(math.isqrt(_PARTS // max(cells, 1)), 1)
    shapely.prepare(polygon)
    size = value = 0.0
    for window in cut_into_windows(tuple(map(len, kept)), (_WINDOW_SIDE,) * 2):
        picks = [own[part] for own, part in zip(kept, window, strict=True)]
        sheet = tiled.raster.read(band, tuple(slice(own[0], own[-1] + 1) for own in picks))
        sides = [np.diff(own)[pick] for own, pick in zip(edges, picks, strict=True)]
        y, x = (
            own[pick, None] + side[:, None] * (np.arange(parts) + 0.5) / parts
            for own, pick, side in zip(edges, picks, sides, strict=True)
        )
        # A part whose middle is on a side counts by half.
        tests = shapely.contains_xy, shapely.intersects_xy
        areas = sum(test(polygon, x, y[..., None, None]).mean(axis=(1, 3)) for test in tests) / 2
        areas *= np.outer(*sides) * np.isfinite(sheet)
        if tiled.is_geographic:
            areas *= METRES_PER_DEGREE**2 * np.cos(np.radians(y)).mean(axis=1, keepdims=True)
        size, value = size + areas.sum(), value + np.nansum(areas * sheet)
    return size, value


def profile_of_cells(
    tiled: TiledMap, variable: str | None, number: int, line: Floats
) -> dict[str, Floats]:
    """Return the distance along a line, and there a slice's values with any interval."""
    name = tiled.variables[tiled.band(variable, number) // tiled.slice_count]
    if not np.ptp(line, axis=0).any():
        raise InputError("A line needs two places or more. Add one.")
    if tiled.is_geographic:
        check_degrees(np.abs(line).max(axis=0), "The line's vertices")
    stations = even_stations(line, _STATIONS, tiled.raster.crs)
    nodes = tiled.nodes_at(stations[:, 1:])
    layers = {"values": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
    bands = {key: tiled.band(own, number) for key, own in layers.items() if own in tiled.variables}
    found = {key: np.full(len(nodes), np.nan) for key in bands}
    blocks = nodes // _WINDOW_SIDE
    for block in np.unique(blocks[nodes[:, 0] >= 0], axis=0):
        own = nodes[is_within := (blocks == block).all(axis=1)]
        window = tuple(map(slice, own.min(axis=0).tolist(), (own.max(axis=0) + 1).tolist()))
        for key, band in bands.items():
            found[key][is_within] = tiled.raster.read(band, window)[*(own - own.min(axis=0)).T]
    return {"distances": stations[:, 0], **found}
