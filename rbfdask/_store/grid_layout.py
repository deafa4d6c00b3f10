"""A grid in zarr, as xarray reads it. docs/formats.md describes the layout."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import zarr

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._store.formats import GRID, format_attributes, open_store, reaching, reading
from rbfdask._zarr import for_writing

# A chunk's place along each of the grid's axes.
ChunkIndex = tuple[int, ...]

CRS_VARIABLE = "spatial_ref"


class GridLayout(NamedTuple):
    """Every variable has the dimensions ``leading``, then those of ``axes`` in their order."""

    variables: tuple[str, ...]
    leading: dict[str, int]
    axes: dict[str, Floats]
    chunks: tuple[int, ...]
    dtype: str
    attributes: dict[str, Any]
    # Each array's attributes. Those of ``CRS_VARIABLE`` are there only if it is.
    descriptions: dict[str, dict[str, Any]]
    # For a curvilinear grid: east and north at each node of the last two axes.
    places: Mapping[str, Floats] = MappingProxyType({})

    @property
    def dimensions(self) -> tuple[str, ...]:
        return (*self.leading, *self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.leading.values(), *map(len, self.axes.values()))

    @property
    def stacked(self) -> tuple[int, ...]:
        """The sizes before the axes, in a chunk of all the variables."""
        return (len(self.variables), *self.leading.values())

    @property
    def counts(self) -> list[int]:
        """The number of chunks along each axis."""
        return [-(-len(x) // n) for x, n in zip(self.axes.values(), self.chunks, strict=True)]

    def of_one_map(self, variables: tuple[str, ...], has_labels: bool) -> "GridLayout":
        """Keep only these variables, and take away any first axis of labels."""
        axes = dict([*self.axes.items()][has_labels:])
        return self._replace(variables=variables, axes=axes, chunks=self.chunks[has_labels:])

    def window_of(self, index: ChunkIndex) -> tuple[slice, ...]:
        return tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, self.chunks, strict=True))

    def axes_of(self, index: ChunkIndex) -> list[Floats]:
        return [x[part] for x, part in zip(self.axes.values(), self.window_of(index), strict=True)]


def create_grid(layout: GridLayout, store: Location) -> None:
    """A store for ``write_chunk`` to fill."""

    def described(name: str, *dimensions: str) -> dict[str, Any]:
        return layout.descriptions[name] | {"_ARRAY_DIMENSIONS": list(dimensions)}

    with reaching(store):
        # Format 2 is the one whose consolidated metadata is standard. Without that, xarray warns.
        attributes = format_attributes(GRID) | layout.attributes
        group = zarr.create_group(**for_writing(store), zarr_format=2, attributes=attributes)
        crs = {CRS_VARIABLE: np.array(0, np.int32)} if CRS_VARIABLE in layout.descriptions else {}
        nodes: dict[str, np.ndarray] = {**layout.axes, **crs, **layout.places}
        for name, data in nodes.items():
            is_place = name in layout.places
            dimensions = layout.dimensions[-2:] if is_place else (name,) * data.ndim
            # CF allows an axis no missing values, and so no fill value.
            group.create_array(
                name,
                data=data,
                fill_value=np.nan if is_place else None,
                attributes=described(name, *dimensions),
                config={"write_empty_chunks": True},
            )
        coordinates = " ".join([*layout.places, *crs])
        linked = {"coordinates": coordinates} if coordinates else {}
        for name in layout.variables:
            group.create_array(
                name,
                shape=layout.shape,
                dtype=layout.dtype,
                chunks=(*layout.leading.values(), *layout.chunks),
                fill_value=np.nan,
                attributes=described(name, *layout.dimensions) | linked,
            )
        zarr.consolidate_metadata(group.store, zarr_format=2)


def write_chunk(store: Location, variable: str, window: tuple[slice, ...], block: Floats) -> None:
    """Write whole chunks, each atomically. Two writers to parts of one chunk would lose data."""
    with reaching(store):
        array = zarr.open_array(**for_writing(store / variable), mode="r+", zarr_format=2)
        # Even a chunk of NaN is stored, since its file is the record that it is finished.
        array = array.with_config({"write_empty_chunks": True})
        array[(slice(None),) * (array.ndim - len(window)) + window] = block


def read_window(store: Location, names: Sequence[str], window: tuple[slice, ...]) -> Floats | None:
    """One chunk of each of these variables, or None if any is damaged, as by a power cut."""
    with suppress(InputError), reading(store):
        arrays = (zarr.open_array(**(store / n).for_zarr, mode="r", zarr_format=2) for n in names)
        selection: Any = (..., *window)
        return np.array([array[selection] for array in arrays], np.float64)
    return None


def is_sound(layout: GridLayout, store: Location) -> bool:
    """Whether all that ``create_grid`` wrote is still there."""
    with suppress(InputError), reading(store):
        group = zarr.open_group(**store.for_zarr, mode="r", zarr_format=2, use_consolidated=True)
        for name in (*group.array_keys(), ""):
            if not _attributes_of(store / name, is_group=not name):
                return False
        arrays: dict[str, Any] = dict(group.arrays())
        stored_crs = arrays[CRS_VARIABLE].attrs["crs_wkt"] if CRS_VARIABLE in arrays else None
        if stored_crs != layout.descriptions.get(CRS_VARIABLE, {}).get("crs_wkt"):
            return False
        nodes = {**layout.axes, **layout.places}
        return all(np.array_equal(arrays[k][...], x, x.dtype.kind == "f") for k, x in nodes.items())
    return False


def _attributes_of(node: Location, is_group: bool) -> Any:
    opener = partial(zarr.open_group, use_consolidated=False) if is_group else zarr.open_array
    return opener(**node.for_zarr, mode="r", zarr_format=2).attrs


def add_attributes(store: Location, **attributes: Any) -> None:
    with reaching(store):
        group = zarr.open_group(
            **for_writing(store), mode="r+", zarr_format=2, use_consolidated=False
        )
        group.attrs.update(attributes)
        zarr.consolidate_metadata(group.store, zarr_format=2)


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
        variables = [
            name for name, a in arrays.items() if a.attrs["_ARRAY_DIMENSIONS"] not in ([], [name])
        ]
        masked: Any = group.attrs.get("masked_chunks", 0)
        for name in variables:
            if arrays[name].nchunks_initialized + masked < arrays[name].nchunks:
                raise ValueError(f"chunks of {name} are missing")
        first = arrays[variables[0]]
        dimensions: Any = first.attrs["_ARRAY_DIMENSIONS"]
        sizes = dict(zip(dimensions, first.shape, strict=True))
        attributes = dict(group.attrs)
        order = str(attributes.pop("variable_order", "/".join(variables))).split("/")
        return {"variables": order, "dimensions": sizes, **attributes}
