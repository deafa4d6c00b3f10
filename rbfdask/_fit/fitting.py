"""``fit``: from points and values to a model."""

from collections.abc import Callable
from typing import Any

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.locations import Location, PathLike, locate
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.pipeline import run_fit
from rbfdask._fit.preparing import prepare_arrays
from rbfdask._fit.reading import identity_of, read_input
from rbfdask._fit.settings import Settings
from rbfdask._model.model import Model
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.first_identity import first_format_digests
from rbfdask._store.formats import MODEL, kind_of
from rbfdask._store.identity import difference, digest
from rbfdask._store.model_layout import read_model
from rbfdask._store.runs import running
from rbfdask.findings import ToleranceMissed
from rbfdask.kernels import Kernel

# One tile of the direct solver's, which no second thread could help with.
_FEW_ROWS = 1024


def fit(
    points: Any,
    values: Any,
    kernel: Kernel | str | Callable[..., Any] | None = None,
    degree: int | None = None,
    smoothing: Any = None,
    tol: float = 1e-6,
    solver: str = "auto",
    duplicates: str | None = None,
    anisotropy: Any = None,
    geographic: bool | None = None,
    store: PathLike | None = None,
    client: Any = None,
    *,
    criterion: str = "auto",
    max_condition: float | None = None,
    weights: Any = None,
    block_size: float | str | None = None,
    block_method: str = "mean",
    log: bool = False,
    transform: str | None = None,
    limits: tuple[float | None, float | None] | None = None,
    crs: Any = None,
    covariates: Any = None,
    variance: str | None = None,
    robust: bool | None = None,
    faults: Any = None,
    breaklines: Any = None,
    gradients: tuple[Any, Any] | None = None,
    gradient_smoothing: Any = 0.0,
    inequalities: tuple[Any, Any, Any] | None = None,
    start: Model | PathLike | None = None,
    groups: Any = None,
    within: Any = None,
    along: Any = None,
) -> Model:
    """Fit the global radial basis function interpolant to scattered data.

    The model is ``s(x) = sum_j alpha_j phi(|x - x_j|) + p(x)`` for a polynomial p. With
    ``A[i, j] = phi(|x_i - x_j|)`` and P the polynomials at the points, its coefficients solve:

        (A + diag(smoothing)) alpha + P beta = values,    P' alpha = 0

    This has one solution if the points are distinct and the degree is at least the kernel's
    ``min_degree``. Where the points do not determine the whole polynomial, as on a line, it is
    reduced to the part that they do.

    Parameters
    ----------
    points : (n, d) array
        NumPy, masked, Dask, zarr, pandas, or points of geopandas. The shape (n,) is taken as
        (n, 1). Dask and zarr arrays are read by the workers.
    values : (n, ...) array
        All the columns share one set-up and one pass. A row with a NaN, infinite or masked
        entry, here or in ``points``, is dropped and counted. If over a tenth of the rows lack only
        some of the columns, the fit is refused: ``make_map`` fits each on its own rows.
    kernel : Kernel, str or function of r, optional
        By default ``cubic`` in 1-D, ``thin_plate_spline`` in 2-D and ``linear`` above. If a quick
        check across gaps finds an exact fit with that unsound, the kernel is ``linear``, or the
        degree is raised, or the axes are scaled. The report's ``choice`` then says so.
        ``"auto"`` chooses it from the data, with any smoothing and anisotropy that are not given.
    degree : int, optional
        The degree of the polynomial, -1 for none. By default the kernel's least, or 0.
    smoothing : float, (n,) array or "auto", optional
        Added to the diagonal of A, as in SciPy: the nugget of kriging. Zero interpolates, and is
        the default unless the kernel is ``"auto"`` or there are ``weights`` or ``groups``.
    tol : float
        The residual's 2-norm, relative to that of the values less their least-squares polynomial.
    solver : {"auto", "cg", "cholesky"}
        All solve the same system. ``"auto"`` chooses by size, and the report says which.
    duplicates : {"mean", "first", "error"}, optional
        What to do with points that coincide, or that double precision cannot separate. By default
        they are averaged.
    anisotropy : (d,) or (d, d) array, or "auto", optional
        A length scale for each axis, by which its coordinates are divided; or a matrix M, so
        that distances are ``|M (x - y)|``. A kernel's scale is in these distances.
    geographic : bool, optional
        The points are (longitude, latitude) in degrees, and are fitted on the sphere. Distances
        are chords, and a kernel's scale is in degrees of arc. By default they are so if the
        ``crs`` or the names of a data frame's columns say so; named columns may be in either
        order. The model then has longitude first.
    store : path or URL, optional
        Where the model and its checkpoints are kept, which every worker must see. The same call
        again continues an unfinished fit, and returns a finished one. Without a store, the model
        comes back to this process.
    client : distributed.Client, optional
        By default the active Dask client or, without one, threads in this process.
    criterion : {"auto", "likelihood", "loo"}
        How a scale or a smoothing that is ``"auto"`` is chosen, on patches of the points.
        ``"auto"`` is the likelihood, unless the leave-one-out error clearly prefers another choice.
    max_condition : float, optional
        Choose instead the largest scale whose estimated condition number is within this.
    weights : (n,) array, optional
        Each point's smoothing is ``smoothing / weight``. For known errors, give ``1 / error**2``.
    block_size : float or str, optional
        First reduce the rows in each block of this side to one, by the ``block_method``. With a
        CRS, or on the sphere, it may have a unit, as in ``"2km"``.
    block_method : {"mean", "median"}
        How a block's places and values are reduced.
    log : bool
        Fit the values' logarithms. The model gives their median, which is above zero.
    transform : {"auto", "none", "sqrt", "log"}, optional
        Fit the roots or the logarithms of skewed values. The model gives their mean. ``"auto"``
        takes one where validation favours it, and is the default if the kernel is ``"auto"``.
    limits : (low, high), optional
        Cut the model's values off at these. Either may be None. By default a chosen kernel keeps
        values of one sign to that sign, which ``(None, None)`` turns off.
    crs : anything that pyproj takes, optional
        The points' CRS, for the model's grids to carry. On the sphere, WGS 84 by default.
    covariates : (n,) or (n, k) array, or a dict of rasters' paths by name, optional
        They join the polynomial in the trend, and the model then needs them at its targets too.
        The report has their coefficients. A row that lacks one is dropped.
    variance : {"global", "local"}, optional
        Whether ``std`` and ``interval`` follow the local roughness. By default they do if the
        kernel is ``"auto"``.
    robust : bool
        Leave out the rows that their neighbours contradict. ``model.outliers`` lists them.
    faults : list of (k, 2) arrays, optional
        Lines in 2-D across which the surface may jump. A point on one counts as just east of it
        or, where it runs due east, just north.
    breaklines : list of (k, 3) arrays, optional
        Lines with heights, which the surface follows and along which it may crease.
    gradients : ((m, d) array, (m, d) array), optional
        Places, and the gradient at each. The kernel is then ``cubic`` by default.
    gradient_smoothing : float or (m,) array
        Added to the diagonal for each gradient's components, taken after any anisotropy.
    inequalities : ((m, d) array, lower, upper), optional
        Places, and bounds on the surface there: a number or (m,) each, infinite for an open end.
    start : Model or path, optional
        A model of nearly the same rows to begin from. The answer is the same, and comes sooner.
    groups : (n,) array of labels, optional
        Each line, ship or station then has an offset: a random effect, whose variance is chosen
        from the data. The model is free of them, and ``model.offsets`` lists them.
    within : polygon, optional
        A shore in 2-D, as one of shapely's or an array of vertices. Values do not cross the land
        outside it or in its holes, and the model's grids and totals end there.
    along : line or polygon, optional
        A centre line in 2-D, whose bends the continuity follows. Given a polygon or two lines,
        they are the banks, and the line is found between them.

    Returns
    -------
    Model
        The interpolant, with a ``report`` of the fit.

    Raises
    ------
    InputError
        For data or options that cannot be used, or a job too large, before any heavy work.
    ConvergenceError
        If the residual stays above 1e-3, or above ``tol`` for any reason but rounding.

    Warns
    -----
    AccuracyWarning
        If the input looks wrong, or rounding keeps the residual between ``tol`` and 1e-3. The
        types are in ``rbfdask.findings``.

    See Also
    --------
    cross_validate : Rank kernels by their errors at points left out.
    RBFInterpolator : SciPy's interface to the same solver.

    References
    ----------
    R. Schaback, *Comparison of Radial Basis Function Interpolants*, gives the system. The
    preconditioner is after M. Bozzini, L. Lenarduzzi and R. Schaback, *Kernel B-Splines and
    Interpolation*.

    Examples
    --------
    >>> import numpy as np
    >>> import rbfdask
    >>> points = np.random.default_rng(0).uniform(0, 1, (500, 2))
    >>> values = np.sin(3 * points[:, 0]) + points[:, 1]
    >>> model = rbfdask.fit(points, values)
    >>> model([[0.5, 0.25]]).round(3)
    array([1.247])
    >>> model.report.residual < 1e-6
    True

    For real data, let them choose the model:

    >>> noisy = values + np.random.default_rng(1).normal(0, 0.1, 500)
    >>> smooth = rbfdask.fit(points, noisy, "auto")
    >>> bool(np.std(smooth(points) - values) < 0.03)
    True
    """
    source, settings = prepare_arrays(**locals())
    return fit_source(source, settings, None if store is None else locate(store), client)


def fit_source(source: Source, settings: Settings, target: Location | None, client: Any) -> Model:
    with runtime_for(client, is_tiny=source.rows <= _FEW_ROWS) as runtime:
        if target is None:
            surface = run_fit(runtime, source, settings).surface
            return Model(surface.record, surface.centres)
        if target.is_zarr() and kind_of(target) == MODEL:
            return _stored_fit(runtime, source, settings, target)
        with running(target, overwrite=False) as run:
            surface, staged, _ = run_fit(runtime, source, settings, run)
            assert staged
            run.keep_work()
            run.publish(staged, surface.record.report)
    return Model(*read_model(target))


def _stored_fit(runtime: Runtime, source: Source, settings: Settings, store: Location) -> Model:
    model = Model(*read_model(store))
    identity = identity_of(runtime, source, read_input(runtime, source, settings), settings)
    if stored := model._record.identity:
        changed = difference(stored, identity)
    else:
        is_same = model._record.fingerprint == digest(first_format_digests(identity))
        changed = None if is_same else "data or options"
    if changed:
        raise InputError(f"{store} holds a model of other {changed}. Remove it, or choose another.")
    if model.report.residual > settings.tol:
        warn_of_accuracy(
            ToleranceMissed(residual=model.report.residual, tol=settings.tol, cause="stored")
        )
    return model
