"""What every solver returns."""

from typing import Any, NamedTuple

from rbfdask._base.arrays import Floats


class Solution(NamedTuple):
    """``polynomial`` is in the orthonormal terms. ``residuals`` are relative, one to a column."""

    # Wherever the tiles are kept; and the norm of each column.
    coefficients: Any
    coefficient_norms: Floats
    polynomial: Floats
    residuals: Floats
    iterations: int
    # False if the solver stalled or broke down, whatever residual it had reached.
    converged: bool
    # What was added to the diagonal to keep it definite. The residuals are for the system without.
    shift: float = 0.0
    # Each column's dot with the values, from a solver whose coefficients are not alpha.
    energies: Floats | None = None
