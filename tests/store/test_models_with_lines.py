"""A model with faults or breaklines is stored as it was fitted, and format 5 is repaired."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray
from commands import run
from expected_findings import warns_of
from places import STORED

import rbfdask
from rbfdask import InputError, RBFDaskError
from rbfdask._geometry.centres import HeldCentres
from rbfdask._store import model_layout
from rbfdask.findings import FaultsFarFromPoints

pytestmark = pytest.mark.usefixtures("in_a_folder")

POINTS = np.random.default_rng(0).uniform(0, 100, (200, 2))
VALUES, TARGETS = np.sin(POINTS[:, 0] / 20) + POINTS[:, 1] / 50, POINTS[::-1] * 0.9 + 3
OFFSET, FAULT = np.array([500_000.0, 5_000_000.0]), [(30, -10), (45, 50), (70, 80)]
BREAKLINE, BEYOND = [(-40, 5, 0), (90, 70, 0)], ([(-20, 30), (40, -15), (-9, -9)], 5, np.inf)
WITH_A_BLUNDER = np.vstack([POINTS, [(-3, -2)]]), np.append(VALUES, 60)

FITS = {
    "a breakline": lambda: rbfdask.fit(POINTS, VALUES, breaklines=[BREAKLINE]),
    "a kerb, stretched and far off": lambda: rbfdask.fit(
        POINTS + OFFSET,
        VALUES,
        breaklines=[np.add(BREAKLINE, [*OFFSET + step, step]) for step in (0, 0.5)],
        faults=[OFFSET + FAULT],
        anisotropy=[[1, 0.5], [-0.2, 2]],
    ),
    "bounds": lambda: rbfdask.fit(POINTS, VALUES, faults=[FAULT], inequalities=BEYOND),
    "a blunder in the corner": lambda: rbfdask.fit(
        *WITH_A_BLUNDER, breaklines=[BREAKLINE], robust=True
    ),
    "repeated rows on a grid": lambda: rbfdask.fit(
        np.round(POINTS, -1), VALUES, breaklines=[[(4, -30, 0), (6, 130, 0)]], smoothing=0.1
    ),
    "a ring round the points": lambda: rbfdask.fit(
        POINTS,
        VALUES,
        breaklines=[[(-5, -5, 0), (105, -5, 0), (105, 105, 0), (-5, 105, 0), (-5, -5, 0)]],
    ),
}


def in_format_5(model):
    state = model.__getstate__() | {"rbfdask_format_version": 5}
    del state["frame"]["segments_origin"]
    return state


def from_state(state):
    (model := object.__new__(rbfdask.Model)).__setstate__(state)
    return model


@pytest.mark.parametrize("name", FITS)
def test_rows_beyond_the_points_leave_a_stored_model_as_it_was(name):
    model = FITS[name]()
    targets = TARGETS + OFFSET * (model.bounds[0][0] > 1000)
    model.save("m.zarr")
    for again in (rbfdask.load("m.zarr"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again(targets), model(targets))
    np.testing.assert_allclose(from_state(in_format_5(model))(targets), model(targets), atol=1e-8)


@pytest.mark.parametrize("is_held", [True, False])
@pytest.mark.parametrize(
    "name", ["v5/breaklines", "v5/bounds", "v5/breaklines.pickle", "v6/breaklines"]
)
def test_stored_models_give_what_they_gave_when_fitted(name, is_held, monkeypatch):
    """Each has its fitted model's values beside it. Never rewrite them."""
    if not is_held:
        monkeypatch.setattr(model_layout, "HELD_POINTS", 0)
    path = STORED / f"lines-beyond-{name}"
    model = pickle.loads(path.read_bytes()) if path.suffix else rbfdask.load(path)
    model.save("again.zarr")
    expected = np.load(path.with_suffix(".npy"))
    for each in (model, rbfdask.load("again.zarr"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each(expected[:, :2]), expected[:, 2], rtol=0, atol=1e-9)


def test_a_pickle_of_format_6():
    path = STORED / "lines-beyond-v6" / "breaklines.pickle"
    model, expected = pickle.loads(path.read_bytes()), np.load(path.with_suffix(".npy"))
    np.testing.assert_allclose(model(expected[:, :2]), expected[:, 2], rtol=0, atol=1e-9)


def test_format_5_is_refused_where_its_contents_do_not_place_the_lines():
    is_apart = np.abs(POINTS - 50).max(axis=1) > 30
    short = [[(50, 48), (51, 52)]]
    with warns_of(FaultsFarFromPoints):
        model = rbfdask.fit(POINTS[is_apart], VALUES[is_apart], faults=short, inequalities=BEYOND)
    with pytest.raises(InputError, match=r"format 5.*where its faults or breaklines.*Fit it again"):
        from_state(in_format_5(model))


def test_a_grid_begun_under_format_5_keeps_its_fit_and_none_of_its_chunks():
    shutil.copytree(STORED / "lines-beyond-v5" / "stopped-grid", ".", dirs_exist_ok=True)
    shutil.move("unfinished", "resumed.zarr")
    line = "grid points.csv --breaklines line.csv --bounds 0,100,0,100 --shape 16,16 -o"
    assert "The fit is already finished" in run(f"{line} resumed.zarr").stderr
    run(f"{line} whole.zarr")
    resumed, whole = map(xarray.open_zarr, ("resumed.zarr", "whole.zarr"))
    xarray.testing.assert_allclose(resumed, whole, atol=1e-6)


def _with_the_lines_moved(monkeypatch):
    describe = model_layout.as_attributes

    def moved(record):
        lift = replace(record.frame.lift, origin=record.frame.origin[:2])
        return describe(replace(record, frame=replace(record.frame, lift=lift)))

    monkeypatch.setattr(model_layout, "as_attributes", moved)


def _without_the_limits(monkeypatch):
    describe = model_layout.as_attributes
    monkeypatch.setattr(model_layout, "as_attributes", lambda r: describe(r) | {"limits": None})


def _with_one_coefficient_changed(monkeypatch):
    write = model_layout.write_centres

    def changed(names, store, start, centres):
        coefficients = centres.coefficients.copy()
        coefficients[101] *= 1.001
        write(names, store, start, HeldCentres(centres.points, coefficients, centres.smoothing))

    monkeypatch.setattr(model_layout, "write_centres", changed)


@pytest.mark.parametrize(
    "spoil", [_with_the_lines_moved, _without_the_limits, _with_one_coefficient_changed]
)
def test_a_model_that_reads_back_otherwise_is_not_published(spoil, monkeypatch, tmp_path):
    options = {"breaklines": [BREAKLINE], "limits": (0.5, None)}
    model = rbfdask.fit(POINTS, VALUES, **options)
    spoil(monkeypatch)
    with pytest.raises(RBFDaskError, match="reads back with other"):
        model.save("m.zarr")
    with pytest.raises(RBFDaskError, match="reads back with other"):
        rbfdask.fit(POINTS, VALUES, store="m.zarr", **options)
    assert not list(tmp_path.iterdir())
