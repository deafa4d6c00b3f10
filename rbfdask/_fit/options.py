"""The options of a fit.

A new one is declared here and named in the signature of ``fit``. Its flag, its key in jobs, its
field in ``Settings`` and its part in a run's identity follow from that.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from rbfdask._base.option_kinds import (
    Auto,
    FileOrData,
    Length,
    NotNegative,
    Number,
    NumbersOrRows,
    OrObject,
    Span,
    Switch,
    Text,
    Whole,
    Within,
)
from rbfdask._base.options import Options, option


@dataclass(frozen=True, eq=False, kw_only=True)
class LimitOptions(Options):
    limits: Span | None = option(
        None,
        "Cut the surface off at these. An open end is empty or inf, as in 0,inf; in a job, null.",
    )

    @property
    def closed_limits(self) -> tuple[float, float] | None:
        """The limits with an infinite number for an open end, or None if both ends are open."""
        low, high = self.limits or (None, None)
        if low is None and high is None:
            return None
        return -math.inf if low is None else low, math.inf if high is None else high


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions(LimitOptions):
    """The kernel, the degree and the anisotropy are also checked with the points' dimension."""

    kernel: Annotated[Any, OrObject(Text)] | None = option(
        None,
        "auto, to choose the model from the data. Or linear, thin_plate_spline, cubic, quintic, "
        "sobolev, wendland, gaussian, multiquadric, inverse_multiquadric, inverse_quadratic or "
        "bspline; with parameters, as in 'sobolev(nu=2)'; or a sum of such.",
        metavar="NAME",
        otherwise="auto for map; else cubic in 1-D and thin_plate_spline in 2-D where they are "
        "sound, or linear",
    )
    degree: Annotated[Whole, Within(ge=-1, le=100)] | None = option(
        None, "The degree of the polynomial, -1 for none.", otherwise="the kernel's least"
    )
    anisotropy: NumbersOrRows | Auto | None = option(
        None,
        "A length scale for each axis, a matrix row by row, or auto.",
        metavar="LX,LY|auto",
        otherwise="none, or auto with the kernel auto",
    )
    criterion: Literal["auto", "likelihood", "loo"] = option(
        "auto", "How an auto scale or smoothing is chosen."
    )
    max_condition: Annotated[Number, Within(gt=1)] | None = option(
        None, "Choose instead the largest scale within this condition number."
    )
    tol: Annotated[Number, Within(gt=0, lt=1)] = option(1e-6, "The relative residual to reach.")
    solver: Literal["auto", "cg", "cholesky"] = option("auto", "All give the same model.")
    duplicates: Literal["mean", "first", "error"] | None = option(
        None,
        "What to do with repeated places.",
        otherwise="mean, unless they differ widely and a column such as a date tells them apart",
    )
    block_size: Length | None = option(None, "First reduce each block's rows to one.")
    block_method: Literal["mean", "median"] = option("mean", "How a block is reduced.")
    log: Switch = option(False, "Fit the values' logarithms, so that the surface is positive.")
    transform: Literal["auto", "none", "sqrt", "log"] | None = option(
        None,
        "Fit the roots or the logarithms of skewed values. The model gives their mean.",
        otherwise="auto with the kernel auto, else none",
    )
    variance: Literal["global", "local"] | None = option(
        None,
        "One variance for the whole survey, or one that follows its roughness.",
        otherwise="local with the kernel auto, else global",
    )
    robust: Switch | None = option(
        None,
        "Leave out the blunders, and list them.",
        otherwise="no; for map, yes if the values plainly have spikes",
    )


@dataclass(frozen=True, kw_only=True)
class ScaleOptions(Options):
    """``fit`` takes the scale within the kernel, and the smoothing as an array with the rows."""

    scale: Auto | Length | None = option(
        None, "The kernel's scale, if it has one.", otherwise="auto"
    )
    smoothing: NotNegative | Auto | None = option(
        None,
        "Added to the diagonal; 0 interpolates.",
        metavar="NUMBER|auto",
        otherwise="0, or auto with weights, errors or the kernel auto",
    )


@dataclass(frozen=True, kw_only=True)
class LineOptions(Options):
    faults: FileOrData | None = option(None, "Lines across which the surface may jump.")
    within: FileOrData | None = option(
        None, "A shore, with any islands. Values do not cross its land, and the map ends there."
    )
    along: FileOrData | None = option(
        None, "A centre line, whose bends the continuity follows. Or its banks, or their polygon."
    )


@dataclass(frozen=True, kw_only=True)
class ConstraintOptions(LineOptions):
    breaklines: FileOrData | None = option(
        None, "Lines with heights, which the surface follows and may crease along."
    )
    gradients: FileOrData | None = option(
        None, "A table of places, with slopes along each axis or with dip and azimuth."
    )
    gradient_smoothing: NotNegative = option(0.0, "The smoothing of the gradients.")
    inequalities: FileOrData | None = option(
        None, "A table of places, with the bounds lower and upper. Either may be empty."
    )
    start: FileOrData | None = option(
        None,
        "Begin from this model of nearly the same rows, and reach the same answer sooner.",
        metavar="MODEL.zarr",
        in_identity=False,
    )
