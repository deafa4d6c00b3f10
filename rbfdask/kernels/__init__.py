"""The radial functions that a model is built from."""

from rbfdask.kernels._families import (
    Gaussian,
    Kernel,
    Multiquadric,
    Polyharmonic,
    Sobolev,
    Wendland,
)

__all__ = ["Gaussian", "Kernel", "Multiquadric", "Polyharmonic", "Sobolev", "Wendland"]
