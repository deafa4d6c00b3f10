"""``Model``: a fitted interpolant."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.checks import check_level, finite_number, one_of, whole_number
from rbfdask._base.crs import crs_of
from rbfdask._base.errors import InputError
from rbfdask._base.locations import PathLike, locate
from rbfdask._base.names import variable_names
from rbfdask._base.options import checked, pick
from rbfdask._base.report import Report
from rbfdask._base.transforms import Classes
from rbfdask._base.units import check_length
from rbfdask._geometry.centres import Centres, read_run, runs_of
from rbfdask._io.arrays import as_floats, with_axis
from rbfdask._model import integrals
from rbfdask._model.grid import writing
from rbfdask._model.grid.covariates import covariates_on, for_regions
from rbfdask._model.grid.lazy import lazy_dataset
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.grid.options import LayerOptions
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.isosurface.closing import OUTSIDE, Side
from rbfdask._model.isosurface.extraction import Overview
from rbfdask._model.isosurface.result import Isosurface
from rbfdask._model.layers import check_layers, quantities_of, with_layer_names
from rbfdask._model.profiles import along_profile, profile_layers, station_names, stations_along
from rbfdask._model.simulation.errors import with_realisations
from rbfdask._model.storing import staged_copy
from rbfdask._model.summary import model_as_html
from rbfdask._model.surface import VALUE, Surface, refuse_with_transform
from rbfdask._model.targets import as_targets, evaluate_table, with_groups
from rbfdask._model.totals.adding import Adding
from rbfdask._model.totals.options import PartOptions
from rbfdask._model.totals.regions import box_in, polygon_regions, united
from rbfdask._model.totals.result import Total, as_rows
from rbfdask._runtime.choice import runtime_for
from rbfdask._solvers.spline.pieces import kernel_coefficients
from rbfdask._store.model_layout import as_state, from_state, read_model
from rbfdask._store.model_record import ModelRecord
from rbfdask._store.runs import running
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import describe_kernel

if TYPE_CHECKING:
    import pandas
    import pyproj
    import xarray

_OWN_ATTRIBUTES = ("_record", "_surface", "_key")


class Model:
    """A fitted interpolant, from ``rbfdask.fit`` or ``rbfdask.load``. It never changes.

    Examples
    --------
    >>> import rbfdask
    >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
    >>> model.dimension, model.degree, model.bounds
    (2, 1, ((0.0, 2.0), (0.0, 2.0)))
    >>> model.centres.shape, model.coefficients.shape
    ((4, 2), (4,))
    """

    __module__ = "rbfdask"

    def __init__(self, record: ModelRecord, centres: Centres) -> None:
        self._record = record
        self._surface = Surface(record, centres)
        self._key = _new_key()

    def __getstate__(self) -> dict[str, Any]:
        added = {name: value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES}
        return as_state(self._record, self._surface.centres) | {"added": added}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "rbfdask_format" not in state:  # see ``_released_pickles``
            added = {name: value for name, value in state.items() if name not in _OWN_ATTRIBUTES}
            state = as_state(*state["_surface"]) | {"added": added}
        Model.__init__(self, *from_state(state))
        vars(self).update(state["added"])

    @property
    def centres(self) -> Floats:
        """The distinct points x_j of the kernel sum, as a read-only (n, d) array.

        They are the fitted points to within rounding, in an order of the model's own. A large
        stored model reads them all.
        """
        centres = self._surface.centres
        parts = [self._surface.places(read_run(centres, run).points) for run in runs_of(centres)]
        return _read_only(np.concatenate(parts))

    @property
    def coefficients(self) -> Floats:
        """The coefficient alpha_j of each of the ``centres``, as a read-only (n, ...) array.

        The model less ``sum_j alpha_j kernel(|x - x_j|)`` is a polynomial. The distances are those
        of the fit: after any anisotropy, and chords on the sphere. With ``log``, the sum is the
        logarithm. A model with faults, breaklines or gradients is no such sum, and has none.
        """
        record, centres = self._record, self._surface.centres
        if record.frame.lift or record.has_gradients or record.has_vectors:
            raise InputError(
                "A model with lines, gradients or vectors is not a plain sum of kernels. "
                "Evaluate it, or read its store as the manual describes."
            )
        whole = read_run(centres, range(centres.count))
        in_frame = kernel_coefficients(whole) if record.is_piecewise else whole.coefficients
        alpha = in_frame / record.kernel._amplitude(record.frame.unit)
        return _read_only(alpha.reshape(centres.count, *record.value_shape))

    @property
    def outliers(self) -> Integers:
        """The input's rows that ``robust`` left out as blunders, counted from 0."""
        table = self._record.outliers
        return np.empty(0, dtype=np.int64) if table is None else table[:, 0].astype(np.int64)

    @property
    def offsets(self) -> dict[Any, Any]:
        """Each group's offset by its label, shaped like one value. It is empty without groups."""
        return {each["group"]: np.array(each["offset"])[()] for each in self.report.offsets or ()}

    @property
    def offset_errors(self) -> dict[Any, Any]:
        """The standard deviation of each of the ``offsets``."""
        return {each["group"]: np.array(each["std"])[()] for each in self.report.offsets or ()}

    @property
    def classes(self) -> dict[float, str] | None:
        """For a model of named classes, the name of each code that it gives."""
        transform = self._record.transform
        if not (isinstance(transform, Classes) and transform.names):
            return None
        return dict(zip(transform.codes, transform.names, strict=True))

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
        """The number of coordinates that a point has."""
        return len(self._record.bounds)

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        """The least and the greatest coordinate of the points along each axis."""
        return self._record.bounds

    @property
    def crs(self) -> "pyproj.CRS | None":
        """The CRS of the points, if they have one."""
        return crs_of(self._record.crs) if self._record.crs else None

    @property
    def geographic(self) -> bool:
        """Whether the points are longitude and latitude, fitted on the sphere."""
        return self._record.frame.is_spherical

    @property
    def report(self) -> Report:
        """The counts and figures of the fit."""
        return self._record.report

    def __repr__(self) -> str:
        return (
            f"<rbfdask.Model: {self.report.points_used:,} points in {self.dimension}-D, "
            f"{describe_kernel(self.kernel)}, degree {self.degree}, "
            f"residual {self.report.residual:.1e}>"
        )

    def _repr_html_(self) -> str:
        return model_as_html(self._record)

    def __call__(self, targets: Any, *, covariates: Any = None, groups: Any = None) -> Any:
        """Evaluate the model.

        Parameters
        ----------
        targets : (..., d) array
            NumPy, pandas or Dask. A Dask array gives a lazy result, and a NaN or masked target NaN.
        covariates : (...) or (..., k) array, optional
            Their values at the targets, if the model has any.
        groups : (...) array of labels, or one label, optional
            The offsets of those that the model knows are added.

        Returns
        -------
        array
            Of the targets' leading shape, followed by the shape of one value.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
        >>> model([[1, 1], [1.5, 0.5]]).round(6)
        array([3. , 3.5])
        """
        return self._evaluate(targets, "value", self._record.given_shape, covariates, groups)

    def gradient(self, targets: Any) -> Any:
        """Evaluate the gradient.

        Where a kernel has a cusp at a point, as ``linear`` does, that point's term counts as zero.

        Parameters
        ----------
        targets : (..., d) array
            NumPy, pandas or Dask. A Dask array gives a lazy result, and a NaN or masked target NaN.

        Returns
        -------
        array
            Shaped like the values at the targets, with a last axis of d.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
        >>> model.gradient([[1, 1]]).round(6)
        array([[2., 1.]])
        """
        return self._evaluate(targets, "gradient", (*self._record.value_shape, self.dimension))

    def hessian(self, targets: Any) -> Any:
        """Evaluate the second derivatives.

        They are NaN at the points themselves if the kernel has none there, as with
        ``thin_plate_spline`` and ``linear``.

        Parameters
        ----------
        targets : (..., d) array
            NumPy, pandas or Dask. A Dask array gives a lazy result, and a NaN or masked target NaN.

        Returns
        -------
        array
            Shaped like the values at the targets, with two last axes of d.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([0, 1, 2], [0, 1, 0])
        >>> model.hessian([0.5]).round(6)
        array([[[-1.5]]])
        """
        return self._evaluate(targets, "hessian", self._record.value_shape + (self.dimension,) * 2)

    def laplacian(self, targets: Any) -> Any:
        """Evaluate the trace of ``hessian``; on the sphere, the surface's own, per square metre.

        Parameters
        ----------
        targets : (..., d) array
            NumPy, pandas or Dask. A Dask array gives a lazy result, and a NaN or masked target NaN.

        Returns
        -------
        array
            Shaped like the values at the targets.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([0, 1, 2], [0, 1, 0])
        >>> model.laplacian([0.5]).round(6)
        array([-1.5])
        """
        return self._evaluate(targets, "laplacian", self._record.value_shape)

    def power(self, targets: Any) -> Any:
        """Evaluate the power function P, whose square is the kriging variance of the kernel.

        For any f in the kernel's native space with these values, ``|f - model| <= P * norm(f)``.
        P is exact up to 2,048 points, and beyond that a rigorous upper bound from local stencils.

        Parameters
        ----------
        targets : (..., d) array
            NumPy, pandas or Dask. A Dask array gives a lazy result, and a NaN or masked target NaN.

        Returns
        -------
        array
            One number for each target.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([0, 1, 2], [0, 1, 0])
        >>> model.power([0.5, 1]).round(3)
        array([0.424, 0.   ])
        """
        return self._evaluate(targets, "power", ())

    def std(self, targets: Any, smoothing: float = 0.0, *, covariates: Any = None) -> Any:
        """Evaluate the standard deviation of the true surface about the model.

        This is ``power`` times each column's own factor, estimated from its values by restricted
        maximum likelihood. A local variance makes that factor follow the roughness nearby.

        Parameters
        ----------
        targets : (..., d) array
            NumPy, pandas or Dask. A Dask array gives a lazy result, and a NaN or masked target NaN.
        smoothing : float
            The noise of a new measurement, such as ``report.smoothing``, to include it.
        covariates : (...) or (..., k) array, optional
            Their values at the targets. Without them, the error in their slopes is left out.

        Returns
        -------
        array
            Shaped like the values at the targets, and in their units.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([0, 1, 2], [0, 1, 0])
        >>> model.std([0.5, 1]).round(3)
        array([0.3, 0. ])
        """
        if finite_number("smoothing", smoothing) < 0:
            raise InputError(f"``smoothing`` must not be negative, as {smoothing!r} is.")
        shape = self._record.given_shape
        return self._evaluate(targets, "std", shape, covariates, smoothing=float(smoothing))

    def interval(
        self, targets: Any, level: float = 0.95, *, covariates: Any = None, groups: Any = None
    ) -> tuple[Any, Any]:
        """Evaluate the interval in which a new measurement should fall, noise included.

        With a local variance it follows the roughness nearby, and the spread of the errors that
        were seen across gaps. Otherwise it takes the values for one Gaussian field.

        Parameters
        ----------
        targets : (..., d) array
            NumPy, pandas or Dask.
        level : float
            The share of measurements that it should hold.
        covariates : (...) or (..., k) array, optional
            Their values at the targets, if the model has any.
        groups : (...) array of labels, or one label, optional
            The measurement is then one of that group, and no levelled one. A label that the
            model does not know widens the interval by its unknown offset.

        Returns
        -------
        low, high : arrays
            Each shaped like the values at the targets.

        Examples
        --------
        >>> import numpy as np
        >>> import rbfdask
        >>> x = np.linspace(0, 6, 200)
        >>> noisy = np.sin(x) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> low, high = rbfdask.fit(x, noisy, "auto").interval([np.pi / 2])
        >>> bool(0.6 < low[0] < 1 < high[0] < 1.4)
        True
        """
        shape = (*self._record.value_shape, 2)
        ends = self._evaluate(
            targets, "interval", shape, covariates, groups, level=check_level(level)
        )
        return ends[..., 0], ends[..., 1]

    def exceedance(self, targets: Any, threshold: float, *, covariates: Any = None) -> Any:
        """Evaluate the probability that the true surface is above a threshold.

        It is the share of all realisations that are above it, and needs none to be drawn.

        Parameters
        ----------
        targets : (..., d) array
            NumPy, pandas or Dask. A Dask array gives a lazy result, and a NaN or masked target NaN.
        threshold : float
            In the values' units.
        covariates : (...) or (..., k) array, optional
            Their values at the targets, if the model has any.

        Returns
        -------
        array
            Shaped like the values at the targets.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([0, 1, 2], [0, 1, 0])
        >>> model.exceedance([0.5, 1], 0.5).round(2)
        array([0.73, 1.  ])
        """
        refuse_with_transform(self._record.transform, ["exceedance"])
        shape, threshold = self._record.value_shape, finite_number("threshold", threshold)
        return self._evaluate(targets, "exceedance", shape, covariates, threshold=threshold)

    def simulate(
        self, targets: Any, count: int, seed: int = 0, *, covariates: Any = None, client: Any = None
    ) -> Any:
        """Draw realisations: surfaces that the data allow, with the model's own covariance.

        Their mean is the model, and their standard deviation its ``std``. For one seed, each is
        the same surface at any targets, and whatever the ``count``.

        Parameters
        ----------
        targets : (..., d) array
            NumPy, pandas or Dask. A Dask array gives a lazy result, and a NaN or masked target NaN.
        count : int
            How many. The model keeps the last that it drew, so further targets cost no solve.
        seed : int
            Another gives independent realisations.
        covariates : (...) or (..., k) array, optional
            Their values at the targets, if the model has any.
        client : distributed.Client, optional
            As for ``fit``.

        Returns
        -------
        array
            With a first axis of ``count``, and then shaped like the values at the targets.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([0, 1, 2], [0, 1, 0])
        >>> curves = model.simulate([0.5, 1], 2000)
        >>> curves.shape, curves.std(axis=0).round(1)
        ((2000, 2), array([0.3, 0. ]))
        """
        count = whole_number("count", count, least=1)
        asked = checked(LayerOptions, {"realisations": count, "seed": seed})
        table = as_targets(self._record, targets, covariates, needs_covariates=True)
        with runtime_for(client) as runtime:
            surface = with_realisations(runtime, self._surface, count, asked.seed)
        as_task, shape = partial(_as_task, surface, _new_key()), (count, *self._record.value_shape)
        found = evaluate_table(surface, as_task, table, "realisations", shape, {})
        return np.moveaxis(found, table.ndim - 1, 0)

    def total(
        self,
        region: Any = None,
        minus: "float | Model | None" = None,
        *,
        cutoffs: Sequence[float] = (),
        mask: Mask | None = None,
        covariates: Any = None,
        realisations: int | None = None,
        seed: int = 0,
        client: Any = None,
    ) -> Total:
        """Integrate the model over a region, and give the error of that.

        Parameters
        ----------
        region : polygon, path or [(x0, x1), (y0, y1), ...], optional
            Shapely's geometry, (n, 2) vertices, a vector file, or the bounds of a box. Several
            polygons count as one, and in 3-D as a prism. By default, all that the survey covers.
        minus : float or Model, optional
            A level or a second survey to take from the model. The total then has a cut and a fill.
        cutoffs : sequence of float
            Also add up the part that is above each of these.
        mask : Mask, optional
            What it leaves out is not counted.
        covariates : list or dict, optional
            For each of the model's, a raster's path or a DataArray.
        realisations : int, optional
            How many to draw for what is not linear: cut, fill, cut-offs and transformed values. By
            default 256, or as few as 32 for a large model.
        seed : int
            That of the realisations.
        client : distributed.Client, optional
            As for ``fit``.

        Returns
        -------
        Total
            With its ``size``, ``mean``, ``value``, ``std`` and ``interval``.

        Examples
        --------
        >>> import numpy as np
        >>> import rbfdask
        >>> points = np.random.default_rng(0).uniform(-2, 2, (400, 2))
        >>> heap = rbfdask.fit(points, np.exp(-4 * (points**2).sum(axis=1)))
        >>> low, high = heap.total([(-2, 2), (-2, 2)]).interval()
        >>> low < np.pi / 4 < high
        True
        """
        if region is not None and (box := box_in(region, self.dimension)) is not None:
            region = box
        elif region is not None:
            region = [united(polygon_regions(region, self._record))]
        asked = pick(PartOptions, locals())
        return self._totals(region, minus, covariates, mask, asked, client)[0]

    def totals(
        self,
        regions: Any,
        minus: "float | Model | None" = None,
        *,
        cutoffs: Sequence[float] = (),
        mask: Mask | None = None,
        covariates: Any = None,
        realisations: int | None = None,
        seed: int = 0,
        client: Any = None,
    ) -> "pandas.DataFrame":
        """Make the table of ``rbfdask total``. Its other arguments are those of ``total``.

        Parameters
        ----------
        regions : path, GeoDataFrame or list of polygons
            Each polygon is added up on its own.

        Returns
        -------
        pandas.DataFrame
            With a row for each region, and after it one for each cut-off.

        Examples
        --------
        >>> import shapely
        >>> import rbfdask
        >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
        >>> table = model.totals([shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 2)])
        >>> table[["size", "mean", "total"]].round(6).values.tolist()
        [[1.0, 1.5, 1.5], [2.0, 4.0, 8.0]]
        """
        import pandas

        regions, asked = polygon_regions(regions, self._record), pick(PartOptions, locals())
        totals = self._totals(regions, minus, covariates, mask, asked, client)
        rows = as_rows([each.name for each in regions], totals, self._record.column_names)
        return pandas.DataFrame(rows).astype(dict.fromkeys([*rows[0]][2:], float))

    def profile(
        self,
        lines: Any,
        spacing: float | str,
        layers: Sequence[str] = (),
        *,
        covariates: Any = None,
    ) -> "pandas.DataFrame":
        """Evaluate the model and its 95% interval along lines.

        Parameters
        ----------
        lines : line, list of lines or path
            Shapely's geometries, (n, d) vertices, or a vector file.
        spacing : float or str
            The distance between stations. With a CRS it may have a unit, as in ``"5km"``.
        layers : sequence of str
            As for ``grid``.
        covariates : list or dict, optional
            For each of the model's, a raster's path or a DataArray.

        Returns
        -------
        pandas.DataFrame
            With each station's line, distance and place, and then its values and their layers.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
        >>> model.profile([[0, 1], [2, 1]], 1.5)[["distance", "values"]].round(6).values.tolist()
        [[0.0, 1.0], [1.5, 4.0], [2.0, 5.0]]
        """
        import pandas

        record, asked = self._record, checked(LayerOptions, {"layers": layers})
        check_layers(self._surface, asked)
        stations = stations_along(lines, check_length("spacing", spacing), record)
        evaluate = partial(along_profile, asked.layers, for_regions([record], covariates)[0])
        found = self._surface.on_threads(evaluate, stations[:, 2:], VALUE)
        own = profile_layers(record, asked.layers)
        names = [
            *station_names(record),
            *with_layer_names(record.column_names, own, self.dimension),
        ]
        table = pandas.DataFrame(np.hstack([stations, found]), columns=variable_names(names))
        return table.astype({"line": int})

    def native_norm(self) -> Any:
        """Compute the root of ``alpha' A alpha``.

        Without smoothing, no function through the values has a smaller norm.

        Returns
        -------
        array
            Shaped like one value.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([0, 1, 2], [0, 1, 0])
        >>> print(model.native_norm().round(3))
        0.707
        """
        return integrals.native_norms(self._surface).reshape(self._record.value_shape)[()]

    def integral(self) -> Any:
        """Integrate the model over all of space.

        It needs a kernel that decays fast enough, and ``degree=-1``.

        Returns
        -------
        array
            Shaped like one value.

        Examples
        --------
        >>> import rbfdask
        >>> bell = rbfdask.fit([[0, 0]], [1], "gaussian(scale=1)", degree=-1)
        >>> print(bell.integral().round(5))
        3.14159
        """
        return self.fourier(np.zeros((1, self.dimension)))[0].real

    def fourier(self, frequencies: Any) -> Any:
        """Integrate ``model(x) * exp(-2 pi i frequency . x)`` over all of space.

        It needs a kernel that decays, and ``degree=-1``. The work is points times frequencies.

        Parameters
        ----------
        frequencies : (..., d) array
            In cycles per unit.

        Returns
        -------
        complex array
            Shaped like the values at as many targets.

        Examples
        --------
        >>> import rbfdask
        >>> bell = rbfdask.fit([[0, 0]], [1], "gaussian(scale=1)", degree=-1)
        >>> bell.fourier([[0, 0], [0.5, 0]]).real.round(3)
        array([3.142, 0.266])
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
        covariates: Any = None,
        exceeds: Sequence[float] = (),
        cell_means: bool = False,
        realisations: int | None = None,
        seed: int = 0,
    ) -> "xarray.Dataset":
        """Evaluate the model on a grid, lazily.

        Parameters
        ----------
        grid : Grid
            The nodes.
        layers : sequence of str
            Add to each variable any of slope, laplacian, std, gradient, hessian and power; or
            lower and upper, the ends of the 95% interval.
        mask : Mask, optional
            What it leaves out is NaN.
        dtype : {"float64", "float32"}
            The precision of the result.
        covariates : list or dict, optional
            For each of the model's, a raster's path or an array shaped like the grid, (..., y, x).
        exceeds : sequence of float
            Add the ``exceedance`` of each threshold T, as NAME_above_T.
        cell_means : bool
            Give the mean over each cell. The std, interval and exceedance are then that mean's.
        realisations : int, optional
            Give so many of ``simulate``, along a first dimension ``realisation``.
        seed : int
            That of the realisations.

        Returns
        -------
        xarray.Dataset
            With the dimensions (x), (y, x) or (z, y, x). It has a variable for each named value
            column, or else the one variable ``values``.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
        >>> dataset = model.grid(rbfdask.Grid([(0, 2), (0, 1)], spacing=1), layers=["slope"])
        >>> list(dataset.data_vars), dataset["values"].dims
        (['values', 'values_slope'], ('y', 'x'))
        >>> dataset["values"].values[1].round(6)
        array([1., 3., 5.])
        """
        request = GridRequest.of(grid, mask, **pick(LayerOptions, locals()))
        request = replace(request, covariates=covariates_on(self._record, grid, covariates))
        task = self._as_task(quantities_of(request.all_layers))
        return lazy_dataset(self._surface, task, request)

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
        covariates: Any = None,
        exceeds: Sequence[float] = (),
        cell_means: bool = False,
        realisations: int | None = None,
        seed: int = 0,
    ) -> None:
        """Write what ``grid`` gives, chunk by chunk, in bounded memory.

        The output opens only once it is whole, and the same call again continues an unfinished one.

        Parameters
        ----------
        grid : Grid
            The nodes.
        path : path or URL
            The suffix .tif gives GeoTIFF, .nc NetCDF, .csv and .parquet a table, and others zarr.
        layers : sequence of str
            As for ``grid``.
        mask : Mask, optional
            As for ``grid``.
        dtype : {"float64", "float32"}
            As for ``grid``.
        overwrite : bool
            Replace what is at ``path``, once the new output is whole.
        client : distributed.Client, optional
            As for ``fit``. Its workers must see ``path``.
        covariates : list or dict, optional
            As for ``grid``.
        exceeds : sequence of float
            As for ``grid``.
        cell_means : bool
            As for ``grid``.
        realisations : int, optional
            As for ``grid``.
        seed : int
            As for ``grid``.

        Examples
        --------
        >>> import xarray
        >>> import rbfdask
        >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
        >>> model.write_grid(rbfdask.Grid([(0, 2), (0, 1)], spacing=0.5), "plane.zarr")
        >>> xarray.open_zarr("plane.zarr")["values"].shape
        (3, 5)
        """
        request = GridRequest.of(grid, mask, locate(path).suffix, **pick(LayerOptions, locals()))
        request = replace(request, covariates=covariates_on(self._record, grid, covariates))
        is_store = request.export_suffix is None
        with running(path, overwrite, is_store) as run, runtime_for(client) as runtime:
            grid_store = writing.fill_grid(runtime, self._surface, request, run)
            run.publish(grid_store.export(runtime, request.export_suffix), self.report)

    def isosurface(
        self,
        grid: Grid,
        level: float = 0.0,
        *,
        mask: Mask | None = None,
        close: Side | None = None,
        client: Any = None,
    ) -> Isosurface:
        """Find where the model has this value: contour lines in 2-D, and a mesh in 3-D.

        The model is evaluated only near the result, so the grid may be far larger than memory.

        Parameters
        ----------
        grid : Grid
            The vertices lie on the edges between its nodes.
        level : float
            The value.
        mask : Mask, optional
            What it leaves out has no contours.
        close : {"above", "below"}, optional
            Enclose the values on this side of the level, along the grid's edge and the mask too.
        client : distributed.Client, optional
            As for ``fit``.

        Returns
        -------
        Isosurface
            Without ``close``, it is open where it leaves the grid or the mask.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
        >>> [line] = model.isosurface(rbfdask.Grid([(0, 2), (0, 1)], spacing=1), 2.5).lines
        >>> line.round(3).tolist()
        [[0.75, 1.0], [1.0, 0.5], [1.25, 0.0]]
        """
        level = finite_number("level", level)
        if close is not None:
            one_of("close", close, OUTSIDE)
        with runtime_for(client) as runtime:
            return Overview.of(self._surface, grid, mask, runtime, close).trace(runtime, [level])[0]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model to a zarr store that ``rbfdask.load`` reads.

        Parameters
        ----------
        path : path or URL
            The store.
        overwrite : bool
            Replace what is at ``path``, once the new store is whole.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
        >>> model.save("model.zarr")
        >>> rbfdask.load("model.zarr").report == model.report
        True
        """
        with running(path, overwrite) as run:
            run.publish(staged_copy(self._surface, run), self.report)

    def _as_task(self, quantities: tuple[str, ...]) -> Any:
        return _as_task(self._surface, self._key, quantities)

    def _totals(
        self, regions: Any, minus: Any, covariates: Any, mask: Mask | None, asked: Any, client: Any
    ) -> list[Total]:
        if minus is not None:
            minus = minus._surface if isinstance(minus, Model) else finite_number("minus", minus)
        options = checked(PartOptions, asked)
        with runtime_for(client) as runtime:
            adding = Adding.of(runtime, self._surface, regions, options, minus, covariates, mask)
            return adding.totals(runtime)

    def _evaluate(
        self,
        targets: Any,
        name: str,
        item_shape: tuple[int, ...],
        covariates: Any = None,
        groups: Any = None,
        **options: float,
    ) -> Any:
        is_transformed = bool(self._record.fitted_as or self._record.transform)
        needs_value = name in ("value", "interval", "exceedance") or (
            name == "std" and is_transformed
        )
        table = as_targets(self._record, targets, covariates, needs_value)
        if groups is not None:
            table, options["has_groups"] = with_groups(self._record, table, groups), True
        return evaluate_table(self._surface, self._as_task, table, name, item_shape, options)


def _new_key() -> str:
    return f"surface-{uuid.uuid4().hex}"


def _as_task(surface: Surface, key: str, quantities: tuple[str, ...]) -> Any:
    surface.check(quantities)
    held = dask.delayed(surface, name=key, traverse=False)
    name = "-".join(["prepared", *quantities, key])
    return dask.delayed(partial(Surface.prepared, quantities=quantities))(held, dask_key_name=name)


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


def load(path: PathLike) -> Model:
    """Read a model that ``Model.save`` or ``rbfdask fit`` wrote. No code in it is run.

    Parameters
    ----------
    path : path or URL
        The store. A large model is read as it is needed, so its store must stay.

    Returns
    -------
    Model
        It gives the same values as the one that was saved.

    Raises
    ------
    InputError
        If the store is truncated, unfinished, or in a newer format.

    Examples
    --------
    >>> import rbfdask
    >>> rbfdask.fit([0, 1, 2], [0, 1, 0]).save("model.zarr")
    >>> rbfdask.load("model.zarr")([1]).round(6)
    array([1.])
    """
    return Model(*read_model(locate(path)))
