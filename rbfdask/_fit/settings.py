"""A fit's options, checked."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import one_of, positive_number, true_or_false, whole_number
from rbfdask._base.crs import WGS84, as_wkt, crs_of, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._fit.ingest.rows import is_auto
from rbfdask._geometry.polynomials import term_count
from rbfdask._io.arrays import as_floats
from rbfdask.kernels import Kernel, Polyharmonic
from rbfdask.kernels._names import choose_kernel, describe_kernel, kernel_to_dict

SOLVERS = ("auto", "cg", "cholesky")
DUPLICATE_RULES = ("mean", "first", "error")
CRITERIA = ("auto", "likelihood", "loo")
BLOCK_METHODS = ("mean", "median")
# The default for longitude and latitude: the sphere is a surface, though its points are in space.
SPHERES_KERNEL = "thin_plate_spline"


@dataclass(frozen=True, eq=False)
class Settings:
    kernel: Kernel
    degree: int
    tol: float
    solver: str
    duplicates: str
    # What the anisotropy applies to the points.
    matrix: Floats
    tunes_smoothing: bool = False
    criterion: str = "auto"
    max_condition: float | None = None
    # A residual up to this is not warned of, even if it misses ``tol``.
    tolerated: float = 0.0
    geographic: bool = False
    crs: str | None = None
    log: bool = False
    limits: tuple[float, float] | None = None
    block_size: float | None = None
    block_method: str = "mean"

    @property
    def dimension(self) -> int:
        """Of the space that the points are in, which for the sphere is 3."""
        return len(self.matrix)

    @property
    def terms(self) -> int:
        """Of the whole polynomial; on the sphere, of that on a small patch."""
        return term_count(self.dimension - self.geographic, self.degree)

    @property
    def is_spline(self) -> bool:
        """Whether the interpolant is the natural cubic spline, and may be solved as one."""
        is_cubic = (self.dimension, self.kernel, self.degree) == (1, Polyharmonic(3), 1)
        return is_cubic and self.solver == "auto"

    def as_data(self) -> list[Any]:
        choices = self.degree, self.tol, self.solver, self.duplicates
        data = [kernel_to_dict(self.kernel), *choices, self.matrix.tolist()]
        # Stored runs depend on the digest of these, so later options count only where they act.
        is_tuned = self.tunes_smoothing or self.kernel._scale == "auto"
        data += [self.tunes_smoothing, self.criterion, self.max_condition] * is_tuned
        later = [self.geographic, self.crs, self.log, self.limits, self.block_size]
        return data + [*later, self.block_size and self.block_method] * any(later)


def check_settings(
    dimension: int,
    kernel: Any = None,
    degree: int | None = None,
    tol: float = 1e-6,
    solver: str = "auto",
    duplicates: str = "mean",
    anisotropy: Any = None,
    smoothing: Any = 0.0,
    criterion: str = "auto",
    max_condition: float | None = None,
    geographic: bool = False,
    crs: Any = None,
    log: bool = False,
    limits: Any = None,
    block_size: float | None = None,
    block_method: str = "mean",
) -> Settings:
    geographic = true_or_false("geographic", geographic)
    crs = _check_place(dimension, geographic, as_wkt(crs), anisotropy)
    if geographic:
        dimension, kernel = 3, SPHERES_KERNEL if kernel is None else kernel
    if positive_number("tol", tol) >= 1:
        raise InputError(f"tol is a relative residual and must be below 1, not {tol:g}.")
    kernel = choose_kernel(kernel, dimension)
    if max_condition is not None:
        max_condition = _check_limit(max_condition, kernel, smoothing)
    return Settings(
        kernel,
        _check_degree(degree, kernel),
        float(tol),
        one_of("solver", solver, SOLVERS),
        one_of("duplicates", duplicates, DUPLICATE_RULES),
        check_anisotropy(anisotropy, dimension),
        is_auto(smoothing),
        one_of("criterion", criterion, CRITERIA),
        max_condition,
        geographic=geographic,
        crs=crs,
        log=true_or_false("log", log),
        limits=check_limits(limits),
        block_size=None if block_size is None else positive_number("block_size", block_size),
        block_method=one_of("block_method", block_method, BLOCK_METHODS),
    )


def check_limits(limits: Any) -> tuple[float, float] | None:
    """An end that is None is open."""
    if limits is None:
        return None
    try:
        low, high = limits
        low, high = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high or isinstance(limits, str):
        raise InputError(
            f"limits must be a low and a higher end, either of which may be open, not {limits!r}."
        )
    return (low, high) if np.isfinite([low, high]).any() else None


def _check_place(dimension: int, geographic: bool, crs: str | None, anisotropy: Any) -> str | None:
    if crs and dimension < 2:
        raise InputError("A CRS needs points of two coordinates or more.")
    if not geographic:
        return crs
    if dimension != 2:
        raise InputError(
            f"A geographic fit takes longitude and latitude alone, and these points are "
            f"{dimension}-D. Choose two coordinates, or project them with --to-crs."
        )
    if anisotropy is not None:
        raise InputError(
            "There is no anisotropy on the sphere. Project the points with --to-crs, or take their "
            "degrees as planar with --no-geographic."
        )
    if crs and not is_geographic(crs):
        raise InputError(f"{crs_of(crs).name} is projected, so the fit cannot be geographic too.")
    return crs or as_wkt(WGS84)


def _check_limit(max_condition: float, kernel: Kernel, smoothing: Any) -> float:
    if positive_number("max_condition", max_condition) <= 1:
        raise InputError(f"max_condition must be above 1, not {max_condition:g}.")
    if kernel._scale != "auto" or is_auto(smoothing):
        raise InputError(
            "max_condition chooses the scale. Use a kernel whose scale is 'auto', such as sobolev, "
            "and give the smoothing as a number."
        )
    return float(max_condition)


def _check_degree(degree: int | None, kernel: Kernel) -> int:
    if degree is None:
        return max(kernel.min_degree, 0)
    if whole_number("degree", degree, -1) < kernel.min_degree:
        raise InputError(
            f"The kernel {describe_kernel(kernel)} is solvable only with a polynomial of degree "
            f"{kernel.min_degree} or more, not {degree}. Raise the degree, or leave it out."
        )
    return int(degree)


def check_anisotropy(anisotropy: Any, dimension: int) -> Floats:
    """The matrix that is applied to the points."""
    if anisotropy is None:
        return np.eye(dimension)
    given = as_floats("anisotropy", anisotropy)
    if given.shape not in ((dimension,), (dimension, dimension)):
        raise InputError(
            f"anisotropy must be {dimension} length scales or a ({dimension}, {dimension}) matrix, "
            f"not of the shape {given.shape}."
        )
    if not np.isfinite(given).all():
        raise InputError("anisotropy must be finite.")
    if given.ndim == 1:
        if (given < np.finfo(np.float64).tiny).any():
            raise InputError(f"anisotropy's length scales must be positive, not {given.tolist()}.")
        return np.diag(1 / given)
    if np.linalg.matrix_rank(given) < dimension:
        raise InputError(
            "The anisotropy matrix is singular, so it would put distinct points together."
        )
    return given.copy()
