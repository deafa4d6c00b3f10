"""A job's options for a fit, as the library takes them."""

from typing import Any

import numpy as np

from rbfdask._base.crs import is_geographic
from rbfdask._base.documents import Document
from rbfdask._base.errors import InputError
from rbfdask._base.options import pick
from rbfdask._base.units import in_units, question_degrees
from rbfdask._fit.options import FitOptions
from rbfdask._fit.settings import NO_SMOOTHING, SPHERES_KERNEL
from rbfdask._io.options import ReadOptions
from rbfdask._io.points import PointFiles
from rbfdask.kernels._names import choose_kernel, split_kernels, with_scale


def read_options(keys: Document, **others: Any) -> ReadOptions:
    is_stretched = isinstance(getattr(keys, "anisotropy", None), list)
    return ReadOptions(**pick(ReadOptions, dict(keys)) | others, is_stretched=is_stretched)


def kernels_for(keys: Document, files: PointFiles, usual: str | None = None) -> list[Any]:
    """The kernels that a job names, for the points in these files."""
    given = dict(keys)
    if (scale := given["scale"]) not in (None, "auto"):
        if is_geographic(files.crs):
            question_degrees("scale", scale, 180)
        scale = in_units("scale", scale, files.crs)
    return kernels_of(given["kernel"] or usual, scale, files.dimension, files.is_geographic)


def kernels_of(text: str | None, scale: Any, dimension: int, geographic: bool = False) -> list[Any]:
    """Parse one kernel or several, or "auto", and give the scale to those whose own is open."""
    if geographic:
        text, dimension = text or SPHERES_KERNEL, 3
    written = split_kernels(text) if text and "," in text else [text]
    if scale is None:
        return [each if each == "auto" else choose_kernel(each, dimension) for each in written]
    if "auto" in written:
        raise InputError("``kernel='auto'`` chooses its own scales. Name a kernel for ``scale``.")
    kernels = [choose_kernel(each, dimension) for each in written]
    if not any(kernel._scale == "auto" for kernel in kernels):
        with_scale(kernels[0], scale)  # refuses one that has no scale at all
        raise InputError("The scale is given both in ``kernel`` and by ``scale``. Leave one out.")
    return [with_scale(k, scale) if k._scale == "auto" else k for k in kernels]


def arguments_of(keys: Document, files: PointFiles) -> dict[str, Any]:
    """The arguments for ``fit``, but for the rows and the kernel."""
    given, dimension = dict(keys), files.dimension
    arguments = pick(FitOptions, given) | {"geographic": files.is_geographic, "crs": files.crs}
    del arguments["kernel"]
    if dimension > 1 and _is_flat_matrix(given["anisotropy"], dimension):
        arguments["anisotropy"] = np.reshape(given["anisotropy"], (dimension, dimension))
    usual = "auto" if files.weighing else NO_SMOOTHING
    return arguments | {"smoothing": usual if given["smoothing"] is None else given["smoothing"]}


def _is_flat_matrix(numbers: Any, dimension: int) -> bool:
    return (
        isinstance(numbers, list)
        and len(numbers) == dimension**2
        and not isinstance(numbers[0], list)
    )
