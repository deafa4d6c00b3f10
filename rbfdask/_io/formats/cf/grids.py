"""A dataset's variables on a grid of 1-D coordinates, as a raster."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbfdask._base.crs import WGS84, as_wkt
from rbfdask._base.errors import InputError
from rbfdask._io.formats.cf.datasets import HeldDataset, loaded
from rbfdask._io.formats.cf.files import Opening
from rbfdask._io.formats.cf.metadata import (
    GEOGRAPHIC,
    crs_and_scales,
    direction_of,
    meaning_of,
    stated_meaning,
    units_of,
    valid_cells,
)
from rbfdask._io.raster import Raster, Window, flipped, meaning_of_values

# A variable's name, and its place along the dimensions that are no axes.
Layer = tuple[str, dict[str, int]]

_MOST_LAYERS = 10_000
# The global attributes that say how a grid was made, and how good it is.
_PROVENANCE = ("history", "rbfdask_options", "kernel", "validated_error")


def gridded_variables(dataset: Any) -> list[Any]:
    """List the numeric variables whose last dimension has a coordinate, the largest first."""
    numeric = [v for v in dataset.data_vars.values() if v.dtype.kind in "fiu" and v.ndim]
    return sorted((v for v in numeric if v.dims[-1] in dataset.indexes), key=lambda v: -v.size)


def raster_of(source: str, dataset: Any, opening: Opening) -> Raster | None:
    if not (placed := gridded_variables(dataset)):
        return None
    first, attributes = placed[0], dataset.attrs
    meanings = {name: meaning_of(name, dataset[name]) for name in dataset.indexes}
    names = _axis_names(dataset, first, meanings)
    flat = [name for name in names[-2:] if meanings[name]] or names[-2:]
    crs, scales = crs_and_scales(dataset, first, flat)
    axes = {name: dataset[name].values for name in names}
    axes |= {name: axes[name].astype(np.float64) * scale for name, scale in scales.items()}
    stated = [stated_meaning(dataset[name]) for name in names[:-3:-1]]
    assumes_crs = crs is None and tuple(stated) == GEOGRAPHIC
    order = {name: i for i, name in enumerate(str(attributes.get("variable_order")).split("/"))}
    listed = {name: i for i, name in enumerate(dataset.data_vars)}
    placed.sort(key=lambda variable: (order.get(variable.name, len(order)), listed[variable.name]))
    layers = _layers([v for v in placed if set(names) <= set(v.dims)], names)
    stored = first.encoding.get("chunks") or first.encoding.get("chunksizes")
    sides = stored or (*[1] * (first.ndim - 1), first.shape[-1])
    chunks = dict(zip(first.dims, sides, strict=True))
    descending = [name for name, nodes in axes.items() if nodes[0] > nodes[-1]]
    axes = {name: nodes[::-1] if name in descending else nodes for name, nodes in axes.items()}
    if not axes or not all((nodes[1:] > nodes[:-1]).all() for nodes in axes.values()):
        raise InputError(f"The coordinates in {source} are not numbers in order. Sort them first.")
    is_cell = attributes.get("registration") == "cell" or attributes.get("node_offset") == 1
    bounds, spacing = _extent([*axes.values()][::-1], is_cell, attributes)
    return Raster(
        source=source,
        variables=list(layers),
        axes=axes,
        chunks=tuple(chunks[name] for name in names),
        dtype="float32" if all(each.dtype == np.float32 for each in placed) else "float64",
        read=_Cells(opening, list(layers.values()), names, descending),
        crs=as_wkt(WGS84) if assumes_crs else crs,
        registration="cell" if is_cell else "node",
        bounds=bounds,
        spacing=spacing,
        attributes={
            label: units_of(dataset[name]) | meaning_of_values(dataset[name].attrs)
            for label, (name, _) in layers.items()
        }
        | {name: units_of(dataset[name]) for name in names if name not in scales},
        provenance={key: str(attributes[key]) for key in _PROVENANCE if key in attributes},
        meanings={name: meaning for name in names if (meaning := meanings[name])},
        assumes_crs=assumes_crs,
        plane=_extent([*axes.values()][:-3:-1], is_cell, attributes),
    )


def _axis_names(dataset: Any, variable: Any, meanings: dict[str, str | None]) -> list[str]:
    """List the axes in the order (..., y, x). A single time or band is no axis."""
    names = [
        name
        for name in variable.dims
        if name in dataset.indexes and name != "band" and dataset[name].dtype.kind in "fiu"
    ]
    by_direction = {direction_of(meanings[name]): name for name in names}
    if 0 in by_direction and 1 in by_direction:
        flat = [by_direction[1], by_direction[0]]
    else:
        flat = [name for name in names if name in variable.dims[-2:]]
    is_ours = "rbfdask_format" in dataset.attrs
    return [n for n in names if n not in flat and (variable.sizes[n] > 1 or is_ours)] + flat


def _layers(variables: list[Any], axes: list[str]) -> dict[str, Layer]:
    layers = {}
    for variable in variables:
        others = {name: size for name, size in variable.sizes.items() if name not in axes}
        places = list(itertools.islice(np.ndindex(*others.values()), _MOST_LAYERS))
        named = [variable[name].values for name in others if name in variable.indexes]
        is_named = len(named) == len(others) == 1 and named[0].dtype.kind not in "fiu"
        for number, index in enumerate(places, start=1):
            ending = named[0][number - 1] if is_named else number
            label = f"{variable.name}_{ending}" if len(places) > 1 else variable.name
            layers[label] = variable.name, dict(zip(others, index, strict=True))
    return layers


def _extent(
    axes: list[np.ndarray], is_cell: bool, attributes: dict[str, Any]
) -> tuple[list[tuple[float, float]], list[float]] | tuple[None, None]:
    """The bounds and the spacing. Those that our own grids state are exact, if they still hold."""
    stated = np.ravel(attributes.get("bounds", ())), np.ravel(attributes.get("spacing", ()))
    is_stated = "rbfdask_format" in attributes and [*map(len, stated)] == [2 * len(axes), len(axes)]
    bounds, spacing = [], []
    for axis, nodes in enumerate(axes):
        first, last = float(nodes[0]), float(nodes[-1])
        step = (last - first) / max(len(nodes) - 1, 1)
        slack = 1e-6 * step + 2 * float(np.spacing(np.abs(nodes).max()))
        if np.abs(nodes - np.linspace(first, last, len(nodes))).max() > slack + 1e-3 * step:
            return None, None
        pair = first - is_cell * step / 2, last + is_cell * step / 2
        own = tuple(stated[0][2 * axis : 2 * axis + 2].tolist())
        if is_stated and (len(nodes) == 1 or np.abs(np.subtract(own, pair)).max() <= slack):
            pair, step = (own[0], own[1]), float(stated[1][axis])
        bounds.append(pair)
        spacing.append(step)
    return bounds, spacing


@dataclass(frozen=True)
class _Cells:
    """Reads a window of a variable, as ``Raster.read`` does."""

    opening: Opening
    layers: list[Layer]
    axes: list[str]
    descending: list[str]

    def __call__(self, variable: int, window: Window) -> np.ndarray:
        name, place = self.layers[variable]
        with self.opening() as dataset:
            own = dataset[name].variable
            selected = loaded(own.isel(place | self._as_stored(window, own.sizes)))
            order = [selected.dims.index(axis) for axis in self.axes]
            cells = valid_cells(selected, name).astype(np.float64).transpose(order)
        return np.flip(cells, tuple(map(self.axes.index, self.descending)))

    def cut_to(self, variables: list[int], window: Window) -> tuple["_Cells", Window]:
        """Return a reader that holds only these cells, and the window in which it has them."""
        if not isinstance(self.opening, HeldDataset):
            return self, window
        dataset, names = self.opening.dataset, [self.layers[variable][0] for variable in variables]
        own = HeldDataset.cut_from(dataset, names, self._as_stored(window, dataset.sizes))
        return replace(self, opening=own), (slice(None),) * len(window)

    def _as_stored(self, window: Window, sizes: Mapping[str, int]) -> dict[str, slice]:
        return {
            axis: flipped(part, sizes[axis]) if axis in self.descending else part
            for axis, part in zip(self.axes, window, strict=True)
        }


@contextmanager
def held_open(raster: Raster) -> Iterator[Raster]:
    """Open zarr or NetCDF once for many small reads, as opening takes longer than a chunk."""
    if not isinstance(read := raster.read, _Cells):
        yield raster
        return
    with read.opening() as dataset:
        yield raster._replace(read=replace(read, opening=HeldDataset(dataset)))
