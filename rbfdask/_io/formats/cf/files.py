"""Opening NetCDF and zarr through xarray, so that a window costs no more than its own cells."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import zarr

from rbfdask._base.codecs import refuse_pickles
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._base.web import WebUrl, local_copy

# Any process can call it, for an xarray dataset.
Opening = Callable[[], AbstractContextManager[Any]]

_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}


def opening_of(file: Location) -> Opening | None:
    """None unless it is NetCDF, or a store in zarr whose arrays have named dimensions."""
    if not file.is_file():
        return partial(_opened_zarr, file) if file.is_zarr() and _has_dimensions(file) else None
    start = file.read_bytes(0, 4)
    if start == b"\x89HDF":
        _refuse_other_files(file)
        return partial(_opened_hdf5, file)
    if start == b"CDF\x05":
        raise InputError(f"{file} is in NetCDF's CDF-5 form. Convert it with nccopy -k nc4.")
    return partial(_opened_classic, file) if start in (b"CDF\x01", b"CDF\x02") else None


def _has_dimensions(store: Location) -> bool:
    group = zarr.open(**store.for_zarr, mode="r")
    if isinstance(group, zarr.Array) or group.attrs.get("rbfdask_format") not in (None, "grid"):
        return False
    if isinstance(store, WebUrl) and not (_is_consolidated(store) or store.children()):
        raise InputError(f"The server does not list {store}. Consolidate its metadata, or copy it.")
    arrays = dict(group.arrays())
    for name, array in arrays.items():
        refuse_pickles(array, store / name)
    if "rbfdask_format" in group.attrs:
        return True
    return (
        "points" not in arrays
        and (any(array.ndim > 1 for array in arrays.values()) or "featureType" in group.attrs)
        and all(
            "_ARRAY_DIMENSIONS" in array.attrs or getattr(array.metadata, "dimension_names", None)
            for array in arrays.values()
            if array.ndim
        )
    )


@contextmanager
def _opened_hdf5(file: Location) -> Iterator[Any]:
    import xarray

    with file.open() as stream, xarray.open_dataset(stream, engine="h5netcdf", **_DECODING) as root:
        if any(variable.ndim for variable in root.data_vars.values()):
            yield root
            return
    with file.open() as stream:
        groups = xarray.open_groups(stream, engine="h5netcdf", **_DECODING)
        try:
            yield _joined(list(groups.values()))
        finally:
            for group in groups.values():
                group.close()


def _joined(groups: list[Any]) -> Any:
    """Satellites' products keep their places and their measurements in separate groups."""
    import xarray

    variables: dict[str, Any] = {}
    sizes: dict[str, int] = {}
    for group in groups:
        for name, variable in group.variables.items():
            if all(sizes.setdefault(axis, size) == size for axis, size in variable.sizes.items()):
                variables.setdefault(name, variable)
    return xarray.Dataset(variables, attrs=groups[0].attrs)


def _opened_classic(file: Location) -> AbstractContextManager[Any]:
    """SciPy maps a file that it is given by name, but reads the whole of a stream."""
    import xarray

    return xarray.open_dataset(local_copy(file).address, engine="scipy", mmap=True, **_DECODING)


def _opened_zarr(store: Location) -> AbstractContextManager[Any]:
    import xarray

    where, options = store.for_zarr["store"], store.for_zarr.get("storage_options")
    # A server need list nothing, and then only consolidated metadata name the arrays.
    is_listed = store.is_listed or not _is_consolidated(store)
    return xarray.open_dataset(
        where, engine="zarr", consolidated=not is_listed, storage_options=options, **_DECODING
    )


def _is_consolidated(store: Location) -> bool:
    return zarr.open_group(**store.for_zarr, mode="r").metadata.consolidated_metadata is not None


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
