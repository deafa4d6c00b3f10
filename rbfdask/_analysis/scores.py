"""``Score`` and ``Validation``: the results of cross-validation."""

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
    kernel : Kernel
        With any scale that was chosen for it.
    smoothing : float or None
        As given or as chosen; None if each point has its own.
    errors : (n, ...) array
        Each row's value less its prediction; NaN for a row that was dropped.
    failure : str or None
        Why this kernel could not be fitted. All its errors are then NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import rbfdask
    >>> points = np.random.default_rng(0).uniform(0, 1, (200, 2))
    >>> values = np.sin(3 * points[:, 0]) + points[:, 1]
    >>> score = rbfdask.cross_validate(points, values).best
    >>> score.errors.shape, bool(score.mae < score.rmse < score.worst)
    ((200,), True)
    """

    __module__ = "rbfdask"

    kernel: Kernel
    smoothing: float | None
    errors: Floats = field(repr=False)
    failure: str | None = None

    @property
    def rmse(self) -> Any:
        """The root mean square of the errors."""
        return np.sqrt(np.mean(self._known**2, axis=0))

    @property
    def mae(self) -> Any:
        """The mean absolute error."""
        return np.mean(np.abs(self._known), axis=0)

    @property
    def worst(self) -> Any:
        """The largest absolute error."""
        return np.max(np.abs(self._known), axis=0)

    @property
    def bias(self) -> Any:
        """The mean error: positive if the predictions are too low."""
        return np.mean(self._known, axis=0)

    @property
    def _known(self) -> Floats:
        is_known = ~np.isnan(self.errors.reshape(len(self.errors), -1)).any(axis=1)
        return self.errors[is_known] if is_known.any() else self.errors


@dataclass(frozen=True, eq=False, kw_only=True)
class Validation:
    """The result of ``cross_validate``. It prints as a table.

    Attributes
    ----------
    method : str
        How the rows were left out, in words.
    scores : tuple of Score
        One for each kernel, the best first.

    Examples
    --------
    >>> import numpy as np
    >>> import rbfdask
    >>> points = np.random.default_rng(0).uniform(0, 1, (200, 2))
    >>> values = np.sin(3 * points[:, 0]) + points[:, 1]
    >>> validation = rbfdask.cross_validate(points, values, ["linear", "cubic"], method="kfold")
    >>> validation.method, len(validation.scores)
    ('5 random folds', 2)
    """

    __module__ = "rbfdask"

    method: str
    scores: tuple[Score, ...]

    @property
    def best(self) -> Score:
        """The score of the best kernel."""
        return self.scores[0]

    @property
    def rmse(self) -> Any:
        """The best kernel's root mean square error."""
        return self.best.rmse

    @property
    def errors(self) -> Floats:
        """The best kernel's error at each row."""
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
