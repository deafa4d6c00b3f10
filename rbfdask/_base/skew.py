"""Roots and logarithms, which are fitted in place of skewed values, and the way back from them."""

from typing import Literal

import numpy as np

from rbfdask._base.arrays import Floats

Unskewing = Literal["sqrt", "log"]

IN_WORDS = {"sqrt": "roots", "log": "logarithms"}


def unskewed(transform: Unskewing | None, table: Floats, covariates: int = 0) -> Floats:
    """Transform a table's values. Any ``covariates`` are its last columns, and stay as they are."""
    if transform is None:
        return table
    values, others = np.hsplit(table, [table.shape[1] - covariates])
    return np.hstack([{"sqrt": np.sqrt, "log": np.log}[transform](values), others])


def median_of(transform: Unskewing | None, fitted: Floats) -> Floats:
    """Undo the transform. That takes any quantile of what was fitted to the values' own."""
    if transform == "sqrt":
        return np.square(np.maximum(fitted, 0.0))
    with np.errstate(over="ignore"):
        return np.exp(fitted) if transform else fitted


def mean_of(transform: Unskewing | None, fitted: Floats, variances: Floats) -> Floats:
    """Return the values' mean, if what was fitted is normal with these variances."""
    if transform == "sqrt":
        return median_of(transform, fitted) + variances
    return median_of(transform, fitted + variances / 2) if transform else fitted


def deviation_of(transform: Unskewing, means: Floats, variances: Floats) -> Floats:
    """Return the standard deviation of values with these means, from that of what was fitted."""
    if transform == "sqrt":
        return np.sqrt(variances * (4 * means - 2 * variances))
    return means * np.sqrt(np.expm1(variances))
