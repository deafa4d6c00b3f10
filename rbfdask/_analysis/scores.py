"""What cross-validation finds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.tables import plain_table
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import describe_kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Score:
    """One kernel's errors at rows that it did not see. Each figure is shaped like one value.

    Attributes
    ----------
    kernel, smoothing
        With what was chosen for them. ``smoothing`` is None if each point has its own.
    errors : (n, ...) array
        Each row's value less its prediction; NaN for a row that was dropped.
    failure : str or None
        Why this kernel could not be fitted. All its errors are then NaN.
    """

    kernel: Kernel
    smoothing: float | None
    errors: Floats = field(repr=False)
    failure: str | None = None

    @property
    def rmse(self) -> Any:
        return np.sqrt(np.mean(self._known**2, axis=0))

    @property
    def mae(self) -> Any:
        return np.mean(np.abs(self._known), axis=0)

    @property
    def worst(self) -> Any:
        return np.max(np.abs(self._known), axis=0)

    @property
    def bias(self) -> Any:
        return np.mean(self._known, axis=0)

    @property
    def _known(self) -> Floats:
        is_known = ~np.isnan(self.errors.reshape(len(self.errors), -1)).any(axis=1)
        return self.errors[is_known] if is_known.any() else self.errors


@dataclass(frozen=True, eq=False, kw_only=True)
class Validation:
    """The ``scores`` of some kernels, the best first. It prints as a table."""

    method: str
    scores: tuple[Score, ...]

    @property
    def best(self) -> Score:
        return self.scores[0]

    @property
    def rmse(self) -> Any:
        """The best kernel's."""
        return self.best.rmse

    @property
    def errors(self) -> Floats:
        """The best kernel's."""
        return self.best.errors

    def __str__(self) -> str:
        def shown(figures: Any) -> str:
            return "-" if figures is None else ",".join(f"{x:.5g}" for x in np.ravel(figures))

        rows = [
            [describe_kernel(s.kernel), *map(shown, (s.smoothing, s.rmse, s.mae, s.worst, s.bias))]
            for s in self.scores
            if not s.failure
        ]
        table = plain_table(["kernel", "smoothing", "rmse", "mae", "worst", "bias"], rows)
        failures = [
            f"{describe_kernel(s.kernel)} failed: {s.failure}" for s in self.scores if s.failure
        ]
        return "\n".join([self.method, table, *failures])
