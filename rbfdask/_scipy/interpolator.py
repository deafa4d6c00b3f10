"""``RBFInterpolator``: SciPy's class, argument for argument."""

import uuid
from types import GenericAlias
from typing import Any

import dask
import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import ConvergenceError, InputError
from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.polynomials import graded_exponents
from rbfdask._geometry.repeats import label_repeats
from rbfdask._io.arrays import finite_rows
from rbfdask._released_pickles import solution_of
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.sharing import on_threads
from rbfdask._scipy.direct import DirectInterpolant
from rbfdask._scipy.large import FittedInterpolant, LowDegreeInterpolant
from rbfdask._scipy.local import LocalInterpolant, warn_of_degenerate
from rbfdask._scipy.problem import KERNELS, ScaledProblem, SingularError, check_degree, check_kernel
from rbfdask._store.formats import INTERPOLATOR, check_version, format_attributes

# Up to this size LU is the quickest; and up to this, it is tried where ``fit`` fails.
_DIRECT_FIRST, _DIRECT_AT_ALL = 1_500, 20_000
_WHOLE: dict[str, Any] = {
    "direct": DirectInterpolant,
    "fitted": FittedInterpolant,
    "low_degree": LowDegreeInterpolant,
}
_DERIVED = ("_low", "_extent", "_interpolant")


class RBFInterpolator:
    """``scipy.interpolate.RBFInterpolator``, for any number of points.

    The interpolant is ``sum_j a_j phi(epsilon |x - y_j|) + p(x)``, and the arguments, attributes,
    errors and warnings are SciPy's. It differs in three ways. A fit that misses the data by more
    than 1e-6 warns. A degenerate neighbourhood warns and does not raise. Dask targets stay lazy.

    Parameters
    ----------
    y : (n, dimension) array
        The points.
    d : (n, ...) array
        The values, real or complex.
    neighbors : int, optional
        Interpolate only this many nearest points at each target.
    smoothing : float or (n,) array
        Added to the diagonal. Zero interpolates.
    kernel : str
        linear, thin_plate_spline, cubic, quintic, multiquadric, inverse_multiquadric,
        inverse_quadratic or gaussian.
    epsilon : float, optional
        One over the scale. The first four kernels need none.
    degree : int, optional
        The degree of the polynomial, -1 for none. By default the kernel's least, or 0.

    Examples
    --------
    >>> from rbfdask import RBFInterpolator
    >>> interpolator = RBFInterpolator([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])
    >>> interpolator([[1, 1]]).round(6)
    array([3.])
    """

    __module__ = "rbfdask"
    __class_getitem__: Any = classmethod(GenericAlias)

    def __init__(
        self,
        y: Any,
        d: Any,
        neighbors: Any = None,
        smoothing: Any = 0.0,
        kernel: str = "thin_plate_spline",
        epsilon: float | None = None,
        degree: int | None = None,
    ) -> None:
        self.y = np.array(y, dtype=np.float64, order="C")
        if self.y.ndim != 2:
            raise InputError("`y` must be a 2-dimensional array.")
        count, dimension = self.y.shape
        self.d_dtype = np.complex128 if np.iscomplexobj(d) else np.float64
        values = np.array(d, dtype=self.d_dtype, order="C")
        if values.shape[:1] != (count,):
            raise InputError(f"Expected the first axis of `d` to have length {count}.")
        self.d_shape = values.shape[1:]
        self.d = values.reshape(count, int(np.prod(self.d_shape))).view(np.float64)
        if np.shape(smoothing) not in ((), (count,)):
            raise InputError(f"Expected `smoothing` to be a scalar or have shape ({count},).")
        self.smoothing = np.array(np.broadcast_to(smoothing, count), dtype=np.float64)
        self.kernel, self.epsilon = check_kernel(kernel, epsilon)
        degree = check_degree(degree, self.kernel)
        self.neighbors = None if neighbors is None else int(min(neighbors, count))
        self.powers = graded_exponents(dimension, degree)
        used = count if self.neighbors is None else self.neighbors
        if used < max(len(self.powers), 1):
            raise InputError(
                f"At least {max(len(self.powers), 1)} data points are required for degree {degree} "
                f"in {dimension}-D, and there are {used}. Give more, or lower `degree`."
            )
        if not (np.isfinite(self.y).all() and np.isfinite(self.smoothing).all()):
            raise InputError("`y` and `smoothing` must be finite. Remove the other rows.")

        problem = self._set_up()
        problem.check_rank()
        repeats = self._repeats() if used == count else 0
        if repeats and self.neighbors is None:
            raise SingularError(
                f"Singular matrix: {repeats:,} points repeat a place. Remove them, add some "
                "`smoothing`, or use rbfdask.fit, which merges them."
            )
        is_local = used < count or repeats
        self._interpolant = LocalInterpolant(problem, self.y, used) if is_local else _whole(problem)

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in vars(self).items() if name not in _DERIVED}
        solution = self._interpolant.solution
        return format_attributes(INTERPOLATOR) | {"attributes": attributes, "solution": solution}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "rbfdask_format" in state:
            check_version("The pickle", INTERPOLATOR, state["rbfdask_format_version"])
            attributes, solution = state["attributes"], state["solution"]
        else:
            attributes, solution = state, solution_of(state["_interpolant"])
        vars(self).update(attributes)
        problem, method = self._set_up(), solution["method"]
        if method == "local":
            self._interpolant = LocalInterpolant(problem, self.y, self.neighbors or len(self.y))
        else:
            self._interpolant = _WHOLE[method](problem, solution)

    def __call__(self, x: Any) -> Any:
        """Evaluate the interpolant at the targets ``x``, of the shape (m, dimension)."""
        is_lazy = dask.is_dask_collection(x) and hasattr(x, "rechunk")
        targets = x if is_lazy else np.asarray(x, dtype=np.float64, order="C")
        if targets.ndim != 2:
            raise InputError("`x` must be a 2-dimensional array.")
        if targets.shape[1] != self.y.shape[1]:
            raise InputError(f"Expected the second axis of `x` to have length {self.y.shape[1]}.")
        if not is_lazy:
            return self._evaluate(targets, self._interpolant.pairs_per_target)

        from dask.array import blockwise

        shared = dask.delayed(self, name=f"interpolator-{uuid.uuid4().hex}", traverse=False)
        new_axes = dict(enumerate(self.d_shape, start=2))
        return blockwise(
            RBFInterpolator._evaluate,
            (0, *new_axes),
            shared,
            None,
            targets,
            (0, 1),
            new_axes=new_axes,
            concatenate=True,
            meta=np.empty((0,) * (1 + len(new_axes)), dtype=self.d_dtype),
        )

    def _set_up(self) -> ScaledProblem:
        self._low, high = bounding_box(self.y)
        self._extent = float((high - self._low).max()) or 1.0
        points, degree = self._scaled(self.y), int(self.powers.sum(axis=1).max(initial=-1))
        return ScaledProblem(points, self.d, self.smoothing, KERNELS[self.kernel], degree)

    def _evaluate(self, x: Any, pairs_each: int = 0) -> np.ndarray:
        targets, interpolant = np.asarray(x, dtype=np.float64), self._interpolant

        def at(part: Floats) -> Floats:
            if isinstance(interpolant, LocalInterpolant):
                return interpolant(self._scaled(part), part)
            return interpolant(self._scaled(part))

        finite, out = finite_rows(targets), np.full((len(targets), self.d.shape[1]), np.nan)
        found = on_threads(at, targets[finite], self._in_unit_cube, pairs_each)
        out[finite] = found[:, : out.shape[1]]
        warn_of_degenerate(int(found[:, out.shape[1] :].sum()), len(targets))
        return out.view(self.d_dtype).reshape(len(targets), *self.d_shape)

    def _scaled(self, places: Floats) -> Floats:
        return (places - self._low) * abs(self.epsilon)

    def _in_unit_cube(self, places: Floats) -> Floats:
        return (places - self._low) / self._extent

    def _repeats(self) -> int:
        labels = label_repeats(self._in_unit_cube(self.y[self.smoothing == 0]), 0.0)
        return len(labels) - int(labels.max(initial=-1)) - 1


def _whole(problem: ScaledProblem) -> DirectInterpolant | FittedInterpolant | LowDegreeInterpolant:
    count = len(problem.points)
    has_room = count <= _DIRECT_AT_ALL and 16 * count**2 < Resources.of_this_process().memory
    is_unusual = (problem.smoothing < 0).any() or not problem.values.size
    if count <= _DIRECT_FIRST or (is_unusual and has_room):
        return DirectInterpolant.solve(problem)
    try:
        return (FittedInterpolant if problem.is_definite else LowDegreeInterpolant).solve(problem)
    except ConvergenceError:
        if not has_room:
            raise
    return DirectInterpolant.solve(problem)
