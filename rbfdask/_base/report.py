"""What a fit says of itself."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Report:
    """How a model was fitted. ``points_read`` is ``points_used + merged + dropped``.

    Attributes
    ----------
    points_read, points_used
        The rows given, and the distinct points in the model.
    merged
        Rows that repeated another's place, exactly or within rounding.
    dropped
        Rows with a NaN, infinite or masked entry.
    solver
        ``"cg"`` or ``"cholesky"``.
    iterations
        Of conjugate gradients; 0 for the direct solver.
    residual
        The 2-norm of the residual, checked by direct sums, over that of the values less their
        least-squares polynomial. With several columns, the largest.
    seconds
        The time that the fit took.
    """

    __module__ = "rbfdask"

    points_read: int
    points_used: int
    merged: int
    dropped: int
    solver: str
    iterations: int
    residual: float
    seconds: float
