"""What every solver returns."""

from typing import Any, NamedTuple

from rbfdask._base.arrays import Floats


class Solution(NamedTuple):
    """A solver's result.

    ``polynomial`` is in the orthonormal basis. ``residuals`` are relative, one for each column.
    """

    # The coefficients are handles to the tiles, or the name of their folder in the store.
    coefficients: Any
    coefficient_norms: Floats
    polynomial: Floats
    residuals: Floats
    iterations: int
    # False if the solver stalled or broke down, whatever residual it had reached.
    converged: bool
    # The shift that was added to the diagonal to keep it definite. The residuals are those of the
    # unshifted system.
    shift: float = 0.0
    # Each column's alpha dotted with the values, given by a solver whose coefficients are not
    # alpha.
    energies: Floats | None = None
    # With groups: the likeliest variance of their offsets, and each offset's error from each of
    # some independent causes. Both are for values whose variance is the kernel's own.
    offset_variance: float = 0.0
    offset_errors: Floats | None = None
