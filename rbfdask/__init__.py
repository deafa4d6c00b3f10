"""Exact radial basis function interpolation of scattered data, on a laptop or a Dask cluster.

The names in ``__all__`` are public. Modules whose names begin with an underscore are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rbfdask._base.errors import AccuracyWarning, ConvergenceError, InputError, RBFDaskError
from rbfdask._base.report import Report
from rbfdask._base.version import __version__
from rbfdask._released_pickles import register_moved_modules as _register_moved_modules

if TYPE_CHECKING:
    from rbfdask import kernels
    from rbfdask._analysis.kernel_matrix import kernel_matrix
    from rbfdask._analysis.power import power_function
    from rbfdask._analysis.scores import Score, Validation
    from rbfdask._analysis.validation import cross_validate
    from rbfdask._fit.fitting import fit
    from rbfdask._io.points import Points, read_points
    from rbfdask._model.grid.mask import Mask
    from rbfdask._model.grid.nodes import Grid
    from rbfdask._model.isosurface.result import Isosurface
    from rbfdask._model.model import Model, load
    from rbfdask._scipy.interpolator import RBFInterpolator
    from rbfdask._service.client import ServiceClient

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Grid",
    "InputError",
    "Isosurface",
    "Mask",
    "Model",
    "Points",
    "RBFDaskError",
    "RBFInterpolator",
    "Report",
    "Score",
    "ServiceClient",
    "Validation",
    "__version__",
    "cross_validate",
    "fit",
    "kernel_matrix",
    "kernels",
    "load",
    "power_function",
    "read_points",
]

# Loaded on first use, so that the command line answers --help without NumPy, Numba or Dask.
_HOMES = {
    "Grid": "_model.grid.nodes",
    "Isosurface": "_model.isosurface.result",
    "Mask": "_model.grid.mask",
    "Model": "_model.model",
    "Points": "_io.points",
    "RBFInterpolator": "_scipy.interpolator",
    "Score": "_analysis.scores",
    "ServiceClient": "_service.client",
    "Validation": "_analysis.scores",
    "cross_validate": "_analysis.validation",
    "fit": "_fit.fitting",
    "kernel_matrix": "_analysis.kernel_matrix",
    "load": "_model.model",
    "power_function": "_analysis.power",
    "read_points": "_io.points",
}

_register_moved_modules()


def __getattr__(name: str) -> Any:
    if name == "kernels":
        return importlib.import_module("rbfdask.kernels")
    if name in _HOMES:
        return getattr(importlib.import_module(f"rbfdask.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'rbfdask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
