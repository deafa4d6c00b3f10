"""The polynomials that stand for exponential kernels between near boxes."""

import numpy as np
import pytest

from rbfdask._fmm.near_series import near_profile
from rbfdask.kernels import Sobolev
from rbfdask.kernels._profile import COMPACT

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
