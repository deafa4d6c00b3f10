"""Telling an object that stands in a file's place from a path."""

import os
import sys
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, existing


class InMemory:
    """A user's object, with the name that messages give it.

    It reaches a worker as its name alone, since each piece carries its own rows.
    """

    def __init__(self, name: str, data: Any = None) -> None:
        self.name, self.data = name, data

    def __str__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return InMemory, (self.name,)


Input = Location | InMemory


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike | Location)


def name_of(given: object) -> str:
    """Name a path or an object for a message, as in "the DataFrame"."""
    if is_path(given) or isinstance(given, InMemory):
        return str(given)
    return "the array" if isinstance(given, np.ndarray) else f"the {type(given).__name__}"


def as_input(given: object) -> Input:
    """Return a file that exists, or an object that can be read as a table or a raster."""
    if isinstance(given, InMemory):
        return given
    if is_path(given):
        return existing(given)
    if not (is_frame(given) or is_xarray(given) or isinstance(given, np.ndarray)):
        raise InputError(
            f"An object of the type {type(given).__name__} cannot be read. Give a path or a URL, a "
            "DataFrame, a GeoDataFrame, an xarray Dataset or DataArray, or a NumPy array."
        )
    return InMemory(name_of(given), given)


def is_frame(given: object) -> bool:
    """Tell a frame or a series of pandas, geopandas or Dask."""
    kinds = "DataFrame", "Series"
    return _is_one_of(given, "pandas", kinds) or _is_one_of(given, "dask.dataframe", kinds)


def is_xarray(given: object) -> bool:
    return _is_one_of(given, "xarray", ("Dataset", "DataArray"))


def _is_one_of(given: object, module: str, classes: tuple[str, ...]) -> bool:
    # These libraries are slow to import, and whoever holds such an object has imported its own.
    return isinstance(given, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))
