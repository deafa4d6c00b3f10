"""Writing a grid as NetCDF-4."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from rbfdask._base.events import Progress, Stage, emit
from rbfdask._base.locations import Location
from rbfdask._io.raster import cut_into_windows


class _DeferringFile(io.FileIO):
    """A file that keeps a failure to write until ``check`` or its end, and ignores later writes.

    HDF5 cannot close a file once a write has failed, and then crashes the process.
    """

    _failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        with self._deferring():
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        return memoryview(content).nbytes

    def truncate(self, size: int | None = None) -> int:
        with self._deferring():
            return super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def __exit__(self, *_: object) -> None:
        self.close()
        self.check()

    @contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or OSError(error.errno, error.strerror)


def write_netcdf(store: Location, path: Path) -> None:
    """Copy one of our grids from zarr, with its attributes, a chunk at a time."""
    import h5netcdf
    import h5py

    group = zarr.open_group(**store.for_zarr, mode="r")
    arrays: dict[str, Any] = dict(sorted(group.arrays(), key=lambda item: (item[1].ndim, item[0])))
    gridded = [n for n, a in arrays.items() if a.attrs["_ARRAY_DIMENSIONS"] not in ([], [n])]
    with _DeferringFile(path, "w+") as stream, h5netcdf.File(stream, "w") as file:
        is_cell = group.attrs["registration"] == "cell"
        file.attrs.update(_plain({**group.attrs, "node_offset": np.int32(is_cell)}))
        for name, array in arrays.items():
            attributes = dict(array.attrs)
            dimensions = attributes.pop("_ARRAY_DIMENSIONS")
            # GDAL 3.12 turns a NetCDF's rows north first, but would not turn this with them.
            attributes.pop("GeoTransform", None)
            for dimension, size in zip(dimensions, array.shape, strict=True):
                if dimension not in file.dimensions:
                    file.dimensions[dimension] = size
            if name not in gridded:
                cells = array[...]
                if cells.dtype.kind == "U":
                    cells = cells.astype(object).astype(h5py.string_dtype())
                variable = file.create_variable(name, tuple(dimensions), cells.dtype, cells)
            else:
                share = range(gridded.index(name), len(gridded))
                variable = _copied(file, stream, name, tuple(dimensions), array, attributes, share)
            variable.attrs.update(_plain(attributes))


def _copied(
    file: Any,
    stream: _DeferringFile,
    name: str,
    dimensions: tuple[str, ...],
    array: Any,
    attributes: dict[str, Any],
    share: range,
) -> Any:
    """``share`` runs from this variable's number to the count of all."""
    packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    variable = file.create_variable(
        name, dimensions, array.dtype, fillvalue=np.nan, chunks=array.chunks, **packing
    )
    least = greatest = np.nan
    windows = list(cut_into_windows(array.shape, array.chunks))
    for done, window in enumerate(windows):
        emit(Progress(Stage.EXPORTING, share.start + done / len(windows), share.stop))
        if not np.isnan(block := array[window]).all():
            variable[window] = block
            stream.check()
            least, greatest = np.fmin(least, np.nanmin(block)), np.fmax(greatest, np.nanmax(block))
    attributes["actual_range"] = np.array([least, greatest], array.dtype)  # GMT relies on it
    return variable


def _plain(attributes: dict[str, Any]) -> dict[str, Any]:
    """Store text as characters, which every reader knows, and not as NetCDF-4's strings."""
    return {
        key: np.bytes_(value.encode()) if isinstance(value, str) and value.isascii() else value
        for key, value in attributes.items()
    }
