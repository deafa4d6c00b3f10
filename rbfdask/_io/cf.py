"""Grids that follow the CF conventions, in NetCDF or zarr, read through xarray."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np
import zarr

from rbfdask._base.codecs import refuse_pickles
from rbfdask._base.crs import as_wkt
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.columns import role_of
from rbfdask._io.raster import Raster, Window, flipped

Opening = Callable[[], AbstractContextManager[Any]]
# A variable's name, and its place along the dimensions that are no axes.
Layer = tuple[str, dict[str, int]]

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}
_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
_MOST_LAYERS = 10_000


def open_netcdf_raster(file: Location, start: bytes) -> Raster | None:
    if (engine := _ENGINES.get(start[:4])) is None:
        return None
    if engine == "h5netcdf":
        _refuse_other_files(file)
    if raster := _raster_of(str(file), partial(_opened_netcdf, file, engine)):
        return raster
    raise InputError(f"{file} has no variable on a grid of 1-D coordinates. Save it as a table.")


def open_zarr_raster(store: Location) -> Raster | None:
    """None if the store is a table, or a model."""
    group = zarr.open(**store.for_zarr, mode="r")
    if isinstance(group, zarr.Array) or group.attrs.get("rbfdask_format") not in (None, "grid"):
        return None
    arrays, is_ours = dict(group.arrays()), "rbfdask_format" in group.attrs
    for name, array in arrays.items():
        refuse_pickles(array, store / name)
    has_dimensions = all(
        "_ARRAY_DIMENSIONS" in array.attrs or getattr(array.metadata, "dimension_names", None)
        for array in arrays.values()
        if array.ndim
    )
    is_table = "points" in arrays or all(array.ndim < 2 for array in arrays.values())
    if not is_ours and (is_table or not has_dimensions):
        return None
    return _raster_of(str(store), partial(_opened_zarr, store))


@contextmanager
def _opened_netcdf(file: Location, engine: str) -> Iterator[Any]:
    import xarray

    with file.open() as stream, xarray.open_dataset(stream, engine=engine, **_DECODING) as dataset:
        yield dataset


def _opened_zarr(store: Location) -> AbstractContextManager[Any]:
    import xarray

    where, options = store.for_zarr["store"], store.for_zarr.get("storage_options")
    return xarray.open_dataset(
        where, engine="zarr", consolidated=False, storage_options=options, **_DECODING
    )


def _refuse_other_files(file: Location) -> None:
    """HDF5 can link to other files, or keep an array's data in them."""
    import h5py

    with file.open() as stream, h5py.File(stream) as root:

        def leads_out(name: str, link: Any) -> bool | None:
            if isinstance(link, h5py.HardLink):
                node = root[name]
                return (
                    isinstance(node, h5py.Dataset) and bool(node.external or node.is_virtual)
                ) or None
            return isinstance(link, h5py.ExternalLink) or None

        if root.visititems_links(leads_out):
            raise InputError(f"{file} refers to other files, which are never read. Save it whole.")


def _raster_of(source: str, opening: Opening) -> Raster | None:
    with opening() as dataset:
        numeric = [v for v in dataset.data_vars.values() if v.dtype.kind in "fiu" and v.ndim]
        placed = [v for v in numeric if set(v.dims[-2:]) & set(dataset.indexes)]
        if not (placed := [v for v in placed if v.dims[-1] in dataset.indexes]):
            return None
        first, attributes = max(placed, key=lambda variable: variable.size), dataset.attrs
        # A single time or band is no axis.
        names = [
            name
            for position, name in enumerate(first.dims, start=-first.ndim)
            if name in dataset.indexes
            and (first.sizes[name] > 1 or position >= -2 or "rbfdask_format" in attributes)
        ]
        names = [name for name in names if name != "band"]
        if list(map(role_of, names[-2:])) == ["x", "y"]:
            names[-2:] = names[:-3:-1]
        axes = {name: dataset[name].values for name in names}
        order = {name: i for i, name in enumerate(str(attributes.get("variable_order")).split("/"))}
        placed.sort(key=lambda variable: order.get(variable.name, len(order)))
        layers = _layers([v for v in placed if set(names) <= set(v.dims)], names)
        stored = first.encoding.get("chunks") or first.encoding.get("chunksizes")
        chunks = dict(
            zip(first.dims, stored or (*[1] * (first.ndim - 1), first.shape[-1]), strict=True)
        )
        crs = _crs_of(dataset, first)
    descending = [name for name, nodes in axes.items() if nodes[0] > nodes[-1]]
    axes = {name: nodes[::-1] if name in descending else nodes for name, nodes in axes.items()}
    if not all(
        nodes.dtype.kind in "fiu" and (nodes[1:] > nodes[:-1]).all() for nodes in axes.values()
    ):
        raise InputError(f"The coordinates in {source} are not numbers in order. Sort them first.")
    is_cell = attributes.get("registration") == "cell" or attributes.get("node_offset") == 1
    return Raster(
        source,
        list(layers),
        axes,
        tuple(chunks[name] for name in names),
        "float32" if all(each.dtype == np.float32 for each in placed) else "float64",
        partial(_read, opening, list(layers.values()), names, descending),
        crs,
        "cell" if is_cell else "node",
        *_extent([*axes.values()][::-1], is_cell, attributes),
    )


def _layers(variables: list[Any], axes: list[str]) -> dict[str, Layer]:
    layers = {}
    for variable in variables:
        others = {name: size for name, size in variable.sizes.items() if name not in axes}
        places = list(itertools.islice(np.ndindex(*others.values()), _MOST_LAYERS))
        for number, index in enumerate(places, start=1):
            label = f"{variable.name}_{number}" if len(places) > 1 else variable.name
            layers[label] = variable.name, dict(zip(others, index, strict=True))
    return layers


def _crs_of(dataset: Any, variable: Any) -> str | None:
    mapping = variable.attrs.get("grid_mapping", "spatial_ref")
    if mapping not in dataset.variables:
        return None
    attributes = dataset[mapping].attrs
    if wkt := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
        return as_wkt(wkt)
    if "grid_mapping_name" not in attributes:
        return None
    import pyproj

    return as_wkt(pyproj.CRS.from_cf(attributes))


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


def _read(
    opening: Opening,
    layers: list[Layer],
    axes: list[str],
    descending: list[str],
    variable: int,
    window: Window,
) -> np.ndarray:
    name, place = layers[variable]
    with opening() as dataset:
        parts = {
            axis: flipped(part, dataset.sizes[axis]) if axis in descending else part
            for axis, part in zip(axes, window, strict=True)
        }
        cells = dataset[name].variable.isel(place | parts).load().transpose(*axes).values
    return np.flip(cells.astype(np.float64), tuple(map(axes.index, descending)))
