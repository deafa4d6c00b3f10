"""``Model``: a fitted interpolant."""

import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import finite_number
from rbfdask._base.crs import crs_of
from rbfdask._base.errors import InputError
from rbfdask._base.locations import PathLike, locate
from rbfdask._base.report import Report
from rbfdask._geometry.centres import Centres
from rbfdask._io.arrays import as_floats, column_names, with_axis
from rbfdask._io.columns import geographic_order
from rbfdask._io.exports import EXPORTED
from rbfdask._model import integrals
from rbfdask._model.grid import writing
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.grid.request import GridRequest, check_dtype
from rbfdask._model.layers import check_layers, quantities_of
from rbfdask._model.quantities import NEEDS, quantity_at
from rbfdask._model.surface import Surface
from rbfdask._runtime.choice import runtime_for
from rbfdask._store.model_layout import ModelRecord, read_model, write_model
from rbfdask._store.runs import running
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import describe_kernel

if TYPE_CHECKING:
    import pyproj
    import xarray


class Model:
    """A fitted interpolant, from ``rbfdask.fit`` or ``rbfdask.load``. It never changes."""

    __module__ = "rbfdask"

    def __init__(self, record: ModelRecord, centres: Centres) -> None:
        self._record = record
        self._surface = Surface(record, centres)
        self._key = f"surface-{uuid.uuid4().hex}"

    @property
    def kernel(self) -> Kernel:
        """The kernel, with the scale that was used."""
        return self._record.kernel

    @property
    def degree(self) -> int:
        """The degree of the polynomial, -1 for none."""
        return self._record.degree

    @property
    def dimension(self) -> int:
        return len(self._record.bounds)

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        """The least and the greatest coordinate of the points along each axis."""
        return self._record.bounds

    @property
    def crs(self) -> "pyproj.CRS | None":
        return crs_of(self._record.crs) if self._record.crs else None

    @property
    def geographic(self) -> bool:
        return self._record.frame.is_spherical

    @property
    def report(self) -> Report:
        return self._record.report

    def __repr__(self) -> str:
        return (
            f"<rbfdask.Model: {self.report.points_used:,} points in {self.dimension}-D, "
            f"{describe_kernel(self.kernel)}, degree {self.degree}, "
            f"residual {self.report.residual:.1e}>"
        )

    def __call__(self, targets: Any) -> Any:
        """The values at ``targets``.

        Targets of shape (m, d), or any (..., d), give (m,) followed by the shape of one value.
        A Dask array gives a lazy Dask array. A NaN or masked target gives NaN.
        """
        return self._evaluate(targets, "value", self._record.value_shape)

    def gradient(self, targets: Any) -> Any:
        """The gradient at ``targets``: shaped like the values there, with a last axis of d.

        Where a kernel has a cusp at a point, as ``linear`` does, that point's term counts as zero.
        """
        return self._evaluate(targets, "gradient", (*self._record.value_shape, self.dimension))

    def hessian(self, targets: Any) -> Any:
        """The second derivatives at ``targets``: shaped like the values, with two last axes of d.

        They are NaN at the points themselves if the kernel has none there, as with
        ``thin_plate_spline`` and ``linear``.
        """
        return self._evaluate(targets, "hessian", self._record.value_shape + (self.dimension,) * 2)

    def laplacian(self, targets: Any) -> Any:
        """The trace of ``hessian``. On the sphere it is the surface's own, per square metre."""
        return self._evaluate(targets, "laplacian", self._record.value_shape)

    def power(self, targets: Any) -> Any:
        """The power function P, one number for each target.

        For any f in the kernel's native space with these values, ``|f - model| <= P * norm(f)``.
        P is exact up to 2,048 points, and beyond that a rigorous upper bound from local stencils.
        """
        return self._evaluate(targets, "power", ())

    def std(self, targets: Any, smoothing: float = 0.0) -> Any:
        """The standard deviation of the true surface about the model, in the values' units.

        This is ``power`` times each column's own factor, estimated from its values by maximum
        likelihood. For that of a new measurement, noise included, give its ``smoothing``, such as
        ``report.smoothing``.
        """
        if finite_number("smoothing", smoothing) < 0:
            raise InputError(f"smoothing must not be negative, as {smoothing!r} is.")
        return self._evaluate(targets, "std", self._record.value_shape, float(smoothing))

    def native_norm(self) -> Any:
        """The root of ``alpha' A alpha``, shaped like one value.

        Without smoothing, no function through the values has a smaller norm.
        """
        return integrals.native_norms(self._surface).reshape(self._record.value_shape)[()]

    def integral(self) -> Any:
        """The integral over all of space, shaped like one value.

        It needs a kernel that decays fast enough, and ``degree=-1``.
        """
        return self.fourier(np.zeros((1, self.dimension)))[0].real

    def fourier(self, frequencies: Any) -> Any:
        """The integral of ``model(x) * exp(-2 pi i frequency . x)`` over all of space.

        ``frequencies`` are in cycles per unit, and shaped like targets. It needs a kernel that
        decays, and ``degree=-1``. The work is the points times the frequencies.
        """
        array = with_axis(as_floats("frequencies", frequencies), self.dimension, "frequencies")
        flat = integrals.transform(self._surface, array.reshape(-1, self.dimension))
        return flat.reshape(array.shape[:-1] + self._record.value_shape)

    def grid(
        self,
        grid: Grid,
        layers: Sequence[str] = (),
        *,
        mask: Mask | None = None,
        dtype: Any = "float64",
    ) -> "xarray.Dataset":
        """The values on ``grid`` as a lazy dataset with dimensions (x), (y, x) or (z, y, x).

        It has a variable for each named value column, or else the one variable ``values``.
        ``layers`` add to each: slope, laplacian, std, gradient, hessian or power. What a ``mask``
        leaves out is NaN. ``dtype`` is float64 or float32.
        """
        request = GridRequest(grid, check_layers(layers), check_dtype(dtype), mask)
        task = self._as_task(quantities_of(request.layers))
        return writing.lazy_dataset(self._surface, task, request)

    def write_grid(
        self,
        grid: Grid,
        path: PathLike,
        *,
        layers: Sequence[str] = (),
        mask: Mask | None = None,
        dtype: Any = "float64",
        overwrite: bool = False,
        client: Any = None,
    ) -> None:
        """Write what ``grid`` gives, chunk by chunk, in bounded memory.

        The suffix .tif gives GeoTIFF, .nc NetCDF, .csv and .parquet a table, and any other zarr.
        ``path`` may be a URL. The output opens only once it is whole, and the same call again
        continues an unfinished one. ``client`` is as for ``fit``; its workers must see ``path``.
        """
        suffix = suffix if (suffix := locate(path).suffix) in EXPORTED else None
        request = GridRequest(grid, check_layers(layers), check_dtype(dtype), mask, suffix)
        with running(path, overwrite, is_store=not suffix) as run, runtime_for(client) as runtime:
            writing.write_grid(runtime, self._surface, request, run)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model to a zarr store that ``rbfdask.load`` reads."""
        with running(path, overwrite) as run:
            store = run.begin(None).folder / "model"
            write_model(self._record, self._surface.centres, store)
            run.publish(store, self.report)

    def _as_task(self, quantities: tuple[str, ...]) -> Any:
        self._surface.check(quantities)
        surface = dask.delayed(self._surface, name=self._key, traverse=False)
        name = "-".join(["prepared", *quantities, self._key])
        return dask.delayed(partial(Surface.prepared, quantities=quantities))(
            surface, dask_key_name=name
        )

    def _evaluate(
        self, targets: Any, name: str, item_shape: tuple[int, ...], smoothing: float = 0.0
    ) -> Any:
        evaluate, quantity = partial(quantity_at, name, smoothing), NEEDS[name]
        if not (dask.is_dask_collection(targets) and hasattr(targets, "rechunk")):
            array = with_axis(as_floats("targets", self._in_fitted_order(targets)), self.dimension)
            flat = self._surface.on_threads(evaluate, array.reshape(-1, self.dimension), quantity)
            return flat.reshape(array.shape[:-1] + item_shape)

        from dask.array import blockwise

        array = with_axis(targets, self.dimension)
        leading = tuple(range(array.ndim - 1))
        new_axes = dict(enumerate(item_shape, start=array.ndim))
        return blockwise(
            *(partial(_evaluate_block, evaluate, item_shape), (*leading, *new_axes)),
            *(array, (*leading, array.ndim - 1), self._as_task((quantity,)), None),
            new_axes=new_axes,
            concatenate=True,
            meta=np.empty((0,) * (len(leading) + len(item_shape))),
        )

    def _in_fitted_order(self, targets: Any) -> Any:
        """A data frame with the columns that the model was fitted to is read by name."""
        fitted, given = self._record.coordinate_names, column_names(targets)
        by_name = fitted and given and hasattr(targets, "columns") and set(fitted) <= set(given)
        if not by_name and self.geographic and geographic_order(given) == [1, 0]:
            return targets[list(given or ())[::-1]]
        return targets[list(fitted or ())] if by_name else targets


def _evaluate_block(
    evaluate: Callable[[Surface, Floats], Floats],
    item_shape: tuple[int, ...],
    block: Any,
    surface: Surface,
) -> Floats:
    flat = as_floats("targets", block).reshape(math.prod(block.shape[:-1]), block.shape[-1])
    return evaluate(surface, flat).reshape(block.shape[:-1] + item_shape)


def load(path: PathLike) -> Model:
    """Read a model that ``Model.save`` or ``rbfdask fit`` wrote. No code in it is run.

    ``path`` may be a URL. A large model is read as it is needed, so its store must stay.
    Raises ``InputError`` if it is truncated, unfinished, or in a newer format.
    """
    return Model(*read_model(locate(path)))
