"""``Model``: a fitted interpolant."""

import math
import uuid
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.locations import PathLike, locate
from rbfdask._base.report import Report
from rbfdask._cluster.choice import runtime_for
from rbfdask._intake.arguments import as_floats, column_names
from rbfdask._library import gridding
from rbfdask._library.grid import Grid
from rbfdask._library.surface import Surface
from rbfdask._store.model_layout import ModelRecord, read_model, write_model
from rbfdask._store.runs import running
from rbfdask._summation.terms import Terms
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import describe_kernel

if TYPE_CHECKING:
    import xarray


class Model:
    """A fitted interpolant, from ``rbfdask.fit`` or ``rbfdask.load``. It never changes."""

    __module__ = "rbfdask"

    def __init__(self, record: ModelRecord, terms: Terms) -> None:
        self._record = record
        self._surface = Surface(record, terms)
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
        return self._evaluate(targets, gradient=False)

    def gradient(self, targets: Any) -> Any:
        """The gradient at ``targets``: shaped like the values there, with a last axis of d.

        Where a kernel has a cusp at a point, as ``linear`` does, that point's term counts as zero.
        """
        return self._evaluate(targets, gradient=True)

    def grid(self, grid: Grid) -> "xarray.Dataset":
        """The values on ``grid`` as a lazy dataset with dimensions (x), (y, x) or (z, y, x).

        It has a variable for each named value column, or else the one variable ``values``.
        """
        return gridding.lazy_dataset(self._record, self._as_task(), grid)

    def write_grid(
        self, grid: Grid, path: PathLike, *, overwrite: bool = False, client: Any = None
    ) -> None:
        """Write what ``grid`` gives to a zarr store, chunk by chunk, in bounded memory.

        ``path`` may be a URL. The store opens only once it is whole, and the same call again
        continues an unfinished one. ``client`` is as for ``fit``; its workers must see ``path``.
        """
        with running(path, overwrite) as run, runtime_for(client) as runtime:
            gridding.write_grid(runtime, self._surface, grid, run)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model to a zarr store that ``rbfdask.load`` reads."""
        with running(path, overwrite) as run:
            store = run.begin(None).folder / "model"
            write_model(self._record, self._surface.terms, store)
            run.publish(store)

    def _as_task(self) -> Any:
        surface = dask.delayed(self._surface, name=self._key, traverse=False)
        return dask.delayed(Surface.summarised)(surface, dask_key_name=f"summarised-{self._key}")

    def _evaluate(self, targets: Any, gradient: bool) -> Any:
        item_shape = self._record.value_shape + ((self.dimension,) if gradient else ())
        if not (dask.is_dask_collection(targets) and hasattr(targets, "rechunk")):
            array = self._with_axis(as_floats("targets", self._in_fitted_order(targets)))
            flat = self._surface.evaluate_on_threads(array.reshape(-1, self.dimension), gradient)
            return flat.reshape(array.shape[:-1] + item_shape)

        from dask.array import blockwise

        array = self._with_axis(targets)
        leading = tuple(range(array.ndim - 1))
        new_axes = dict(enumerate(item_shape, start=array.ndim))
        return blockwise(
            *(_evaluate_block, (*leading, *new_axes)),
            *(array, (*leading, array.ndim - 1), self._as_task(), None),
            new_axes=new_axes,
            concatenate=True,
            meta=np.empty((0,) * (len(leading) + len(item_shape))),
            gradient=gradient,
            item_shape=item_shape,
        )

    def _in_fitted_order(self, targets: Any) -> Any:
        """A data frame with the columns that the model was fitted to is read by name."""
        fitted, given = self._record.coordinate_names, column_names(targets)
        by_name = fitted and given and hasattr(targets, "columns") and set(fitted) <= set(given)
        return targets[list(fitted or ())] if by_name else targets

    def _with_axis(self, targets: Any) -> Any:
        if self.dimension == 1 and targets.ndim < 2:
            return targets[..., None]
        if targets.shape[-1:] != (self.dimension,):
            raise InputError(
                f"The model is {self.dimension}-D, so targets must have the shape "
                f"(m, {self.dimension}), not {targets.shape}."
            )
        return targets


def _evaluate_block(
    block: Any, surface: Surface, gradient: bool, item_shape: tuple[int, ...]
) -> Floats:
    flat = as_floats("targets", block).reshape(math.prod(block.shape[:-1]), block.shape[-1])
    return surface.evaluate(flat, gradient).reshape(block.shape[:-1] + item_shape)


def load(path: PathLike) -> Model:
    """Read a model that ``Model.save`` or ``rbfdask fit`` wrote. No code in it is run.

    ``path`` may be a URL. A large model is read as it is needed, so its store must stay.
    Raises ``InputError`` if it is truncated, unfinished, or in a newer format.
    """
    return Model(*read_model(locate(path)))
