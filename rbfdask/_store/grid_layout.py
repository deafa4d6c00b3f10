"""A grid in zarr, as xarray reads it. docs/formats.md describes the layout."""

from typing import Any, NamedTuple

import numpy as np
import zarr

from rbfdask._base.arrays import Floats
from rbfdask._base.locations import Location
from rbfdask._store.formats import GRID, format_attributes, open_store, reaching, reading

# A chunk's place along each of the grid's axes.
ChunkIndex = tuple[int, ...]


class GridLayout(NamedTuple):
    """Every variable has the dimensions ``leading``, then those of ``axes`` in their order."""

    variables: tuple[str, ...]
    leading: dict[str, int]
    axes: dict[str, Floats]
    chunks: tuple[int, ...]
    attributes: dict[str, Any]

    @property
    def dimensions(self) -> tuple[str, ...]:
        return (*self.leading, *self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.leading.values(), *map(len, self.axes.values()))


def create_grid(layout: GridLayout, store: Location) -> None:
    """A store for ``write_chunk`` to fill."""
    with reaching(store):
        # Format 2 is the one whose consolidated metadata is standard. Without that, xarray warns.
        attributes = format_attributes(GRID) | layout.attributes
        group = zarr.create_group(**store.for_zarr, zarr_format=2, attributes=attributes)
        for name, nodes in layout.axes.items():
            group.create_array(
                name, data=nodes, fill_value=np.nan, attributes={"_ARRAY_DIMENSIONS": [name]}
            )
        for name in layout.variables:
            group.create_array(
                name,
                shape=layout.shape,
                dtype="float64",
                chunks=(*layout.leading.values(), *layout.chunks),
                fill_value=np.nan,
                attributes={"_ARRAY_DIMENSIONS": list(layout.dimensions)},
            )
        zarr.consolidate_metadata(group.store, zarr_format=2)


def write_chunk(store: Location, variable: str, window: tuple[slice, ...], block: Floats) -> None:
    """Write one whole chunk, atomically. Two writers to parts of one chunk would lose data."""
    with reaching(store):
        array = zarr.open_array(**(store / variable).for_zarr, mode="r+", zarr_format=2)
        # Even a chunk of NaN is stored, since its file is the record that it is finished.
        array = array.with_config({"write_empty_chunks": True})
        array[(slice(None),) * (array.ndim - len(window)) + window] = block


def finished_chunks(layout: GridLayout, store: Location) -> set[ChunkIndex]:
    """The chunks that every variable has. What killed writers left half done is removed."""
    found = []
    for variable in layout.variables:
        found.append(set[ChunkIndex]())
        for name in (store / variable).children():
            if name.endswith(".partial"):
                (store / variable / name).remove()
            elif name[0].isdecimal():
                found[-1].add(tuple(map(int, name.split(".")))[len(layout.leading) :])
    return set.intersection(*found)


def describe_grid(store: Location) -> dict[str, Any]:
    group = open_store(store, GRID)
    with reading(store):
        arrays = dict(sorted(group.arrays()))
        variables = [name for name, a in arrays.items() if a.attrs["_ARRAY_DIMENSIONS"] != [name]]
        for name in variables:
            if arrays[name].nchunks_initialized < arrays[name].nchunks:
                raise ValueError(f"chunks of {name} are missing")
        first = arrays[variables[0]]
        dimensions: Any = first.attrs["_ARRAY_DIMENSIONS"]
        sizes = dict(zip(dimensions, first.shape, strict=True))
        return {"variables": variables, "dimensions": sizes, **group.attrs}
