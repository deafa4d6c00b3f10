"""``RBFRegressor``, the estimator for scikit-learn, which is an optional dependency."""

from typing import Any

__all__ = ["RBFRegressor"]

try:
    from rbfdask._sklearn.regressor import RBFRegressor
except ImportError as error:
    if (error.name or "").partition(".")[0] != "sklearn":
        raise

    # ``from rbfdask import *`` and ``help`` look up every public name, so only its use may fail.
    class RBFRegressor:  # type: ignore[no-redef]
        """An estimator for scikit-learn. To use it, run ``pip install "rbfdask[sklearn]"``."""

        def __new__(cls, *args: Any, **kwargs: Any) -> Any:
            raise ImportError(
                "RBFRegressor needs scikit-learn 1.6 or later. Install it with: "
                'pip install "rbfdask[sklearn]"',
                name="sklearn",
            )
