"""Schaback's table of the error bound of each kernel's interpolant on each native space."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfdask._analysis.power import power_on_space, problem_on_points
from rbfdask._base.arrays import Floats
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._geometry.nearest import search_tree
from rbfdask._io.arrays import finite_rows
from rbfdask.kernels._names import choose_kernel, describe_kernel

_TARGETS = 256


class Comparison(NamedTuple):
    kernels: list[str]
    degrees: list[int]
    # The power function's rms over the targets, with a row for each interpolant and a column for
    # each space. An entry is None where the interpolant's degree is too low for the space.
    powers: list[list[float | None]]
    targets: int
    is_exact: bool


def compare(
    points: Floats, kernels: Sequence[Any], degree: int | None, targets: Floats | None
) -> Comparison:
    """Tabulate the power function of each kernel's interpolant on each kernel's native space.

    The default degree is the least that suits every kernel, and the default targets lie between the
    points.
    """
    points = points[finite_rows(points)]
    chosen = [choose_kernel(kernel, points.shape[1]) for kernel in kernels]
    degree = max(0, *(kernel.min_degree for kernel in chosen)) if degree is None else degree
    problems = [
        problem_on_points(points, kernel, max(degree, kernel.min_degree)) for kernel in chosen
    ]
    targets = _between(points) if targets is None else targets
    powers, is_exact = [], True
    for row, problem in enumerate(problems):
        emit(Progress(Stage.COMPARING, row, len(problems)))
        power = problem.power_function()
        is_exact &= power.is_exact
        powers.append(
            [
                _rms(power_on_space(power, problem.frame, other.kernel, targets))
                if problem.degree >= other.kernel.min_degree
                else None
                for other in problems
            ]
        )
    names = [describe_kernel(problem.kernel) for problem in problems]
    return Comparison(
        names, [problem.degree for problem in problems], powers, len(targets), is_exact
    )


def _between(points: Floats) -> Floats:
    """Return targets within the data: the centroids of small groups of neighbours."""
    places = np.unique(points, axis=0)
    rows = np.random.default_rng(0).permutation(len(places))[:_TARGETS]
    size = min(2 * places.shape[1], len(places))
    return places[search_tree(places).query(places[rows], range(1, size + 1))[1]].mean(axis=1)


def _rms(numbers: Floats) -> float:
    return float(np.sqrt(np.mean(numbers**2)))
