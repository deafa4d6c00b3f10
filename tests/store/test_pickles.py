"""Models and interpolators pickle through versioned formats, and every earlier pickle loads."""

import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
from oracles import scattered, targets_in
from places import STORED

import rbfdask
from rbfdask._scipy import interpolator

POINTS, VALUES = scattered(60)
# Each has interpolants of every kind, with targets and the values that they gave when pickled.
FIXTURES = ["unversioned.pickle", "model-v3-interpolator-v1.pickle"]


class Labelled(rbfdask.RBFInterpolator):
    def __init__(self, label):
        super().__init__(POINTS, VALUES)
        self._label = label


def classes_in(content):
    found = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recording(io.BytesIO(content)).load()
    return {name for name in found if not name.startswith("numpy")}


@pytest.mark.parametrize("name", FIXTURES)
def test_stored_pickles_load_and_pickle_again(name, monkeypatch):
    monkeypatch.chdir(STORED)  # one model is pickled by the path of its store
    stored = pickle.loads((STORED / "pickles" / name).read_bytes())
    assert len(stored["interpolants"]) == 9
    for interpolant, targets, expected in stored["interpolants"].values():
        np.testing.assert_allclose(interpolant(targets), expected, rtol=1e-10)
        content = pickle.dumps(interpolant)
        np.testing.assert_array_equal(pickle.loads(content)(targets), interpolant(targets))
        assert classes_in(content) <= {"rbfdask.Model", "rbfdask.RBFInterpolator"}
    for kind in ("model", "stored"):
        model, targets, _ = stored["interpolants"][kind]
        assert (model.std(targets) > 0).all()
    assert stored["interpolants"]["model"][0].label == "kept"
    assert isinstance(stored["points"], rbfdask.Points)
    assert isinstance(stored["validation"].best, rbfdask.Score)


def test_a_pickle_of_format_4_keeps_its_covariate_outliers_and_intervals():
    stored = pickle.loads((STORED / "pickles" / "model-v4.pickle").read_bytes())
    model, targets, heights = stored["model"], stored["targets"], stored["covariates"]
    for each in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each(targets, covariates=heights), stored["values"], rtol=1e-9)
        ends = each.interval(targets, covariates=heights)
        np.testing.assert_allclose(ends, stored["interval"], rtol=1e-9)
        assert each.outliers.tolist() == [17]


def test_the_first_releases_pickle_loads_before_anything_is_imported():
    program = (
        "import pickle; print(pickle.load(open('pickles/unversioned.pickle', 'rb'))['points'])"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=STORED, text=True)
    assert printed.startswith("Points(")


@pytest.mark.parametrize("degree", [1, -1])
def test_loading_solves_nothing(degree, monkeypatch):
    monkeypatch.setattr(interpolator, "_DIRECT_FIRST", 0)
    original = rbfdask.RBFInterpolator(POINTS, VALUES, degree=degree)
    monkeypatch.setattr("rbfdask._fit.pipeline.solve", lambda *_: pytest.fail("solved again"))
    np.testing.assert_array_equal(copy.deepcopy(original)(targets_in(9)), original(targets_in(9)))


def test_a_subclass_keeps_its_own_attributes():
    loaded = pickle.loads(pickle.dumps(Labelled("north")))
    assert (type(loaded), loaded._label) == (Labelled, "north")


@pytest.mark.parametrize("make", [rbfdask.fit, rbfdask.RBFInterpolator])
def test_a_newer_format_is_refused(make):
    original = make(POINTS, VALUES)
    state = original.__getstate__() | {"rbfdask_format_version": 99}
    with pytest.raises(rbfdask.InputError, match=r"version 99, newer .* Upgrade"):
        object.__new__(type(original)).__setstate__(state)
