"""``fit``: from points and values to a model."""

import time
import warnings
from typing import Any

import numpy as np

from rbfdask._base.checks import one_of, positive_number, whole_number
from rbfdask._base.errors import InputError
from rbfdask._base.events import Progress, emit
from rbfdask._base.paths import PathLike, local_path
from rbfdask._base.report import Report
from rbfdask._cluster.choice import check_client
from rbfdask._cluster.runtime import single_threaded_blas
from rbfdask._library.arguments import check_anisotropy, check_rows, column_names
from rbfdask._library.cleaning import DUPLICATE_RULES
from rbfdask._library.model import Model
from rbfdask._library.problem import pose
from rbfdask._library.solving import SOLVERS, solve
from rbfdask._store.formats import MODEL, kind_of
from rbfdask._store.model_layout import ModelRecord, read_model
from rbfdask._store.outputs import check_output
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import choose_kernel, describe_kernel


def fit(
    points: Any,
    values: Any,
    kernel: Kernel | str | None = None,
    degree: int | None = None,
    smoothing: Any = 0.0,
    tol: float = 1e-6,
    solver: str = "auto",
    duplicates: str = "mean",
    anisotropy: Any = None,
    geographic: bool = False,
    store: PathLike | None = None,
    client: Any = None,
) -> Model:
    """Fit the global radial basis function interpolant to scattered data.

    The model is ``s(x) = sum_j alpha_j phi(|x - x_j|) + p(x)`` for a polynomial p. With
    ``A[i, j] = phi(|x_i - x_j|)`` and P the polynomials at the points, its coefficients solve::

        (A + diag(smoothing)) alpha + P beta = values,    P' alpha = 0

    This has one solution if the points are distinct and the degree is at least the kernel's
    ``min_degree``. Where the points do not determine the whole polynomial, as on a line, it is
    reduced to the part that they do.

    Parameters
    ----------
    points : (n, d) array
        NumPy, masked, Dask, zarr or pandas. The shape (n,) is taken as (n, 1).
    values : (n, ...) array
        All the columns share one set-up and one pass. A row with a NaN, infinite or masked
        entry, here or in ``points``, is dropped and counted.
    kernel : Kernel or str, optional
        By default ``cubic`` in 1-D, ``thin_plate_spline`` in 2-D and ``linear`` above.
    degree : int, optional
        Of the polynomial, -1 for none. By default the kernel's least, and at least 0.
    smoothing : float or (n,) array
        Added to the diagonal of A, as in SciPy. Zero interpolates.
    tol : float
        The residual's 2-norm, relative to that of the values less their least-squares polynomial.
    solver : {"auto", "cg", "cholesky"}
        Both solve the same system. ``"auto"`` chooses by size, and the report says which.
    duplicates : {"mean", "first", "error"}
        What to do with points that coincide, or that double precision cannot separate.
    anisotropy : (d,) or (d, d) array, optional
        A length scale for each axis, by which its coordinates are divided; or a matrix M, so
        that distances are ``|M (x - y)|``. A kernel's scale is in these distances.
    geographic : bool
        Only False is supported: coordinates are Cartesian.
    store : path, optional
        Where to save the model. If the same fit is already there it is returned instead.
    client : distributed.Client, optional
        By default the active Dask client or, without one, threads in this process.

    Raises
    ------
    InputError
        For data or options that cannot be used, before any heavy work.
    ConvergenceError
        If the residual stays above 1e-3, or above ``tol`` for any reason but rounding.

    Warns
    -----
    AccuracyWarning
        If rounding keeps the residual between ``tol`` and 1e-3.
    """
    if geographic:
        raise InputError("geographic=True is not supported. Project the points to a plane first.")
    return fit_named(
        points,
        values,
        column_names(points),
        column_names(values),
        kernel=kernel,
        degree=degree,
        smoothing=smoothing,
        tol=tol,
        solver=solver,
        duplicates=duplicates,
        anisotropy=anisotropy,
        store=store,
        client=client,
    )


def fit_named(
    points: Any,
    values: Any,
    coordinate_names: tuple[str, ...] | None,
    value_names: tuple[str, ...] | None,
    *,
    kernel: Kernel | str | None,
    degree: int | None,
    smoothing: Any,
    tol: float,
    solver: str,
    duplicates: str,
    anisotropy: Any,
    store: PathLike | None = None,
    client: Any = None,
) -> Model:
    """``fit``, for arrays whose columns' names are known apart from them."""
    started = time.perf_counter()
    emit(Progress("Sorting"))
    if positive_number("tol", tol) >= 1:
        raise InputError(f"tol is a relative residual and must be below 1, not {tol:g}.")
    one_of("solver", solver, SOLVERS)
    one_of("duplicates", duplicates, DUPLICATE_RULES)
    check_client(client)
    stored = None if store is None else _stored_model(store)
    rows = check_rows(points, values, smoothing)
    given, dimension = rows.points.shape
    kernel = choose_kernel(kernel, dimension)
    degree = _check_degree(degree, kernel)
    with single_threaded_blas():
        problem = pose(rows, kernel, degree, duplicates, check_anisotropy(anisotropy, dimension))
    if problem.warning:
        warnings.warn(problem.warning, stacklevel=3)

    fingerprint = problem.fingerprint(given, rows.value_shape, value_names, degree, tol, solver)
    if stored is not None:
        if stored.fingerprint != fingerprint:
            raise InputError(
                f"{store} holds a model of other data or options. Remove it, or choose another."
            )
        return Model(stored)

    data, polynomials = problem.data, problem.system.polynomials
    solver, solution, warning = solve(problem.system, data, tol, solver, client)
    if warning:
        warnings.warn(warning, stacklevel=3)
    report = Report(
        points_read=given,
        points_used=len(data.points),
        merged=given - problem.dropped - len(data.points),
        dropped=problem.dropped,
        solver=solver,
        iterations=solution.iterations,
        residual=float(solution.residuals.max()),
        seconds=time.perf_counter() - started,
    )
    polynomial = polynomials.mixing @ (problem.trend + solution.polynomial)
    record = ModelRecord(
        kernel=problem.kernel,
        degree=degree,
        frame=problem.frame,
        points=data.points,
        coefficients=solution.coefficients * problem.value_units,
        polynomials=polynomials.terms,
        polynomial_coefficients=polynomial * problem.value_units,
        spreads=data.norms / np.sqrt(len(data.points)) * problem.value_units,
        tol=float(tol),
        bounds=problem.bounds,
        value_shape=rows.value_shape,
        value_names=value_names,
        coordinate_names=coordinate_names,
        report=report,
        fingerprint=fingerprint,
    )
    model = Model(record)
    if store is not None:
        model.save(store)
    return model


def _check_degree(degree: int | None, kernel: Kernel) -> int:
    if degree is None:
        return max(kernel.min_degree, 0)
    if whole_number("degree", degree, -1) < kernel.min_degree:
        raise InputError(
            f"The kernel {describe_kernel(kernel)} is solvable only with a polynomial of degree "
            f"{kernel.min_degree} or more, not {degree}. Raise the degree, or leave it out."
        )
    return int(degree)


def _stored_model(store: PathLike) -> ModelRecord | None:
    if local_path(store).exists() and kind_of(store) == MODEL:
        return read_model(store)
    check_output(store, overwrite=False)
    return None
