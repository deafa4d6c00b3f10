"""A changed row's wide contrast is nearly its column of the inverse, even at the data's edge."""

import numpy as np
import pytest
from oracles import phi
from scipy.spatial.distance import cdist

from rbfdask._fit.ingest.sources import source_of_arrays
from rbfdask._fit.ingest.statistics import read_statistics
from rbfdask._fit.problem import build_problem
from rbfdask._fit.settings import check_settings
from rbfdask._precond import mending, wide_stencils
from rbfdask._runtime.choice import runtime_for
from rbfdask.kernels import Polyharmonic


@pytest.fixture(scope="module")
def error_at():
    """In energy, relative to the column's own."""
    points = np.random.default_rng(0).random((2_500, 2))
    with runtime_for(None) as runtime:
        statistics = read_statistics(runtime, source_of_arrays(points, points[:, 0] ** 2, 0.0))
        problem = build_problem(runtime, statistics, check_settings(2, solver="cg"), tiles=1)
        [(_, points, _, smoothing, _)] = runtime.gather(problem.tiling.handles)
    matrix, terms = phi(Polyharmonic(2), cdist(points, points)), problem.system.polynomials(points)
    whole = np.block([[matrix, terms], [terms.T, np.zeros((3, 3))]])

    def error(place):
        unit = np.zeros((len(points), 1))
        unit[cdist(points, [place]).argmin()] = 1.0
        exact = np.linalg.solve(whole, np.pad(unit, [(0, 3), (0, 0)]))[:-3]
        found = mending.correction(
            problem.system, points, smoothing, unit, unit[:, 0] > 0, slice(0, len(points))
        )
        gap = found - terms @ (terms.T @ found) - exact
        return np.sqrt((gap.T @ matrix @ gap) / (exact.T @ matrix @ exact)).item()

    return error


def test_within_the_data(error_at):
    assert error_at([0.5, 0.5]) < 1e-3


def test_at_their_edge(error_at, monkeypatch):
    along_the_rim = error_at([0.5, 0.0])
    monkeypatch.setattr(wide_stencils, "_FEW_AT_EDGE", 0)
    assert along_the_rim < error_at([0.5, 0.0]) / 10
