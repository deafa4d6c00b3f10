import numpy as np
import pytest
from oracles import phi
from scipy.spatial.distance import cdist

import rbfdask
from rbfdask._fit.ingest.sources import source_of_arrays
from rbfdask._fit.ingest.statistics import read_statistics
from rbfdask._fit.problem import build_problem
from rbfdask._fit.settings import check_settings
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.polynomials import choose_anchors
from rbfdask._geometry.runs import OneRun
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._precond.factor import build_factor
from rbfdask._precond.ordering import order_coarse_to_fine
from rbfdask._runtime.choice import runtime_for
from rbfdask.kernels import Polyharmonic, Sobolev


def uniform(generator):
    return generator.random((600, 2))


def survey_lines(generator):
    return np.column_stack([generator.random(600), np.arange(600) % 3 * 0.4])


def circle(generator):
    angles = (np.arange(300) + 0.5 * generator.random(300)) * 2 * np.pi / 300
    return 0.45 * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(
    ("kernel", "layout", "smoothing", "condition"),
    [
        (Polyharmonic(2), uniform, 0.0, 2),
        (Polyharmonic(2), uniform, 0.01, 5),
        (Polyharmonic(2), survey_lines, 0.0, 4),
        (Polyharmonic(1), uniform, 0.0, 2),
        (Polyharmonic(4), circle, 0.0, 30),
        (Sobolev(1.5, 0.3), uniform, 0.0, 3),
    ],
)
def test_factor_annihilates_polynomials_and_is_nearly_orthonormal(
    kernel, layout, smoothing, condition
):
    points = layout(np.random.default_rng(0))
    settings = check_settings(2, kernel=kernel, degree=kernel.min_degree, solver="cg")
    with runtime_for(None) as runtime:
        statistics = read_statistics(runtime, source_of_arrays(points, points[:, 0], smoothing))
        problem = build_problem(runtime, statistics, settings, tiles=1)
        [(_, points, _, diagonal, _)] = runtime.gather(problem.tiling.handles)
    assert problem.frame.unit == 1.0
    system = problem.system
    polynomials = system.polynomials(points)
    anchors = choose_anchors(OneRun(points), system.polynomials, anchoring_of(system).anchored)
    ranks, _ = order_coarse_to_fine(points, curve_keys(points), anchors)
    factor, quality = build_factor(system, points, ranks, diagonal, 0, len(points))

    columns, doubles, singles = [], iter(factor.doubles), iter(factor.singles)
    edges, members, indices = factor.stencils
    groups = zip(np.split(indices, edges[1:-1]), members, factor.precise, strict=True)
    for stencil, size, precise in groups:
        for _ in range(size):
            columns.append(np.zeros(len(points)))
            weights = [
                float(next(doubles if j < precise else singles)) for j in range(len(stencil))
            ]
            columns[-1][stencil] = weights
    dense = np.array(columns).T
    assert dense.shape[1] == len(points) - polynomials.shape[1]
    assert quality.singular_stencils == 0
    assert np.abs(polynomials.T @ dense / np.linalg.norm(dense, axis=0)).max(initial=0) < 1e-13
    energy = dense.T @ (phi(kernel, cdist(points, points)) + np.diag(diagonal)) @ dense
    np.testing.assert_allclose(np.diag(energy), 1, rtol=1e-4)
    assert np.linalg.cond(energy) < condition

    for count in (2, 3, 8, 19):
        residual = np.random.default_rng(1).standard_normal((len(points), count))
        image, squares = factor.apply(residual)
        expected = dense @ (dense.T @ residual)
        np.testing.assert_allclose(image, expected, atol=1e-12 * np.abs(expected).max())
        np.testing.assert_allclose(squares, ((dense.T @ residual) ** 2).sum(axis=0))


def test_many_columns_get_a_wider_factor_and_the_same_surface():
    generator = np.random.default_rng(0)
    points, values, targets = (generator.random((n, k)) for n, k in [(9000, 2), (9000, 9), (50, 2)])
    one, many = (rbfdask.fit(points, v, solver="cg", tol=1e-8) for v in (values[:, 8], values))
    assert many.report.iterations < one.report.iterations
    np.testing.assert_allclose(many(targets)[:, 8], one(targets), atol=1e-6)
