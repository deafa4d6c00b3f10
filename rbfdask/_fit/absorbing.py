"""Folding the covariates' columns of a solution into those of the values."""

from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._fit.covariates import combine_values, combined
from rbfdask._fit.problem import Problem
from rbfdask._fit.settings import Settings
from rbfdask._fit.solving import Solved
from rbfdask._runtime.tiles import Tile
from rbfdask._solvers.solution import Solution
from rbfdask._store.model_record import CovariateFit
from rbfdask.findings import ToleranceMissed

# The columns' residuals add up, so each is solved to this share of the tolerance.
_TOL_SHARE = 0.1
# With more points the slopes are so well known that the covariates' trend can stand for their fit.
_MOST_KEPT_CENTRES = 50_000


def for_solving(settings: Settings) -> Settings:
    if not settings.covariates:
        return settings
    return replace(settings, tol=_TOL_SHARE * settings.tol, tolerated=settings.tol)


def absorb_covariates(
    problem: Problem, solved: Solved, settings: Settings, ranges: Floats
) -> tuple[Problem, Solved, Floats, CovariateFit | None]:
    """Return the problem and the solution of the values alone, and what the covariates leave.

    That is their slopes, as (covariates, columns), and what the error of those depends on.
    """
    count, (runtime, tiles, _), norms = settings.covariates, problem.tiling, problem.system.norms
    if not count:
        return problem, solved, np.zeros((0, len(norms))), None
    solution, units = solved.solution, problem.value_units
    [dots] = runtime.totals(runtime.map_tiles(_dots, tiles, solution.coefficients, count))
    slopes = np.linalg.solve(dots[:, -count:], dots[:, :-count])
    if settings.slopes is not None:
        slopes = settings.slopes / units[:-count] * units[-count:, None]

    own = _own_fit(problem, solution, dots[:, -count:], ranges[:, -count:])
    misfits = solution.residuals * norms
    residuals = ratio(misfits[:-count] + misfits[-count:] @ np.abs(slopes), norms[:-count])
    warning = solved.warning
    if residuals.max() > settings.tol and not warning:
        warning = ToleranceMissed(residual=residuals.max(), tol=settings.tol, cause="covariates")
        warn_of_accuracy(warning)
    solution = solution._replace(
        coefficients=runtime.map_tiles(combined, solution.coefficients, slopes),
        polynomial=combined(solution.polynomial, slopes),
        residuals=residuals,
    )
    problem = replace(
        problem,
        system=replace(problem.system, norms=norms[:-count]),
        tiling=problem.tiling._replace(handles=runtime.map_tiles(combine_values, tiles, slopes)),
        value_units=units[:-count],
        trend=combined(problem.trend, slopes),
    )
    in_users_units = slopes * units[:-count] / units[-count:, None]
    return problem, Solved(solved.solver, solution, warning), in_users_units, own


def _own_fit(
    problem: Problem, solution: Solution, information: Floats, ranges: Floats
) -> CovariateFit:
    (runtime, tiles, _), system, count = problem.tiling, problem.system, len(information)
    units, centres = problem.value_units[-count:], np.empty((0, len(problem.frame.origin) + count))
    polynomial = problem.trend
    if system.count <= _MOST_KEPT_CENTRES:
        parts = runtime.map_tiles(_own_centres, tiles, solution.coefficients, units)
        centres, polynomial = np.vstack(runtime.gather(parts)), polynomial + solution.polynomial
    polynomial = (system.polynomials.mixing @ polynomial)[:, -count:] * units
    spreads = system.norms[-count:] / system.count**0.5 * units
    covariance = np.linalg.inv(information) / np.outer(units, units)
    return CovariateFit(centres, polynomial, spreads, covariance, ranges)


def _own_centres(tile: Tile, coefficients: Floats, units: Floats) -> Floats:
    return np.hstack([tile.points, coefficients[:, -len(units) :] * units])


def _dots(tile: Tile, coefficients: Floats, covariates: int) -> tuple[Floats]:
    return (tile.values[:, -covariates:].T @ coefficients,)
