"""What was chosen for a model, in plain words."""

import math

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.names import axis_names
from rbfdask._base.skew import IN_WORDS
from rbfdask._fit.problem import Problem
from rbfdask._fit.settings import Settings
from rbfdask.kernels import Kernel, Sobolev, Sum
from rbfdask.kernels._names import describe_kernel

_ROUGHNESS = {0.5: "rough", 1.0: "fairly smooth", 1.5: "smooth", 2.5: "very smooth"}
# A smoothing below this share of the kernel's peak only steadies the solve.
_NO_NOISE = 1e-8


def in_words(
    problem: Problem, settings: Settings, smoothing: float | None, is_tilted: bool
) -> str | None:
    parts = ["a slope that goes on beyond the points"] * is_tilted
    if settings.unskewing and settings.chooses_kernel:
        parts.append(f"skewed values, fitted as {IN_WORDS[settings.unskewing]}")
    if usual := settings.unsound_kernel:
        parts.append(
            f"{describe_kernel(problem.kernel)}, since {describe_kernel(usual)} would overshoot "
            "between these points"
        )
    if settings.chooses_kernel:
        parts.append(_variation(problem.kernel, " degrees" if settings.geographic else ""))
        if settings.tunes_smoothing:
            is_noisy = (smoothing or 0.0) > _NO_NOISE * float(problem.kernel(0.0))
            parts.append("some noise, which is smoothed away" if is_noisy else "no noise")
    if settings.slopes is not None:
        parts.append("covariates that count as they do across the gaps")
    if (lift := problem.frame.lift) and lift.across:
        times = math.hypot(1, lift.across)
        parts.append(f"{times:.2g} times as long along the centre line as across")
    if settings.chooses_anisotropy and settings.unlike:
        parts.append(_scale_of_last_axis(problem.frame.anisotropy, settings))
    elif settings.chooses_anisotropy:
        parts.append(_direction(problem.frame.anisotropy))
    return "; ".join(parts) or None


def _variation(kernel: Kernel, unit: str) -> str:
    terms = [term for _, term in kernel.terms] if isinstance(kernel, Sum) else [kernel]
    return ", and ".join(
        f"{_ROUGHNESS[term.nu]} variation on a scale of {term.scale:g}{unit}"
        for term in terms
        if isinstance(term, Sobolev)
    )


def _scale_of_last_axis(matrix: Floats, settings: Settings) -> str:
    """Say how far a step along it counts, for one who moves with any drift."""
    space, unit = len(matrix) - settings.unlike, " degrees" if settings.geographic else ""
    length = abs(matrix[-1, -1]) / abs(np.linalg.det(matrix[:space, :space])) ** (1 / space)
    if settings.has_time:
        drift = float(np.linalg.norm(np.linalg.solve(matrix[:space, :space], matrix[:space, -1])))
        words = f"an hour counts as a distance of {3600 * length:.3g}{unit}"
        return words + f", beside a drift of {3600 * drift:.3g}{unit}" * bool(drift > length / 2)
    return f"a unit of the last coordinate counts as a distance of {length:.3g}{unit}"


def _direction(matrix: Floats) -> str:
    _, sizes, directions = np.linalg.svd(matrix)
    if (ratio := sizes[0] / sizes[-1]) < 1.001:
        return "alike in all directions"
    if len(matrix) == 2:
        angle = round(math.degrees(math.atan2(*directions[-1][::-1]))) % 180
        return f"{ratio:.3g} times as long at {angle} degrees from the x axis as across"
    axis = axis_names(len(matrix))[np.abs(directions[0]).argmax()]
    return f"{ratio:.3g} times as long one way as in the direction nearest to {axis}"
