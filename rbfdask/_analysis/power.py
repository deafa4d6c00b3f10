"""``power_function``: the worst error of an interpolant, from the points alone."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from rbfdask._analysis.held_problem import HeldProblem
from rbfdask._base.arrays import Floats, column_dots
from rbfdask._base.errors import InputError
from rbfdask._fit.preparing import prepare_arrays
from rbfdask._fmm.p2p import direct_sum
from rbfdask._geometry.frame import Frame
from rbfdask._io.arrays import as_floats, check_shapes, finite_rows, with_axis
from rbfdask._local.power import PowerFunction
from rbfdask._model.surface import LOCAL_SOLVE_PAIRS
from rbfdask._runtime.sharing import on_threads
from rbfdask.kernels import Kernel
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._names import choose_kernel, describe_kernel
from rbfdask.kernels._stencils import monomials

_PAIRS_AT_ONCE = 1 << 20
# Weights must reproduce a polynomial to within this fraction of the sum of their sizes.
_EXACTNESS = 1e-8


def power_function(
    points: Any,
    targets: Any,
    kernel: Any = None,
    degree: int | None = None,
    space: Any = None,
    *,
    weights: Any = None,
) -> Floats:
    """The least P with ``|f(x) - s(x)| <= P(x) * norm(f)`` for every f in a kernel's native space.

    Up to 2,048 points it is exact. Beyond, it is that of the interpolant on a stencil around each
    target: on the kernel's own space a rigorous upper bound, and on another an estimate.

    Parameters
    ----------
    points : (n, d) array
        Where f is known.
    targets : (..., d) array
        Where its error is bounded.
    kernel : Kernel or str, optional
        The kernel of the interpolant s, as for ``fit``. With no values to judge it by, a scale
        that is ``"auto"`` comes from the spacing of the points.
    degree : int, optional
        The degree of its polynomial, as for ``fit``.
    space : Kernel or str, optional
        The kernel whose native space f is from; by default ``kernel``. The interpolant must
        reproduce the polynomials that it needs.
    weights : (m, n) array or sparse matrix, optional
        Take for s the quasi-interpolant ``weights @ f(points)`` at the m targets.

    Returns
    -------
    array
        One number for each target.

    References
    ----------
    R. Schaback, *Comparison of Radial Basis Function Interpolants*, formula (15).

    Examples
    --------
    >>> import rbfdask
    >>> rbfdask.power_function([0, 1], [0.1, 0.5], "linear").round(3)
    array([0.424, 0.707])
    """
    table = as_floats("points", points)
    check_shapes(table.shape, table.shape[:1], ())
    table = table.reshape(len(table), -1)
    places = with_axis(as_floats("targets", targets), table.shape[1])
    flat = places.reshape(-1, table.shape[1])
    if weights is None:
        problem = problem_on_points(table, kernel, degree)
        own = problem.kernel if space is None else problem_on_points(table, space, None).kernel
        found = power_on_space(problem.power_function(), problem.frame, own, flat)
    else:
        found = _of_weights(table, flat, weights, kernel if space is None else space)
    return found.reshape(places.shape[:-1])


def problem_on_points(points: Floats, kernel: Any, degree: int | None) -> HeldProblem:
    kernel = choose_kernel(kernel, points.shape[1])
    source, settings = prepare_arrays(points, np.zeros(len(points)), kernel=kernel, degree=degree)
    return HeldProblem.of(source, settings, None)


def power_on_space(power: PowerFunction, frame: Frame, space: Kernel, targets: Floats) -> Floats:
    if power.degree < space.min_degree:
        raise InputError(
            f"On the space of {describe_kernel(space)}, the error is bounded only if polynomials "
            f"of degree {space.min_degree} are reproduced. Raise the degree from {power.degree}."
        )
    profile = space._profile(targets.shape[1], frame.unit)
    out, finite = np.full(len(targets), np.nan), finite_rows(targets)
    out[finite] = on_threads(
        lambda part: power(frame(part), profile, space.min_degree),
        targets[finite],
        frame,
        LOCAL_SOLVE_PAIRS,
    )
    return out * math.sqrt(space._amplitude(frame.unit))


def _of_weights(points: Floats, targets: Floats, weights: Any, space: Any) -> Floats:
    kernel = choose_kernel(space, points.shape[1])
    if not scipy.sparse.issparse(weights):
        weights = np.atleast_2d(as_floats("weights", weights))
    if weights.shape != (len(targets), len(points)):
        raise InputError(
            f"weights must have a row for each target and a column for each point, "
            f"{(len(targets), len(points))}, not the shape {weights.shape}."
        )
    rows = scipy.sparse.csr_array(weights, dtype=np.float64)
    if not all(np.isfinite(each).all() for each in (points, targets, rows.data)):
        raise InputError("With weights, they and the points and the targets must all be finite.")
    profile = kernel._profile(points.shape[1], 1.0)
    sizes, squares = np.diff(rows.indptr), np.empty(len(targets))
    for size in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == size)
        for batch in np.array_split(
            alike, min(len(alike), 1 + len(alike) * size**2 // _PAIRS_AT_ONCE)
        ):
            entries = rows.indptr[batch, None] + np.arange(size)
            # The error functional: the target, at the origin, less the weighted points.
            steps = points[rows.indices[entries]] - targets[batch, None]
            steps = np.pad(steps, [(0, 0), (1, 0), (0, 0)])
            factors = np.pad(-rows.data[entries], [(0, 0), (1, 0)], constant_values=1.0)
            _check_exactness(kernel, steps, factors, batch)
            squares[batch] = _energies(profile, steps, factors)
    return np.sqrt(np.maximum(squares, 0.0))


def _check_exactness(kernel: Kernel, steps: Floats, factors: Floats, rows: np.ndarray) -> None:
    lengths = np.abs(steps).max(axis=(1, 2), keepdims=True)
    scaled = (steps / np.where(lengths > 0, lengths, 1.0)).reshape(-1, steps.shape[2])
    terms = monomials(scaled, kernel.min_degree) * factors.reshape(-1, 1)
    misses = np.abs(terms.reshape(*factors.shape, terms.shape[1]).sum(axis=1))
    if (is_off := (misses > _EXACTNESS * np.abs(factors).sum(axis=1)[:, None]).any(axis=1)).any():
        raise InputError(
            f"The weights of target {rows[is_off][0]} do not reproduce polynomials of degree "
            f"{kernel.min_degree}, so on the space of {describe_kernel(kernel)} their error has no "
            "bound. Correct them, or choose a space that needs a lower degree."
        )


def _energies(profile: AnyProfile, steps: Floats, factors: Floats) -> Floats:
    if factors.shape[1] ** 2 > _PAIRS_AT_ONCE:
        columns = zip(steps, factors[:, :, None].copy(), strict=True)
        return np.concatenate(
            [column_dots(w, direct_sum(profile, x, x, w)[:, :, 0]) for x, w in columns]
        )
    matrices = profile.at(steps[:, :, None] - steps[:, None])
    return np.einsum("mi,mij,mj->m", factors, matrices, factors)
