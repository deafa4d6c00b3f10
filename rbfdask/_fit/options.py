"""The options of a fit.

A new one is declared here and named in the signature of ``fit``. Its flag, its key in jobs, its
field in ``Settings`` and its part in the digest follow from that.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from rbfdask._base.errors import InputError
from rbfdask._base.option_kinds import (
    LENGTH,
    NUMBERS_OR_ROWS,
    READ_PATH,
    SWITCH,
    TEXT,
    Kind,
    Within,
    choice,
    number,
    number_or_auto,
    numbers,
    or_auto,
    whole,
)
from rbfdask._base.options import option


def check_limits(name: str, limits: Any) -> tuple[float, float] | None:
    """An end that is None is open."""
    try:
        low, high = limits
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high or isinstance(limits, str):
        raise InputError(
            f"``{name}`` must be a low and a higher end, either of which may be open, "
            f"not {limits!r}."
        )
    return (low, high) if math.isfinite(low) or math.isfinite(high) else None


def _parse_end(text: str) -> float | None:
    return None if not text.strip() or math.isinf(float(text)) else float(text)


_LIMITS = numbers(
    Annotated[list[float | None], Within(min_length=2, max_length=2)],
    _parse_end,
    check=check_limits,
    metavar="LOW,HIGH",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """The kernel, the degree and the anisotropy are checked with the points' dimension."""

    kernel: Any = option(
        None,
        TEXT,
        "auto, to choose the model from the data. Or linear, thin_plate_spline, cubic, quintic, "
        "sobolev, wendland, gaussian, multiquadric, inverse_multiquadric, inverse_quadratic or "
        "bspline; with parameters, as in 'sobolev(nu=2)'; or a sum of such.",
        otherwise="auto for map; else cubic in 1-D, thin_plate_spline in 2-D, linear above",
    )
    degree: int | None = option(
        None,
        whole(least=-1, most_in_jobs=100),
        "The degree of the polynomial, -1 for none.",
        otherwise="the kernel's least",
    )
    anisotropy: Any = option(
        None,
        or_auto(NUMBERS_OR_ROWS),
        "A length scale for each axis, a matrix row by row, or auto.",
        metavar="LX,LY|auto",
        otherwise="none, or auto with the kernel auto",
    )
    criterion: str = option(
        "auto", choice("auto", "likelihood", "loo"), "How an auto scale or smoothing is chosen."
    )
    max_condition: float | None = option(
        None, number(above=1), "Choose instead the largest scale within this condition number."
    )
    tol: float = option(1e-6, number(below=1), "The relative residual to reach.")
    solver: str = option("auto", choice("auto", "cg", "cholesky"), "All give the same model.")
    duplicates: str = option(
        "mean", choice("mean", "first", "error"), "What to do with repeated places."
    )
    block_size: float | None = option(None, LENGTH, "First reduce each block's rows to one.")
    block_method: str = option("mean", choice("mean", "median"), "How a block is reduced.")
    log: bool = option(
        False, SWITCH, "Fit the values' logarithms, so that the surface is positive."
    )
    limits: tuple[float, float] | None = option(
        None,
        _LIMITS,
        "Cut the surface off at these. An open end is empty or inf, as in 0,inf; in a job, null.",
    )
    variance: str | None = option(
        None,
        choice("global", "local"),
        "One variance for the whole survey, or one that follows its roughness.",
        otherwise="local with the kernel auto, else global",
    )
    robust: bool = option(False, SWITCH, "Leave out the blunders, and list them.")


@dataclass(frozen=True, kw_only=True)
class FileFitOptions:
    """Python gives the scale within the kernel, and the smoothing as an array with the rows."""

    scale: float | str | None = option(
        None,
        or_auto(LENGTH),
        "The kernel's scale, if it has one.",
        otherwise="auto",
    )
    smoothing: float | str | None = option(
        None,
        number_or_auto(Annotated[float, Within(ge=0)], "NUMBER|auto"),
        "Added to the diagonal; 0 interpolates.",
        otherwise="0, or auto with weights, errors or the kernel auto",
    )


@dataclass(frozen=True, kw_only=True)
class ConstraintOptions:
    """Python gives arrays, and a model, in place of these files."""

    faults: str | None = option(None, READ_PATH, "Lines across which the surface may jump.")
    breaklines: str | None = option(
        None, READ_PATH, "Lines with heights, which the surface follows and may crease along."
    )
    gradients: str | None = option(
        None, READ_PATH, "A table of places, with slopes along each axis or with dip and azimuth."
    )
    gradient_smoothing: float = option(
        0.0,
        Kind(
            in_jobs=Annotated[float, Within(ge=0)],
            parse=float,
            expected="a number",
            metavar="NUMBER",
        ),
        "The smoothing of the gradients.",
    )
    inequalities: str | None = option(
        None, READ_PATH, "A table of places, with the bounds lower and upper. Either may be empty."
    )
    start: str | None = option(
        None,
        READ_PATH,
        "Begin from this model of nearly the same rows, and reach the same answer sooner.",
        metavar="MODEL.zarr",
        in_digest=False,
    )
