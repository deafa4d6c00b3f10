"""The polynomials that stand for exponential kernels between near boxes."""

from collections import Counter

import numpy as np
import pytest

import rbfdask
from rbfdask._fmm import near_field
from rbfdask._fmm.near_series import near_profile
from rbfdask.kernels import Sobolev
from rbfdask.kernels._profile import COMPACT, EXPONENTIAL

KERNELS = [
    Sobolev(0.5, 0.01),
    Sobolev(1.5, 0.01),
    Sobolev(2.5, 0.01),
    Sobolev(0.5, 0.01) + 60 * Sobolev(0.5, 0.4),
    Sobolev(1.5, 0.01) + 3 * Sobolev(0.5, 0.02) + Sobolev(2.5, 9),
]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("tolerance", [1e-5, 1e-10, 1e-14, 1e-20])
def test_a_series_is_within_its_tolerance_and_closer_near_zero(kernel, tolerance):
    profile, used = kernel._profile(2, 1.0), 0
    for reach in np.geomspace(1e-9, 1, 60):
        series, shares = near_profile(profile, reach, tolerance), np.linspace(0, 1, 500)
        errors = np.abs(series((reach * shares) ** 2) - profile((reach * shares) ** 2))
        assert (errors <= tolerance * shares**3 + 1e-15 * profile(0.0) + 1e-14 * shares).all()
        used += series.form == COMPACT
    assert 20 < used < 60


@pytest.mark.parametrize("kernel", KERNELS[3:])
def test_a_sum_of_exponentials_is_that_of_its_terms_in_any_company(kernel):
    profile, r = kernel._profile(2, 1.0), np.geomspace(1e-6, 300, 4096)
    together = profile(r**2)
    np.testing.assert_allclose(together * kernel._amplitude(1.0), kernel(r), 1e-13, 1e-300)
    apart = np.concatenate([profile(part**2) for part in np.split(r, 64)])
    np.testing.assert_array_equal(apart, together)


def test_a_few_distant_pairs_leave_the_others_their_series(monkeypatch):
    generator = np.random.default_rng(0)
    points = generator.random((60_000, 2))
    points = points[(points[:, 0] < 0.7) | (generator.random(len(points)) < 0.02)]
    pairs, add = Counter(), near_field.add_double_sum

    def counting(profile, blocks, *rest):
        sources = np.append(0, np.cumsum(np.diff(blocks.source_runs)))[blocks.edges]
        pairs[profile.form] += np.diff(blocks.target_runs)[:, 0] @ np.diff(sources)
        add(profile, blocks, *rest)

    monkeypatch.setattr(near_field, "add_double_sum", counting)
    kernel = Sobolev(0.5, 0.014) + 60 * Sobolev(0.5, 0.4)
    model = rbfdask.fit(points, np.sin(30 * points).sum(axis=1), kernel, smoothing=0.01)
    assert model.report.residual < 1e-6
    assert 0 < pairs[EXPONENTIAL] < pairs[COMPACT] / 5
