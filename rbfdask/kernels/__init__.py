"""The functions that a model is built from."""

from rbfdask.kernels._families import (
    Gaussian,
    Kernel,
    Multiquadric,
    Polyharmonic,
    Sobolev,
    Wendland,
)
from rbfdask.kernels._radial import Radial
from rbfdask.kernels._splines import BSpline, KnotSpline
from rbfdask.kernels._sums import Sum

__all__ = [
    "BSpline",
    "Gaussian",
    "Kernel",
    "KnotSpline",
    "Multiquadric",
    "Polyharmonic",
    "Radial",
    "Sobolev",
    "Sum",
    "Wendland",
]
