"""A kernel's usual lengths, which follow from the spacing of the points alone."""

from dataclasses import replace

from rbfdask._geometry.runs import Runs
from rbfdask._geometry.spacing import least_distance, typical_spacing
from rbfdask.kernels import BSpline, Kernel
from rbfdask.kernels._splines import SEPARATION_SHARE


def to_three_digits(number: float) -> float:
    """Round a choice, so that rounding in the coordinates does not change it."""
    return float(f"{number:.3g}")


def has_open_lengths(kernel: Kernel) -> bool:
    """Say whether the kernel's scale, or a B-spline's spacing, is still to be chosen."""
    return kernel._scale == "auto" or (
        isinstance(kernel, BSpline) and isinstance(kernel.spacing, str)
    )


def with_usual_lengths(kernel: Kernel, places: Runs, unit: float) -> Kernel:
    """Fill in the lengths that are still to be chosen."""
    spacing = typical_spacing(places) * unit
    if isinstance(kernel, BSpline) and kernel.spacing == "auto":
        kernel = replace(kernel, spacing=to_three_digits(spacing))
    if isinstance(kernel, BSpline) and kernel.spacing == "separation":
        kernel = replace(
            kernel, spacing=to_three_digits(SEPARATION_SHARE * least_distance(places) * unit)
        )
    if kernel._scale == "auto":
        kernel = kernel._with_scale(to_three_digits(kernel._spacings_per_scale * spacing))
    return kernel
