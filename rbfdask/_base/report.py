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
        Rows that repeated another's place, exactly or within rounding, or shared its block.
    dropped
        Rows with a NaN, infinite or masked entry.
    solver
        ``"cg"``, ``"cholesky"`` or, for the cubic spline in 1-D, ``"banded"``.
    iterations
        Of conjugate gradients; 0 for a direct solver.
    residual
        The 2-norm of the residual, checked by direct sums, over that of the values less their
        least-squares polynomial. With several columns, the largest.
    seconds
        The time that the fit took.
    scale, smoothing
        As given or as chosen. None if the kernel has no scale, or each point its own smoothing.
    condition
        An estimate of the 2-norm condition number of ``A + diag(smoothing)``, on coefficients that
        annihilate the polynomials that the kernel needs.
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
    # A model in the first stored format has none of these.
    scale: float | None = None
    smoothing: float | None = None
    condition: float | None = None
