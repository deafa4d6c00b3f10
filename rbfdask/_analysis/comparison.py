"""Schaback's table: each kernel's interpolant on each kernel's native space."""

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
    # The rms over the targets, by interpolant and then by space; None where the degree is too low.
    powers: list[list[float | None]]
    targets: int
    is_exact: bool


def compare(
    points: Floats, kernels: Sequence[Any], degree: int | None, targets: Floats | None
) -> Comparison:
    """Compare the kernels: by default at the degree that all need, and between the points."""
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
    """The centroids of small groups of neighbours, which lie within the data."""
    places = np.unique(points, axis=0)
    rows = np.random.default_rng(0).permutation(len(places))[:_TARGETS]
    size = min(2 * places.shape[1], len(places))
    return places[search_tree(places).query(places[rows], range(1, size + 1))[1]].mean(axis=1)


def _rms(numbers: Floats) -> float:
    return float(np.sqrt(np.mean(numbers**2)))
