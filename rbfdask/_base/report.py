"""``Report``: the counts and figures of a fit."""

from dataclasses import dataclass, field
from typing import Any

from rbfdask._base.skew import Unskewing


@dataclass(frozen=True, kw_only=True)
class Report:
    """How a model was fitted. ``points_read`` is ``points_used + merged + dropped``.

    Attributes
    ----------
    points_read : int
        The rows given, with those of any gradients, breaklines and active bounds.
    points_used : int
        The distinct points in the model.
    merged : int
        Rows that repeated another's place, exactly or within rounding, or shared its block.
    dropped : int
        Rows with a NaN, infinite or masked entry, and any outliers.
    solver : str
        ``"cg"``, ``"cholesky"`` or, for the cubic spline in 1-D, ``"banded"``.
    iterations : int
        The iterations of conjugate gradients; 0 for a direct solver.
    residual : float
        The 2-norm of the residual, checked by direct sums, over that of the values less their
        least-squares polynomial. With several columns, the largest.
    seconds : float
        The time that the fit took.
    scale : float or None
        As given or as chosen; None if the kernel has no scale.
    smoothing : float or None
        As given or as chosen; None if each point has its own.
    condition : float or None
        An estimate of the 2-norm condition number of ``A + diag(smoothing)``, on coefficients that
        annihilate the polynomials that the kernel needs.
    outliers : int
        The blunders that ``robust`` left out.
    kernel : str or None
        The kernel, if it was chosen from the data, as text that ``fit`` takes.
    anisotropy : list of lists, or None
        The matrix that was chosen, if the data called for one.
    choice : str or None
        What was chosen, in plain words.
    validated_error : float, list or None
        The rms error at rows held out across gaps like the data's own, shaped like one value.
        For a map, it is the rms error at the map's own nodes. Only a map, ``"auto"`` and a local
        variance measure it.
    covariates : dict
        Each covariate's coefficient by its name, shaped like one value.
    active_bounds : int
        How many of the ``inequalities`` the surface rests on.
    limits : [low, high] or None
        Those by which a chosen model keeps the values' sign, with None for the open end.
    degree : int or None
        The polynomial's degree, if the data called for a higher one than the kernel needs.
    transform : str or None
        ``"sqrt"`` or ``"log"``, if those of the values were fitted and the model gives the mean.
        Any covariates' coefficients are then in those units.
    offsets : list of dicts, or None
        For each of the ``groups``: its label ``group``, its ``rows``, its ``offset`` and the
        ``std`` of that. Under a transform or ``log``, they are in the units that were fitted.
    implied : dict
        Further options that repeating the fit needs: the column of ``groups``; ``vectors``; and
        ``geographic`` if the anisotropy is along east and north.

    Examples
    --------
    >>> import rbfdask
    >>> report = rbfdask.fit([0, 1, 1, 2, 3], [5, 6, 8, 9, float("nan")]).report
    >>> report.points_read, report.points_used, report.merged, report.dropped
    (5, 3, 1, 1)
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
    outliers: int = 0
    kernel: str | None = None
    anisotropy: Any = field(default=None, hash=False)
    choice: str | None = None
    validated_error: Any = field(default=None, hash=False)
    covariates: dict[str, Any] = field(default_factory=dict, hash=False)
    active_bounds: int = 0
    limits: Any = field(default=None, hash=False)
    degree: int | None = None
    transform: Unskewing | None = None
    offsets: Any = field(default=None, hash=False, repr=False)
    implied: dict[str, Any] = field(default_factory=dict, hash=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"covariates": {}, "implied": {}} | state)
