"""A cell's mean and its error are those of the total over that cell."""

import numpy as np
import pytest
from fields import matern_field
from globe import cap, field
from oracles import scattered
from scipy.special import ndtr

import rbfdask


def box_of(grid, index):
    centre = np.array([axis[i] for axis, i in zip(grid.axes, index[::-1], strict=True)])
    return centre[:, None] + np.outer(grid.spacing, [-0.5, 0.5])


@pytest.mark.parametrize(
    ("count", "dimension", "side", "kernel"),
    [
        (200, 2, 3, "linear"),
        (200, 2, 60, "thin_plate_spline"),
        (3000, 2, 6, "thin_plate_spline"),
        (3000, 2, 50, "linear"),
        (2500, 3, 8, "linear"),
    ],
)
def test_means_and_errors_are_those_of_totals(count, dimension, side, kernel):
    model = rbfdask.fit(*scattered(count, dimension, noise=0.05), kernel)
    grid = rbfdask.Grid([(0, 1)] * dimension, shape=[side] * dimension, registration="cell")
    cells = model.grid(grid, ["std", "upper"], cell_means=True, exceeds=[0.3]).compute()
    for index in np.random.default_rng(0).integers(side, size=(4, dimension)):
        total, own = (
            model.total(box_of(grid, index)),
            cells.isel(dict(zip(cells["values"].dims, index, strict=True))),
        )
        std = total.std / total.size
        assert own["values"] == pytest.approx(total.mean, abs=0.2 * std)
        assert own["values_std"] == pytest.approx(std, rel=0.1)
    np.testing.assert_allclose(cells.values_upper - cells["values"], 1.96 * cells.values_std, 0.01)
    chances = ndtr((cells["values"] - 0.3) / cells.values_std)
    np.testing.assert_allclose(cells["values_above_0.3"], chances)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"transform": "log"}, {"log": True}])
def test_blocks_of_skewed_values_agree_with_their_own_realisations(options):
    points = scattered(300)[0]
    model = rbfdask.fit(points, np.exp(matern_field(0.5, 0.2)(points)), "auto", **options)
    grid = rbfdask.Grid([(0, 1)] * 2, shape=(6, 6), registration="cell")
    cells = model.grid(grid, ["std"], cell_means=True, exceeds=[1]).compute()
    drawn = model.grid(grid, cell_means=True, realisations=400)["values"].compute()
    assert (abs(drawn.mean("realisation") - cells["values"]) / cells.values_std).max() < 0.2
    assert abs(np.log(drawn.std("realisation") / cells.values_std)).median() < 0.08
    assert abs((drawn > 1).mean("realisation") - cells.values_above_1).max() < 0.1


def test_cells_on_the_sphere_are_weighed_by_their_area_up_to_the_pole():
    points = cap(600, 180)[0]
    model = rbfdask.fit(points, field(points), geographic=True)
    grid = rbfdask.Grid([(0, 90), (0, 90)], spacing=45, registration="cell")
    found = model.grid(grid, cell_means=True)["values"][1, 0]
    assert found == pytest.approx(model.total([(0, 45), (45, 90)]).mean, rel=1e-3)


def test_a_cell_has_no_slope():
    with pytest.raises(rbfdask.InputError, match="has no slope"):
        rbfdask.fit(*scattered(9)).grid(rbfdask.Grid([(0, 1)] * 2, 0.5), ["slope"], cell_means=True)
