"""The area that points cover: their gaps, but not their fringe."""

import numpy as np
import pytest

from rbfdask._geometry import sphere
from rbfdask._geometry.coverage import Coverage, nearest_of


def lattice(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gaps_narrower_than_a_ball_are_covered_and_the_fringe_is_not(dimension):
    across = [np.arange(0, 61.0)] * (dimension - 1)
    walls = lattice([0.0, 10, 20, 60], *across)
    x = np.array([-3, -0.5, 5, 15, 20.5, 23, 40, 57, 59.5, 60.5, 63])
    places = lattice(x, *[[30.0]] * (dimension - 1))
    covered = Coverage(reach=8, margin=1).holds(places, nearest_of(walls))
    assert x[covered].tolist() == [-0.5, 5, 15, 20.5, 59.5, 60.5]


def test_a_places_verdict_does_not_depend_on_the_others():
    generator = np.random.default_rng(0)
    nearest, places = nearest_of(generator.random((40, 2))), generator.uniform(-0.2, 1.2, (300, 2))
    coverage = Coverage(reach=0.17, margin=0.02)
    together = coverage.holds(places, nearest)
    assert 0.1 < together.mean() < 0.6
    assert together.tolist() == [coverage.holds(place[None], nearest)[0] for place in places]


@pytest.mark.parametrize(("reach", "has_the_pole"), [(15, True), (7, False)])
def test_a_ring_on_the_sphere_covers_its_pole_only_if_no_ball_fits_there(reach, has_the_pole):
    ring = sphere.embed(lattice(np.arange(0.0, 360), [80.0]))
    places = sphere.embed(np.array([[0, 90.0], [77, 85], [77, 80.5], [77, 75]]))
    covered = Coverage(reach, margin=1, is_spherical=True).holds(places, nearest_of(ring))
    assert covered.tolist() == [has_the_pole, has_the_pole, True, False]
