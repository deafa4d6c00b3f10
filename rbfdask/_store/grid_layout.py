"""A grid in zarr, as xarray reads it. docs/formats.md describes the layout."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import RBFDaskError
from rbfdask._base.paths import PathLike
from rbfdask._store.formats import GRID, format_attributes, open_store, reading
from rbfdask._store.outputs import staged_output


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


@contextmanager
def new_grid(layout: GridLayout, path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A store for ``write_chunk`` to fill. It appears at ``path`` once the block has succeeded."""
    with staged_output(path, overwrite) as staged:
        # Format 2 is the one whose consolidated metadata is standard. Without that, xarray warns.
        attributes = format_attributes(GRID) | layout.attributes
        group = zarr.create_group(staged, zarr_format=2, attributes=attributes)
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
        yield staged
        zarr.consolidate_metadata(staged, zarr_format=2)


def write_chunk(store: Path, variable: str, window: tuple[slice, ...], block: Floats) -> None:
    """Write one whole chunk. Two writers to one chunk would lose data."""
    if not (store / variable).is_dir():
        raise RBFDaskError(
            f"A worker cannot see {store.parent.parent}. "
            "Write the grid to a folder that all the workers share."
        )
    array = zarr.open_array(store / variable, mode="r+", zarr_format=2)
    array[(slice(None),) * (array.ndim - len(window)) + window] = block


def describe_grid(path: PathLike) -> dict[str, Any]:
    group = open_store(path, GRID)
    with reading(path):
        arrays = dict(sorted(group.arrays()))
        variables = [name for name, a in arrays.items() if a.attrs["_ARRAY_DIMENSIONS"] != [name]]
        for name in variables:
            if arrays[name].nchunks_initialized < arrays[name].nchunks:
                raise ValueError(f"chunks of {name} are missing")
        first = arrays[variables[0]]
        dimensions: Any = first.attrs["_ARRAY_DIMENSIONS"]
        sizes = dict(zip(dimensions, first.shape, strict=True))
        return {"variables": variables, "dimensions": sizes, **group.attrs}
