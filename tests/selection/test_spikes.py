"""A map leaves out an instrument's spikes, and keeps what may be real."""

import numpy as np
import pandas as pd
import pytest
from expected_findings import warns_of
from fields import matern_field, rms

import rbfdask
from rbfdask import findings
from rbfdask._selection.spikes import find_spikes

GENERATOR = np.random.default_rng(0)
PASSES = np.mgrid[0:150:9.0, 0:200:4.0].reshape(2, -1).T
PASSES += GENERATOR.normal(0, 0.2, PASSES.shape)
SPIKES = GENERATOR.choice(len(PASSES), 12, replace=False)
NOISE = GENERATOR.normal(0, 0.4, len(PASSES))


def crop(x, y):
    hot_spot = 10 * np.exp(-((x - 72) ** 2 + (y - 100) ** 2) / 15**2)
    return 9 + 2 * np.sin(x / 45) * np.cos(y / 60) + hot_spot


def harvest(spikes=SPIKES):
    values = crop(*PASSES.T) + NOISE
    values[spikes] *= 7
    return pd.DataFrame({"x": PASSES[:, 0], "y": PASSES[:, 1], "crop": values})


def test_spikes_are_found_and_the_highs_of_real_fields_are_not():
    assert set(find_spikes(PASSES, harvest()[["crop"]].values)) == set(SPIKES)
    grades = np.exp(1.5 * matern_field(0.5, 10.0)(PASSES) + 2 * NOISE)
    finds = np.where(np.isin(np.arange(len(PASSES)), SPIKES), 50, 0.5)
    for values in (harvest([]).crop.values, grades, finds):
        assert not len(find_spikes(PASSES, values[:, None]))


@pytest.mark.slow
def test_a_map_has_no_spikes_and_no_empty_starts_but_keeps_a_hot_spot():
    table = harvest()
    for start in range(0, len(table), 100):
        table.loc[start : start + 3, "crop"] *= [0, 0, 0.3, 0.7]
    with warns_of(findings.SpikesLeftOut):
        grid = rbfdask.make_map(table, spacing=2).dataset.crop
    assert rms((grid - crop(grid.x, grid.y)).values) < 0.45
    assert grid.max() == pytest.approx(crop(72, 100), abs=2)
    with warns_of(findings.NoBetterThanMean):
        assert rbfdask.make_map(table, spacing=2, robust=False).report.outliers == 0


@pytest.mark.slow
def test_a_lone_spike_may_be_a_find_so_the_run_asks():
    table = harvest(SPIKES[:1])
    with pytest.raises(rbfdask.InputError) as caught:
        rbfdask.make_map(table, spacing=5)
    assert isinstance(caught.value.__cause__, findings.LoneSpike)
    for robust in (False, True):
        assert rbfdask.make_map(table, spacing=5, robust=robust).report.outliers == robust


@pytest.mark.parametrize(("shift", "change"), [(0, 0), (0, 0.5), (0.01, 0)])
def test_a_blunder_that_was_entered_twice_is_found(shift, change):
    table = harvest(SPIKES[:1]).values
    table = np.vstack([table, table[SPIKES[0]] + [shift, 0, change]])
    model = rbfdask.fit(table[:, :2], table[:, 2], "linear", robust=True)
    assert model.outliers.tolist() == [SPIKES[0], len(table) - 1]


@pytest.mark.slow
def test_spikes_elsewhere_do_not_cost_a_narrow_hot_spot_its_peak():
    generator = np.random.default_rng(1)
    x, y = generator.uniform(0, 1000, (2, 800))
    z = 20 + 900 * np.exp(-((x - 500) ** 2 + (y - 500) ** 2) / 1250)
    z *= np.exp(0.1 * generator.normal(size=800)) * np.where(np.arange(800) < 8, 30, 1)
    with warns_of(findings.SpikesLeftOut, count=8):
        result = rbfdask.make_map(pd.DataFrame({"x": x, "y": y, "z": z}), spacing=10)
    assert result.dataset.z.max() > 600


def test_the_sea_below_a_cliff_is_no_dropout():
    heights = np.where(PASSES[:, 0] < 30 + 15 * np.sin(PASSES[:, 1] / 12), 0, 50 + NOISE)
    found = [rbfdask.fit(PASSES, heights + k, "linear", robust=True).outliers for k in (0, 100)]
    assert found[0].tolist() == found[1].tolist()
