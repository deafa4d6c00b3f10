"""``cross_validate``: how well kernels predict rows that they have not seen."""

import math
from typing import Any

import numpy as np

from rbfdask._analysis.folds import blocked_folds, random_folds
from rbfdask._analysis.options import FoldOptions
from rbfdask._analysis.scores import Score, Validation
from rbfdask._analysis.trial import Trial
from rbfdask._base.arrays import Integers
from rbfdask._base.errors import ConvergenceError, InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.groups import coded
from rbfdask._base.options import checked, pick, taking_options_of
from rbfdask._base.units import in_units
from rbfdask._diagnostics.shared_rows import SharedRows
from rbfdask._fit.ingest.lifting import shore_and_margin
from rbfdask._fit.ingest.rows import Rows, is_auto
from rbfdask._fit.ingest.sources import gather_rows
from rbfdask._fit.options import FitOptions
from rbfdask._fit.preparing import open_arrays, prepare
from rbfdask._fit.settings import Settings
from rbfdask._geometry.frame import bounding_box, transform
from rbfdask._geometry.outlines import is_within
from rbfdask._io.arrays import finite_rows
from rbfdask._local.power import MOST_EXACT_POINTS
from rbfdask._runtime.choice import runtime_for
from rbfdask.kernels._names import describe_kernel

# Each fold is a fit, so beyond this many the groups are left out several at a time.
_MOST_GROUP_FOLDS = 30


@taking_options_of(FitOptions)
def cross_validate(
    points: Any,
    values: Any,
    kernel: Any = None,
    degree: int | None = None,
    smoothing: Any = None,
    tol: float = 1e-6,
    solver: str = "auto",
    duplicates: str | None = None,
    anisotropy: Any = None,
    geographic: bool | None = None,
    *,
    method: str = "loo",
    folds: int = 5,
    fold_size: float | None = None,
    seed: int = 0,
    client: Any = None,
    weights: Any = None,
    crs: Any = None,
    covariates: Any = None,
    faults: Any = None,
    groups: Any = None,
    within: Any = None,
    along: Any = None,
    **options: Any,
) -> Validation:
    """Predict every row from others, and rank the kernels by their errors.

    Rows at one place are left out together. What is ``"auto"`` is chosen once, from all the rows.
    They are held in this process. The arguments that are not listed here are ``fit``'s.

    Parameters
    ----------
    points, values : arrays
        As for ``fit``.
    kernel : a kernel as for ``fit``, or a list of them
        The candidates.
    method : {"loo", "kfold", "blocked"}
        Leave out one place at a time, exactly up to 2,048 points and by local solves beyond; or
        fit once for each fold, of random places or of whole blocks. Blocks test gaps. With
        ``groups``, the first two leave out whole groups, and ``"loo"`` makes up to 30 folds.
    folds : int
        The number of folds.
    fold_size : float, optional
        The side of a block, after any anisotropy. By default each fold gets about ten.
    seed : int
        The seed of the dealing into folds.

    Returns
    -------
    Validation
        A ``Score`` for each kernel, the best first. It prints as a table.

    Examples
    --------
    >>> import numpy as np
    >>> import rbfdask
    >>> points = np.random.default_rng(0).uniform(0, 1, (200, 2))
    >>> values = np.sin(3 * points[:, 0]) + points[:, 1]
    >>> validation = rbfdask.cross_validate(points, values, ["linear", "cubic"])
    >>> validation.best.kernel
    Polyharmonic(power=3.0)
    """
    arguments = dict(locals()) | options
    checked(FitOptions, options)
    folding = checked(FoldOptions, pick(FoldOptions, arguments))
    del arguments["points"], arguments["values"]
    kernels = list(kernel) if isinstance(kernel, list | tuple) else [kernel]
    if not kernels:
        raise InputError("The list of kernels is empty. Give one or more, or None for the default.")
    if options.get("block_size") is not None and method == "loo" and groups is None:
        raise InputError(
            "A row cannot be left out of its block. Use ``method='kfold'`` or ``method='blocked'``."
        )
    # Each row's factor of a smoothing that is to be chosen is read as for "auto".
    any_auto = "auto" if any(map(is_auto, kernels)) else None
    source, arguments = open_arrays(points, values, arguments | {"kernel": any_auto})
    candidates = [prepare(source, arguments | {"kernel": each})[1] for each in kernels]

    with runtime_for(client) as runtime:
        rows = gather_rows(runtime, source)
    SharedRows.of(rows.points, rows.values[:, : source.columns]).check()
    finite = finite_rows(*rows[:3])
    if not finite.any():
        raise InputError("Every row has a NaN, infinite or masked entry. Check the columns chosen.")
    if (lines := candidates[0].lines) and lines.shore is not None:
        # The fit leaves out the rows that are far inland, so they are not scored.
        places = rows.points[finite]
        shore, margin = shore_and_margin(bounding_box(places), len(places), candidates[0])
        if (is_afloat := is_within(shore, places, margin)).any():
            finite[finite] = is_afloat
    rows = rows.select(np.flatnonzero(finite))
    labels, description = _deal(rows, candidates[0], folding)
    scores = []
    for settings in candidates:
        is_exact = smoothing is None and not settings.tunes_smoothing
        own = rows._replace(smoothing=0 * rows.smoothing) if is_exact else rows
        trial = Trial.of(own, source.covariate_names, settings, client)
        emit(Notice(f"Validating {describe_kernel(trial.problem.kernel)}"))
        errors, failure = np.full((len(finite), source.columns), np.nan), None
        try:
            errors[finite] = trial.errors(labels)
        except ConvergenceError as error:
            if len(candidates) == 1:
                raise
            failure = str(error)
        used = 0.0 if is_exact else source.smoothing
        scores.append(
            Score(
                kernel=trial.problem.kernel,
                smoothing=trial.problem.chosen_smoothing if settings.tunes_smoothing else used,
                errors=errors.reshape(len(errors), *source.value_shape),
                failure=failure,
            )
        )
    if all(score.failure for score in scores):
        raise ConvergenceError(f"No kernel could be fitted. The first: {scores[0].failure}")
    return Validation(method=description, scores=tuple(sorted(scores, key=_rank)))


def _deal(rows: Rows, settings: Settings, folding: FoldOptions) -> tuple[Integers | None, str]:
    """Return each row's fold, and the method in words."""
    method, folds, seed = folding.method, folding.folds, folding.seed
    points = rows.points
    if rows.groups is not None and method != "blocked":
        names, groups = coded(rows.groups)
        folds = min(_MOST_GROUP_FOLDS if method == "loo" else folds, len(names))
        if folds < 2:
            raise InputError("``groups`` has one label, so none can be held out. Leave it out.")
        fold_of = np.random.default_rng(seed).permutation(len(names)) % folds
        return fold_of[groups], f"{folds} folds of whole groups"
    if method == "loo":
        is_exact = len(points) <= MOST_EXACT_POINTS
        return None, "Leave-one-out" if is_exact else "Leave-one-out, by local solves"
    settings = settings.placed(*bounding_box(points))
    points = settings.chart().unlifted(points)
    places = transform(points - points.min(axis=0), settings.anisotropy[:, : points.shape[1]])
    if method == "kfold":
        return random_folds(places, folds, seed), f"{folds} random folds"
    size = (
        None
        if folding.fold_size is None
        else in_units("fold_size", folding.fold_size, settings.crs)
    )
    labels, side = blocked_folds(places, folds, size, seed)
    return labels, f"{folds} folds of blocks with a side of {side:g}"


def _rank(score: Score) -> float:
    """Columns count alike, whatever their units."""
    rank = float(np.log(np.maximum(score.rmse, 1e-300)).mean())
    return math.inf if math.isnan(rank) else rank
