"""``cross_validate``: how well kernels predict rows that they have not seen."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbfdask._analysis.folds import blocked_folds, random_folds
from rbfdask._analysis.held_problem import HeldProblem
from rbfdask._analysis.options import FoldOptions
from rbfdask._analysis.scores import Score, Validation
from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.errors import ConvergenceError, InputError
from rbfdask._base.events import Notice, Stage, emit
from rbfdask._base.options import checked_options, pick, taking_options_of
from rbfdask._fit.fitting import check_arguments, fit_source
from rbfdask._fit.ingest.rows import Rows, is_auto
from rbfdask._fit.ingest.sources import Source, gather_rows, source_of_rows
from rbfdask._fit.options import FitOptions
from rbfdask._fit.settings import Settings, check_settings
from rbfdask._geometry.frame import transform
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.sphere import embed
from rbfdask._io.arrays import finite_rows
from rbfdask._local.dense import needed_points
from rbfdask._local.power import MOST_EXACT_POINTS
from rbfdask._model.quantities import restore_values
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.runtime import Threads
from rbfdask.kernels._names import describe_kernel

_ROWS_PER_TASK = 1 << 14


@taking_options_of(FitOptions)
def cross_validate(
    points: Any,
    values: Any,
    kernel: Any = None,
    degree: int | None = None,
    smoothing: Any = 0.0,
    tol: float = 1e-6,
    solver: str = "auto",
    duplicates: str = "mean",
    anisotropy: Any = None,
    geographic: bool = False,
    *,
    method: str = "loo",
    folds: int = 5,
    fold_size: float | None = None,
    seed: int = 0,
    client: Any = None,
    weights: Any = None,
    crs: Any = None,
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
        fit once for each fold, of random places or of whole blocks. Blocks test gaps.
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
    options |= pick(FitOptions, locals())
    folding = FoldOptions(**checked_options(FoldOptions, pick(FoldOptions, locals())))
    kernels = list(kernel) if isinstance(kernel, list | tuple) else [kernel]
    if not kernels:
        raise InputError("The list of kernels is empty. Give one or more, or None for the default.")
    if fold_size is not None and method != "blocked":
        raise InputError(
            "``fold_size`` is the side of the blocks, so it needs ``method='blocked'``."
        )
    if options.get("block_size") is not None and method == "loo":
        raise InputError(
            "A row cannot be left out of its block. Use ``method='kfold'`` or ``method='blocked'``."
        )
    source, _ = check_arguments(points, values, smoothing, geographic, client, weights)
    options |= {"smoothing": smoothing, "geographic": geographic, "crs": crs}
    candidates = [check_settings(source.dimension, **options | {"kernel": k}) for k in kernels]

    with runtime_for(client) as runtime:
        rows = gather_rows(runtime, source)
    finite = finite_rows(*rows[:3])
    if not finite.any():
        raise InputError("Every row has a NaN, infinite or masked entry. Check the columns chosen.")
    trial = _Trial(
        rows.points[finite], rows.values[finite], rows.smoothing[finite], rows.precision, client
    )
    labels, description = _deal(trial.points, candidates[0], folding)
    scores = []
    for settings in candidates:
        problem = HeldProblem.of(trial.source(slice(None)), settings, client)
        emit(Notice(f"Validating {describe_kernel(problem.kernel)}"))
        errors, failure = np.full(rows.values.shape, np.nan), None
        try:
            errors[finite] = trial.errors(problem, settings, labels)
        except ConvergenceError as error:
            if len(candidates) == 1:
                raise
            failure = str(error)
        used = problem.chosen_smoothing if is_auto(smoothing) else source.smoothing
        shaped = errors.reshape(len(errors), *source.value_shape)
        scores.append(Score(kernel=problem.kernel, smoothing=used, errors=shaped, failure=failure))
    if all(score.failure for score in scores):
        raise ConvergenceError(f"No kernel could be fitted. The first: {scores[0].failure}")
    return Validation(method=description, scores=tuple(sorted(scores, key=_rank)))


def _deal(points: Floats, settings: Settings, folding: FoldOptions) -> tuple[Integers | None, str]:
    """Return each row's fold, and the method in words."""
    method, folds, seed = folding.method, folding.folds, folding.seed
    if method == "loo":
        is_exact = len(points) <= MOST_EXACT_POINTS
        return None, "Leave-one-out" if is_exact else "Leave-one-out, by local solves"
    points = embed(points) if settings.geographic else points
    places = transform(points - points.min(axis=0), settings.anisotropy)
    if method == "kfold":
        return random_folds(places, folds, seed), f"{folds} random folds"
    labels, side = blocked_folds(places, folds, folding.fold_size, seed)
    return labels, f"{folds} folds of blocks with a side of {side:g}"


def _rank(score: Score) -> float:
    """Columns count alike, whatever their units."""
    rank = float(np.log(np.maximum(score.rmse, 1e-300)).mean())
    return math.inf if math.isnan(rank) else rank


@dataclass(frozen=True)
class _Trial:
    """The finite rows. If the smoothing is to be chosen, these are its factors."""

    points: Floats
    values: Floats
    smoothing: Floats
    precision: float
    client: Any

    def source(self, which: Any, factor: float = 1.0) -> Source:
        smoothing = factor * self.smoothing[which]
        return source_of_rows(
            Rows(self.points[which], self.values[which], smoothing, self.precision)
        )

    def errors(self, problem: HeldProblem, settings: Settings, labels: Integers | None) -> Floats:
        errors = self.values.copy()
        if labels is None:
            fitted, labels = self._left_out_predictions(problem)
            errors[labels < 0] -= restore_values(fitted[labels < 0], settings.log, settings.limits)
        fixed = replace(settings, kernel=problem.kernel, tunes_smoothing=False, max_condition=None)
        factor = 1.0 if problem.chosen_smoothing is None else problem.chosen_smoothing
        for fold in range(labels.max() + 1):
            model = fit_source(self.source(labels != fold, factor), fixed, None, self.client)
            errors[labels == fold] -= model(self.points[labels == fold])
        return errors

    def _left_out_predictions(self, problem: HeldProblem) -> tuple[Floats, Integers]:
        """Return the predictions, and a fold for each row that needs a fit of its own, else -1."""
        points, values, _ = problem.centres
        if len(points) <= max(len(problem.system.polynomials.terms), 1):
            raise InputError(
                f"With one of {len(points)} points left out, too few remain for the polynomial. "
                "Give more points, or a lower degree."
            )
        power = problem.power_function()
        step = len(points) if power.is_exact else _ROWS_PER_TASK
        runs = [range(i, min(i + step, len(points))) for i in range(0, len(points), step)]
        with closing(Threads()) as runtime:
            handles = (
                runtime.submit(power.left_out_errors, run, problem.kernel.min_degree)
                for run in runs
            )
            errors = np.concatenate(list(runtime.in_order(Stage.LEAVING_OUT, handles, len(runs))))
        terms = problem.system.polynomials(points)
        places = search_tree(points).query(problem.frame(self.points), workers=-1)[1]
        folds = np.where(is_needed := needed_points(terms), np.cumsum(is_needed) - 1, -1)
        return (values - errors + terms @ problem.trend)[places], folds[places]
