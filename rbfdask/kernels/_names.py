"""Kernels by name, and as plain data for storage."""

from dataclasses import replace
from typing import Any

from rbfdask._base.checks import one_of
from rbfdask._base.errors import InputError
from rbfdask.kernels._families import (
    Gaussian,
    Kernel,
    Multiquadric,
    Polyharmonic,
    Scale,
    ScaledKernel,
    Sobolev,
    Wendland,
)

NAMED_KERNELS: dict[str, Kernel] = {
    "linear": Polyharmonic(1),
    "thin_plate_spline": Polyharmonic(2),
    "cubic": Polyharmonic(3),
    "quintic": Polyharmonic(5),
    "sobolev": Sobolev(),
    "matern": Sobolev(),
    "wendland": Wendland(),
    "gaussian": Gaussian(),
    "multiquadric": Multiquadric(),
    "inverse_multiquadric": Multiquadric(power=-1),
    "inverse_quadratic": Multiquadric(power=-2),
}

# These keys are in stored models, so they never change.
_FAMILIES: dict[str, type[Kernel]] = {
    "polyharmonic": Polyharmonic,
    "sobolev": Sobolev,
    "wendland": Wendland,
    "gaussian": Gaussian,
    "multiquadric": Multiquadric,
}


def choose_kernel(kernel: Kernel | str | None, dimension: int) -> Kernel:
    """The kernel given or named, or else the default for the dimension."""
    if isinstance(kernel, Kernel):
        return kernel
    if kernel is None:
        kernel = {1: "cubic", 2: "thin_plate_spline"}.get(dimension, "linear")
    return NAMED_KERNELS[one_of("kernel", kernel, NAMED_KERNELS)]


def with_scale(kernel: Kernel, scale: Scale) -> Kernel:
    if not isinstance(kernel, ScaledKernel):
        raise InputError(
            f"The kernel {describe_kernel(kernel)} has no scale. "
            "Leave the scale out, or choose a kernel that has one, such as sobolev."
        )
    return replace(kernel, scale=scale)  # type: ignore[type-var]


def describe_kernel(kernel: Kernel) -> str:
    if isinstance(kernel, Polyharmonic):
        for name, named in NAMED_KERNELS.items():
            if named == kernel:
                return name
    parameters = kernel_to_dict(kernel)
    family = parameters.pop("family")
    shown = (f"{k}={v}" if isinstance(v, str) else f"{k}={v:g}" for k, v in parameters.items())
    return f"{family}({', '.join(shown)})"


def kernel_to_dict(kernel: Kernel) -> dict[str, Any]:
    family = next(name for name, kind in _FAMILIES.items() if isinstance(kernel, kind))
    return {"family": family, **vars(kernel)}


def kernel_from_dict(description: dict[str, Any]) -> Kernel:
    parameters = dict(description)
    return _FAMILIES[parameters.pop("family")](**parameters)
