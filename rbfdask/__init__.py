"""Exact radial basis function interpolation of scattered data, on a laptop or a Dask cluster.

The names in ``__all__`` are public. Modules whose names begin with an underscore are not.
"""

import lazy_loader as _lazy_loader

from rbfdask._released_pickles import register_moved_modules as _register_moved_modules

# The names are listed in __init__.pyi. Each is loaded on first use, so that the command line
# answers --help without NumPy, Numba or Dask.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_register_moved_modules()
