"""A fit's options, checked together and completed for the points' dimension."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import WGS84, as_wkt, crs_of, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.options import checked, resolved
from rbfdask._base.skew import Unskewing
from rbfdask._base.units import in_units
from rbfdask._fit.ingest.rows import is_auto
from rbfdask._fit.options import FitOptions
from rbfdask._geometry import sphere
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.lift import Lift
from rbfdask._geometry.polynomials import term_count
from rbfdask._geometry.traces import Lines
from rbfdask._io.arrays import as_floats
from rbfdask._selection.lengths import to_three_digits
from rbfdask._store.identity import Identity, open_ends
from rbfdask.kernels import Kernel, Polyharmonic, Sobolev
from rbfdask.kernels._names import choose_kernel, describe_kernel, kernel_to_dict

# The default for longitude and latitude: the sphere is a surface, though its points are in space.
SPHERES_KERNEL = "thin_plate_spline"
_STAND_IN = Sobolev(0.5)


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(FitOptions):
    kernel: Kernel
    degree: int
    # The matrix that is applied to the points.
    anisotropy: Any
    # In the coordinates' units.
    block_size: float | None = None
    block_size_has_unit: bool = False
    limits: Any = None
    duplicates: Literal["mean", "first", "error"] = "mean"
    transform: Literal["auto", "none", "sqrt", "log"] = "none"
    # None leaves it to the evidence of spikes.
    robust: bool | None = False
    tunes_smoothing: bool = False
    geographic: bool = False
    crs: str | None = None
    has_time: bool = False
    # How many of the last coordinates are in units of their own: time, or a depth on the sphere.
    unlike: int = 0
    # Where longitude and latitude go to a tangent plane. Until the rows' box is known, which
    # ``is_placed`` says, any place stands in for it.
    tangent: sphere.Tangent | None = None
    is_placed: bool = False
    # Whether a fit on the sphere goes to such a plane if an anisotropy is found there.
    seeks_plane: bool = False
    # Until the choice is made, the kernel and the anisotropy above only stand in for these.
    chooses_kernel: bool = False
    chooses_anisotropy: bool = False
    # Whether an exact fit's usual kernel, and its equal axes, give way if they are unsound.
    checks_kernel: bool = False
    checks_axes: bool = False
    # The usual kernel, once it has given way.
    unsound_kernel: Kernel | None = None
    # Whether no degree was given.
    has_least_degree: bool = False
    # How many of the rows' last columns are covariates.
    covariates: int = 0
    # Their slopes, if those were chosen across gaps and are not left to the solve.
    slopes: Floats | None = None
    # A first estimate of the groups' offsets, which are taken off while parameters are chosen.
    offsets: Floats | None = None
    # The share of their likeliest variance that validation allows them.
    offset_share: float = 1.0
    # Whether the model is validated across gaps, as a local variance, a map and a report need.
    is_assessed: bool = False
    # A residual up to this is not warned of, even if it misses ``tol``.
    tolerated: float = 0.0
    # These follow from the source's constraints, and are identified with its rows.
    lines: Lines | None = None
    has_gradients: bool = False

    @property
    def dimension(self) -> int:
        """Of the space that the points are in, which for the sphere and with ``lines`` is 3."""
        return len(self.anisotropy)

    @property
    def terms(self) -> int:
        """Of the whole polynomial; on the sphere, of that on a small patch."""
        return term_count(self.dimension - self.is_rotated - bool(self.lines), self.degree)

    @property
    def is_rotated(self) -> bool:
        """Whether the points are on the sphere itself, and not on a plane."""
        return self.geographic and not self.tangent

    def chart(self, lift: Lift | None = None) -> Frame:
        """Return a frame that only changes the coordinates."""
        zeros = np.zeros(self.dimension)
        return Frame(zeros, np.eye(len(zeros)), zeros, 1.0, self.geographic, lift, self.tangent)

    def placed(self, low: Floats, high: Floats) -> "Settings":
        """Settle what the rows' box decides: the plane or the sphere, and a first scale of time."""
        if self.is_placed:
            return self
        matrix, tangent = self.anisotropy, self.tangent and sphere.tangent_of(low, high)
        if self.unlike and self.chooses_anisotropy:
            space, own = np.split(high - low, [-self.unlike])
            scales = np.where(own * space.max() > 0, space.max() / np.where(own > 0, own, 1), 1.0)
            matrix = np.diag([*np.ones(len(space)), *map(to_three_digits, scales)])
        if self.tangent and not tangent:
            matrix = _for_the_sphere(matrix, bool(self.lines))
        return replace(self, anisotropy=matrix, tangent=tangent, is_placed=True)

    @property
    def awaits_kernel(self) -> bool:
        return self.chooses_kernel and self.kernel is _STAND_IN

    @property
    def chooses_degree(self) -> bool:
        is_open = self.has_least_degree and (self.chooses_kernel or self.checks_kernel)
        return (
            is_open and self.degree == 0 and not (self.geographic or self.lines or self.covariates)
        )

    @property
    def unskewing(self) -> Unskewing | None:
        return self.transform if self.transform in ("sqrt", "log") else None

    @property
    def as_released(self) -> "Settings":
        """Without the choices that the first format of checkpoints knew nothing of."""
        fixed: dict[str, Any] = dict.fromkeys(
            ["checks_kernel", "has_least_degree", "seeks_plane"], False
        )
        return replace(self, **fixed, transform="none", robust=bool(self.robust))

    @property
    def is_spline(self) -> bool:
        """Whether the interpolant is the natural cubic spline, and may be solved as one."""
        is_cubic = (self.dimension, self.kernel, self.degree) == (1, Polyharmonic(3), 1)
        return is_cubic and self.solver == "auto" and not self.covariates

    @property
    def identity(self) -> Identity:
        """Each option as it was resolved, in plain data."""
        is_tuned = self.tunes_smoothing or self.kernel._scale == "auto"
        return resolved(self, FitOptions) | {
            "kernel": "auto" if self.chooses_kernel else kernel_to_dict(self.kernel),
            "kernel_is_checked": self.checks_kernel,
            "limits": open_ends(self.limits),
            "anisotropy": "auto" if self.chooses_anisotropy else self.anisotropy.tolist(),
            "criterion": self.criterion if is_tuned else None,
            "block_method": self.block_size and self.block_method,
            "dimension": self.dimension,
            "geographic": self.geographic,
            "crs": self.crs,
            "time": self.has_time,
            "validated": self.is_assessed,
        }


def check_settings(
    dimension: int,
    *,
    smoothing: Any = None,
    geographic: bool = False,
    crs: Any = None,
    covariates: int = 0,
    has_time: bool = False,
    **given: Any,
) -> Settings:
    """``given`` are ``FitOptions``. The other arguments describe the rows."""
    asked = checked(FitOptions, given)
    options: dict[str, Any] = vars(asked) | {"limits": asked.closed_limits}
    kernel, anisotropy = asked.kernel, asked.anisotropy
    smoothing, chooses_kernel = smoothing_for(kernel, smoothing), is_auto(kernel)
    unlike = max(dimension - 2, 0) if geographic else int(has_time and dimension > 1)
    seeks_anisotropy = is_auto(anisotropy) or (
        anisotropy is None and (chooses_kernel or unlike > 0)
    )
    # A smoothing is in the units of its kernel, which must then stay.
    checks_kernel = kernel is None and np.ndim(smoothing) == 0 and smoothing == 0
    if asked.limits and not options["limits"] and (chooses_kernel or checks_kernel):
        options["limits"] = -math.inf, math.inf  # Two open ends say to choose none.
    if asked.log and asked.transform not in (None, "none"):
        raise InputError("Give either ``log``, for the median, or ``transform``, for the mean.")
    if chooses_kernel:
        kernel, options["variance"] = _STAND_IN, asked.variance or "local"
        if options["max_condition"] or options["criterion"] != "auto":
            raise InputError(
                "``kernel='auto'`` has a rule of its own, so give no ``criterion`` and no "
                "``max_condition``. They are for a named kernel, such as sobolev."
            )
    anisotropy = None if is_auto(anisotropy) else anisotropy
    crs = _check_place(dimension, geographic, as_wkt(crs))
    if options["block_size"]:
        options["block_size"] = in_units("block_size", options["block_size"], crs)
    if options["block_size"] and unlike:
        raise InputError(
            "A ``block_size`` is one length, and these coordinates are in different units. Reduce "
            "the rows beforehand."
        )
    is_rotated = geographic and dimension == 2 and anisotropy is None
    kernel = SPHERES_KERNEL if kernel is None and geographic and dimension == 2 else kernel
    options["kernel"] = kernel = choose_kernel(kernel, dimension + geographic)
    options["degree"] = _check_degree(options["degree"], kernel)
    options["anisotropy"] = check_anisotropy(anisotropy, dimension + is_rotated)
    if options["max_condition"] and (kernel._scale != "auto" or is_auto(smoothing)):
        raise InputError(
            "``max_condition`` chooses the scale. Use a kernel whose scale is 'auto', such as "
            "sobolev, and give ``smoothing`` as a number."
        )
    options["variance"] = options["variance"] or "global"
    options["duplicates"] = options["duplicates"] or "mean"
    options["robust"] = bool(asked.robust)
    is_free = chooses_kernel and not asked.log and options["degree"] >= 0
    options["transform"] = asked.transform or ("auto" if is_free else "none")
    return Settings(
        **options,
        block_size_has_unit=isinstance(asked.block_size, str),
        tunes_smoothing=is_auto(smoothing),
        geographic=geographic,
        crs=crs,
        chooses_kernel=chooses_kernel,
        has_time=has_time,
        unlike=unlike,
        tangent=(0.0, 0.0) if geographic and not is_rotated else None,
        seeks_plane=seeks_anisotropy and is_rotated,
        chooses_anisotropy=seeks_anisotropy and not is_rotated and dimension > 1,
        checks_kernel=checks_kernel,
        checks_axes=checks_kernel and asked.anisotropy is None and not (geographic or unlike),
        has_least_degree=asked.degree is None,
        covariates=covariates,
        is_assessed=chooses_kernel or options["variance"] == "local",
    )


def smoothing_for(kernel: Any, smoothing: Any, is_noisy: bool = False) -> Any:
    """Resolve a smoothing that was not given. It is chosen with the kernel, weights or groups."""
    if smoothing is None:
        return "auto" if is_auto(kernel) or is_noisy else 0.0
    return smoothing


def _check_place(dimension: int, geographic: bool, crs: str | None) -> str | None:
    if crs and dimension < 2 and not geographic:
        raise InputError("A CRS needs points of two coordinates or more.")
    if not geographic:
        return crs
    if dimension < 2:
        raise InputError("A geographic fit takes longitude and latitude, and these points are 1-D.")
    if crs and not is_geographic(crs):
        raise InputError(f"{crs_of(crs).name} is projected, so the fit cannot be geographic too.")
    return crs or as_wkt(WGS84)


def _for_the_sphere(matrix: Floats, has_lines: bool) -> Floats:
    """Turn a matrix on the tangent plane into one in space, if it scales only further axes."""
    scales = matrix.diagonal()
    if has_lines or len(scales) == 2 or (matrix != np.diag([1.0, 1.0, *scales[2:]])).any():
        what = "Faults, shores and centre lines need" if has_lines else "This ``anisotropy`` needs"
        raise InputError(
            f"{what} a plane, and these points reach over {sphere.REGION_DEGREES} degrees from "
            "their centre. Project them as they are read, with ``to_crs=``, or take their degrees "
            "as planar with ``geographic=False``."
        )
    return np.diag([1.0, *scales])


def with_lifted_axis(matrix: Floats) -> Floats:
    """Add the lift's coordinate w to a matrix on the plane."""
    lifted = np.eye(3)
    lifted[:2, :2] = matrix
    return lifted


def _check_degree(degree: int | None, kernel: Kernel) -> int:
    if degree is None:
        return max(kernel.min_degree, 0)
    if degree < kernel.min_degree:
        raise InputError(
            f"The kernel {describe_kernel(kernel)} is solvable only with a polynomial of degree "
            f"{kernel.min_degree} or more, not {degree}. Raise ``degree``, or leave it out."
        )
    return degree


def check_anisotropy(anisotropy: Any, dimension: int) -> Floats:
    """The matrix that is applied to the points."""
    if anisotropy is None:
        return np.eye(dimension)
    given = as_floats("anisotropy", anisotropy)
    if dimension > 1 and given.shape == (dimension**2,):  # a flag gives a matrix row by row
        given = given.reshape(dimension, dimension)
    if given.shape not in ((dimension,), (dimension, dimension)):
        raise InputError(
            f"``anisotropy`` must be {dimension} length scales or a ({dimension}, {dimension}) "
            f"matrix, not of the shape {given.shape}."
        )
    if given.ndim == 1:
        if (given < np.finfo(np.float64).tiny).any():
            raise InputError(
                f"``anisotropy``'s length scales must be positive, not {given.tolist()}."
            )
        return np.diag(1 / given)
    if np.linalg.matrix_rank(given) < dimension:
        raise InputError(
            "The anisotropy matrix is singular, so it would put distinct points together."
        )
    return given.copy()
