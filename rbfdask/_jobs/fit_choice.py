"""A job's options for a fit, as the library takes them."""

from typing import Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._jobs.description import FitOptions
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import choose_kernel, split_kernels, with_scale


def kernels_of(text: str | None, scale: Any, dimension: int) -> list[Kernel]:
    """Of several kernels, the scale goes to those whose own is open."""
    written = split_kernels(text) if text and "," in text else [text]
    kernels = [choose_kernel(each, dimension) for each in written]
    if scale is None:
        return kernels
    if not any(kernel._scale == "auto" for kernel in kernels):
        with_scale(kernels[0], scale)  # refuses one that has no scale at all
        raise InputError("The scale is given both in --kernel and by --scale. Leave one out.")
    return [with_scale(k, scale) if k._scale == "auto" else k for k in kernels]


def arguments_of(options: FitOptions, dimension: int) -> dict[str, Any]:
    """All but the kernel, by the names that ``fit`` gives them."""
    anisotropy: Any = options.anisotropy
    if (
        anisotropy
        and dimension > 1
        and not isinstance(anisotropy[0], list)
        and len(anisotropy) == dimension**2
    ):
        anisotropy = np.reshape(anisotropy, (dimension, dimension))
    names = "degree", "tol", "solver", "duplicates", "smoothing", "criterion", "max_condition"
    return {name: getattr(options, name) for name in names} | {"anisotropy": anisotropy}
