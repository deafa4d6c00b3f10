"""An xarray object in memory, put in the form in which a NetCDF file is opened."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from rbfdask._base.errors import ignoring

# With decode_coords="all", which rioxarray uses, xarray moves these from attrs to the encoding.
_LINKS = ("grid_mapping", "bounds")


class HeldDataset:
    """The ``Opening`` of a dataset that the user holds. It may be lazy."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __call__(self) -> AbstractContextManager[Any]:
        return nullcontext(self.dataset)

    @classmethod
    def of(cls, given: Any) -> "HeldDataset":
        """Unpack its cells and turn its times into numbers, however it was opened or made."""
        import xarray

        if isinstance(given, xarray.DataArray):
            is_named = given.name is not None and given.name not in given.coords
            given = given.to_dataset(name=given.name if is_named else "values")
        stacked = [name for name in given.dims if name in given.indexes]
        given = given.reset_index([name for name in stacked if given.indexes[name].nlevels > 1])
        graph = given.__dask_graph__() or {}
        if any(type(task).__name__ == "Future" for task in graph.values()):
            # Only their own scheduler can fetch persisted chunks, so a task could not.
            given = given.compute()
        variables = {str(name): _as_stored(v, given) for name, v in given.variables.items()}
        dataset = xarray.Dataset(variables, attrs=given.attrs)
        dataset = dataset.set_coords([str(name) for name in given.coords])
        return cls(xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False))

    @classmethod
    def cut_from(cls, dataset: Any, names: list[str], window: dict[str, slice]) -> "HeldDataset":
        """Keep these variables within a window, so that a worker is sent nothing else."""
        import dask
        import xarray

        cut = {name: dataset[name].variable.isel(window, missing_dims="ignore") for name in names}
        # A slice of Dask's keeps the tasks of the whole array until it is optimised.
        cut = {name: dask.optimize(v)[0] if v.chunks else v for name, v in cut.items()}
        return cls(xarray.Dataset(cut))


def loaded(variable: Any) -> Any:
    """Read a variable's cells in this thread. A task that waited for other tasks could deadlock."""
    return variable.to_base_variable().load(scheduler="synchronous")


def _as_stored(given: Any, dataset: Any) -> Any:
    variable = given.to_base_variable()
    if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind in "MmO":
        variable = _with_times_as_numbers(variable)
    encoding = {key: own for key, own in variable.encoding.items() if key not in variable.attrs}
    links = {key: encoding.pop(key) for key in _LINKS if key in encoding}
    # The chunks of the file that it came from no longer hold after most selections.
    stored: list[Any] = [encoding.pop(key, None) or () for key in ("chunks", "chunksizes")]
    sides = [*map(max, variable.chunks or ())] or max(stored, key=len)
    if len(sides) == variable.ndim:
        encoding["chunks"] = tuple(sides)
    if "coordinates" not in {*encoding, *variable.attrs}:
        own = (n for n, c in dataset.coords.items() if set(c.dims) <= set(variable.dims))
        encoding["coordinates"] = " ".join(str(n) for n in own if n not in dataset.dims)
    variable.attrs, variable.encoding = variable.attrs | links, encoding
    return variable


def _with_times_as_numbers(variable: Any) -> Any:
    """Encode times and durations as CF does, in any unit that their file had."""
    import pandas
    import xarray

    cells = np.asarray(variable.data)
    if pandas.api.types.infer_dtype(cells.ravel()) in ("datetime", "date"):
        cells = pandas.to_datetime(cells.ravel(), utc=True).tz_localize(None).to_numpy()
        cells = cells.reshape(variable.shape)
    is_missing = pandas.isna(cells)
    kept = {key: own for key, own in variable.encoding.items() if key in ("units", "calendar")}
    described = {
        key: own for key, own in variable.attrs.items() if key not in ("units", "calendar")
    }
    coder = (
        xarray.coders.CFTimedeltaCoder if cells.dtype.kind == "m" else xarray.coders.CFDatetimeCoder
    )
    with ignoring(Warning):  # xarray tells of a unit that it has to refine
        encoded = coder().encode(xarray.Variable(variable.dims, cells, described, kept))
    if encoded.dtype.kind not in "fiub":
        return xarray.Variable(variable.dims, np.where(is_missing, "", cells), variable.attrs)
    numbers = np.where(is_missing, np.nan, encoded.values) if np.any(is_missing) else encoded.values
    encoded.attrs.pop("dtype", None)
    return xarray.Variable(variable.dims, numbers, encoded.attrs)
