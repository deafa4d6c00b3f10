"""Covariates from a table's columns, or from rasters at any places."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import are_alike, convert, is_geographic, tell_of_shift_near
from rbfdask._base.errors import InputError
from rbfdask._geometry.sphere import wrapped
from rbfdask._io.arrays import as_floats
from rbfdask._io.columns.markers import are_usual_markers
from rbfdask._io.in_memory import as_input, is_path, is_xarray
from rbfdask._io.node_tables import open_node_table
from rbfdask._io.opening import curvilinear_in, open_raster, raster_in
from rbfdask._io.raster import Raster, Window
from rbfdask._io.table import Table

# Nodes along an axis that are read at once, by dimension.
_SIDES = {1: 1 << 20, 2: 1024, 3: 100}
# From these outwards, a usual marker is missing even if the raster does not declare it.
_LOW_MARKER, _HIGH_MARKER = -9999, 1e19


class Covariate(NamedTuple):
    """It comes from its raster or, without one, from the column of its name."""

    name: str
    raster: Raster | None = None
    # That of the places at which the raster is read.
    crs: str | None = None

    @classmethod
    def of_raster(cls, name: str, path: object, crs: str | None, dimension: int) -> "Covariate":
        """Open a raster or a table of nodes: a path, an xarray object or a data frame."""
        file = as_input(path)
        raster = raster_in(file) or (
            open_raster(file)
            if curvilinear_in(file)
            else open_node_table(file, name, crs, dimension)
        )
        if len(raster.shape) > dimension:
            raise InputError(f"{file} is {len(raster.shape)}-D, and the points are {dimension}-D.")
        if crs and raster.crs and len(raster.shape) > 1 and not are_alike(crs, raster.crs):
            *_, north, east = (float(nodes[len(nodes) // 2]) for nodes in raster.axes.values())
            tell_of_shift_near(crs, raster.crs, east, north)
        return cls(name, raster, crs)

    def read(self, window: Window) -> np.ndarray:
        """Read the raster's variable of this name, or else its first, without any markers."""
        assert self.raster
        names, name = [each.casefold() for each in self.raster.variables], self.name.casefold()
        first = next(p for p in range(len(names)) if p not in self.raster.masks)
        cells = self.raster.read(names.index(name) if name in names else first, window)
        is_marker = (cells <= _LOW_MARKER) | (cells >= _HIGH_MARKER)
        is_marker[is_marker] = are_usual_markers(cells[is_marker])
        return np.where(is_marker, np.nan, cells) if is_marker.any() else cells

    def at(self, places: Floats) -> Floats:
        """Interpolate linearly. Beside a missing node, or beyond the outer cells, it is NaN."""
        assert self.raster
        raster, axes = self.raster, list(self.raster.axes.values())
        places = np.array(places[:, : len(axes)], dtype=np.float64)
        rows = np.flatnonzero(np.isfinite(places).all(axis=1))
        if self.crs and raster.crs and not are_alike(self.crs, raster.crs):
            east, north = places[rows, :2].T
            places[rows, :2] = np.transpose(
                convert(self.crs, raster.crs, east, north, is_quiet=True)
            )
        if is_geographic(raster.crs or self.crs):
            places[rows, 0] = wrapped(places[rows, 0], (axes[-1][0] + axes[-1][-1]) / 2 - 180)
        positions = np.column_stack(list(map(_positions, axes, places.T[::-1])))
        rows, side = np.flatnonzero(np.isfinite(positions).all(axis=1)), _SIDES.get(len(axes), 16)
        blocks, which = np.unique(positions[rows] // side, axis=0, return_inverse=True)
        out = np.full(len(places), np.nan)
        for number in range(len(blocks)):
            own = rows[which == number]
            low, high = np.floor(positions[own].min(axis=0)), np.ceil(positions[own].max(axis=0))
            window = tuple(slice(int(a), int(b) + 1) for a, b in zip(low, high, strict=True))
            out[own] = _linear(self.read(window), positions[own] - low)
        return out


def covariates_in(
    table: Table, given: Mapping[str, object], crs: str | None, dimension: int
) -> list[Covariate]:
    """List the covariates. A raster is opened only for one that the table lacks."""
    return [
        Covariate.of_raster(name, path, crs, dimension)
        if path is not None and not has_column(table, name)
        else Covariate(name)
        for name, path in given.items()
    ]


def sampled_at(places: Any, given: Any, crs: str | None) -> Any:
    """Read a mapping of names to rasters at these places. Anything else is left as it is."""
    sources = list(given.values()) if isinstance(given, Mapping) else []
    if not sources or not all(is_path(s) or (is_xarray(s) and len(s.dims) > 1) for s in sources):
        return given
    import pandas

    places = as_floats("points", places)
    flat = places.reshape(-1, places.shape[-1] if places.ndim > 1 else 1)
    rasters = (Covariate.of_raster(name, path, crs, flat.shape[1]) for name, path in given.items())
    return pandas.DataFrame({each.name: each.at(flat) for each in rasters})


def has_column(table: Table, name: str) -> bool:
    return name.isdigit() or name.casefold() in map(str.casefold, table.names)


def with_covariates(places: Floats, table: Floats, covariates: Sequence[Covariate]) -> Floats:
    """The table ends in the covariates that are columns. Put the others in their places."""
    if not any(each.raster for each in covariates):
        return table
    first = table.shape[1] - sum(each.raster is None for each in covariates)
    read = iter(table.T[first:])
    columns = [each.at(places) if each.raster else next(read) for each in covariates]
    return np.column_stack([table[:, :first], *columns])


def _positions(nodes: Floats, coordinates: Floats) -> Floats:
    """In units of nodes. The outer cells reach half a step beyond theirs."""
    steps = np.diff(nodes)[[0, -1]] if len(nodes) > 1 else np.zeros(2)
    margins = steps * 0.5 * (1 + 1e-9)
    is_inside = (coordinates >= nodes[0] - margins[0]) & (coordinates <= nodes[-1] + margins[1])
    positions = np.interp(coordinates, nodes, np.arange(len(nodes)))
    is_at_node = np.abs(positions - positions.round()) < 1e-6
    return np.where(is_inside, np.where(is_at_node, positions.round(), positions), np.nan)


def _linear(block: np.ndarray, positions: Floats) -> Floats:
    """A missing node spoils only the places at which it has some weight."""
    values, gaps = (
        scipy.ndimage.map_coordinates(
            table.astype(np.float64), positions.T, order=1, mode="nearest"
        )
        for table in (np.nan_to_num(block), np.isnan(block))
    )
    return np.where(gaps > 0, np.nan, values)
