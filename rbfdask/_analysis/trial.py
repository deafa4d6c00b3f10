"""One kernel's errors at the rows that each fold leaves out."""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbfdask._analysis.held_problem import HeldProblem
from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._base.errors import InputError
from rbfdask._base.events import Stage
from rbfdask._base.skew import Unskewing, mean_of, median_of, unskewed
from rbfdask._fit.fitting import fit_source
from rbfdask._fit.ingest.rows import Rows
from rbfdask._fit.ingest.sources import Source, source_of_rows
from rbfdask._fit.settings import Settings, with_lifted_axis
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.nearest import search_tree
from rbfdask._local.dense import needed_points
from rbfdask._model.quantities import within_limits
from rbfdask._runtime.runtime import Threads
from rbfdask.kernels import Kernel

_ROWS_PER_TASK = 1 << 14


@dataclass(frozen=True)
class Trial:
    """One kernel, prepared for cross-validation.

    Whatever is "auto", the covariates' coefficients and the blunders are found once, from all the
    rows.
    """

    # The rows without the blunders, with the covariates' contribution taken off their values.
    rows: Rows
    problem: HeldProblem
    settings: Settings
    client: Any
    # These three cover every row: the values, the covariates' contribution to the fitted quantity,
    # and whether the row is kept.
    values: Floats
    explained: Floats
    is_kept: Booleans
    transform: Unskewing | None

    @classmethod
    def of(
        cls, rows: Rows, covariates: tuple[str, ...], settings: Settings, client: Any
    ) -> "Trial":
        values, table = np.hsplit(rows.values, [rows.values.shape[1] - len(covariates)])
        explained, is_kept = np.zeros_like(values), np.ones(len(values), dtype=bool)
        settings = replace(settings, is_assessed=False, variance=None)
        transform = smoothing = None
        if covariates or settings.robust or settings.chooses_kernel or settings.transform != "none":
            source = replace(
                source_of_rows(rows), value_shape=values.shape[1:], covariate_names=covariates
            )
            model = fit_source(source, settings, None, client)
            explained, is_kept[model.outliers] = table @ model._record.slopes, False
            limits = model._record.limits
            settings = replace(
                settings, covariates=0, robust=False, transform="none", limits=limits
            )
            transform = model.report.transform
            if settings.chooses_kernel:
                settings = _with_chosen(settings, model.kernel, model.degree, model._record.frame)
                smoothing = model.report.smoothing if settings.tunes_smoothing else None
        left = unskewed(transform, values)
        left = left / np.exp(explained) if settings.log else left - explained
        rows = rows._replace(values=left).select(np.flatnonzero(is_kept))
        problem = HeldProblem.of(source_of_rows(rows), settings, client, smoothing)
        return cls(rows, problem, settings, client, values, explained, is_kept, transform)

    def errors(self, labels: Integers | None) -> Floats:
        """Return each row's error when its fold is left out. A blunder's error is NaN.

        ``labels`` gives each row's fold. Without it, one place is left out at a time.
        """
        problem, settings, points = self.problem, self.settings, self.rows.points
        if labels is None:
            fitted, labels = self._left_out_predictions()
        else:
            fitted, labels = np.empty_like(self.rows.values), labels[self.is_kept]
        fixed = _with_chosen(settings, problem.kernel, problem.degree, problem.frame)
        fixed = replace(fixed, tunes_smoothing=False, limits=None)
        for fold in np.unique(labels[labels >= 0]):
            model = fit_source(self._source(labels != fold), fixed, None, self.client)
            groups = self.rows.select(np.flatnonzero(labels == fold)).groups
            predicted = model(points[labels == fold], groups=groups)
            fitted[labels == fold] = np.log(predicted) if settings.log else predicted
        whole = np.where(self.is_kept[:, None], self.explained, np.nan)
        whole[self.is_kept] += fitted
        if self.transform:  # One variance stands for each row's own.
            variances = np.mean((self.rows.values - fitted) ** 2, axis=0)
            whole = mean_of(self.transform, whole, variances)
        elif settings.log:
            whole = median_of("log", whole)
        return self.values - within_limits(whole, settings.limits)

    def _source(self, which: Booleans) -> Source:
        chosen, rows = self.problem.chosen_smoothing, self.rows.select(np.flatnonzero(which))
        factor = 1.0 if chosen is None else chosen
        return source_of_rows(rows._replace(smoothing=factor * rows.smoothing))

    def _left_out_predictions(self) -> tuple[Floats, Integers]:
        """Return the leave-one-out predictions, and a fold for each row.

        A row that the polynomial depends on needs a fit of its own, and gets its own fold. The
        other rows get -1.
        """
        problem = self.problem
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
        places = search_tree(points).query(problem.frame(self.rows.points), workers=-1)[1]
        folds = np.where(is_needed := needed_points(terms), np.cumsum(is_needed) - 1, -1)
        return (values - errors + terms @ problem.trend)[places], folds[places]


def _with_chosen(settings: Settings, kernel: Kernel, degree: int, frame: Frame) -> Settings:
    matrix = frame.metric if frame.is_rotated else frame.anisotropy
    matrix = with_lifted_axis(matrix) if settings.lines else matrix
    return replace(
        settings,
        kernel=kernel,
        degree=degree,
        anisotropy=matrix,
        tangent=frame.tangent,
        is_placed=True,
        seeks_plane=False,
        checks_kernel=False,
        chooses_kernel=False,
        chooses_anisotropy=False,
        max_condition=None,
    )
