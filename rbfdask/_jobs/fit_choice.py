"""A job's options for a fit, as the library takes them."""

from dataclasses import fields
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._fit.settings import SPHERES_KERNEL
from rbfdask._io.options import ReadOptions
from rbfdask._io.points import PointFiles
from rbfdask._jobs.description import FitOptions, InputOptions
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import choose_kernel, split_kernels, with_scale


def read_options(options: InputOptions, **others: Any) -> ReadOptions:
    names = {field.name for field in fields(ReadOptions)} & set(type(options).model_fields)
    return ReadOptions(**{name: getattr(options, name) for name in names} | others)


def kernels_of(
    text: str | None, scale: Any, dimension: int, geographic: bool = False
) -> list[Kernel]:
    """Of several kernels, the scale goes to those whose own is open."""
    if geographic:
        text, dimension = text or SPHERES_KERNEL, 3
    written = split_kernels(text) if text and "," in text else [text]
    kernels = [choose_kernel(each, dimension) for each in written]
    if scale is None:
        return kernels
    if not any(kernel._scale == "auto" for kernel in kernels):
        with_scale(kernels[0], scale)  # refuses one that has no scale at all
        raise InputError("The scale is given both in --kernel and by --scale. Leave one out.")
    return [with_scale(k, scale) if k._scale == "auto" else k for k in kernels]


def arguments_of(options: FitOptions, files: PointFiles) -> dict[str, Any]:
    """All but the kernel, by the names that ``fit`` gives them."""
    dimension = files.dimension
    anisotropy: Any = options.anisotropy
    if (
        anisotropy
        and dimension > 1
        and not isinstance(anisotropy[0], list)
        and len(anisotropy) == dimension**2
    ):
        anisotropy = np.reshape(anisotropy, (dimension, dimension))
    usual = "auto" if files.weighing else 0.0
    names = ["degree", "tol", "solver", "duplicates", "criterion", "max_condition"]
    names += ["block_size", "block_method", "log", "limits"]
    return {name: getattr(options, name) for name in names} | {
        "anisotropy": anisotropy,
        "smoothing": usual if options.smoothing is None else options.smoothing,
        "geographic": files.is_geographic,
        "crs": files.crs,
    }
