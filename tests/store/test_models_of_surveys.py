"""Stored models with groups, time, a shore, a centre line or vectors predict as they did."""

import pickle

import numpy as np
import pytest
from places import STORED

import rbfdask

FOLDER = STORED / "surveys-v6"


@pytest.mark.parametrize("name", ["groups", "time", "shore", "channel", "vectors"])
def test_format_6_opens_whole(name, tmp_path):
    model, expected = rbfdask.load(FOLDER / name), np.load(FOLDER / f"{name}.npz")
    model.save(tmp_path / "again.zarr")
    for each in (model, rbfdask.load(tmp_path / "again.zarr"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each(expected["targets"]), expected["values"], atol=1e-9)
        np.testing.assert_allclose(
            each.interval(expected["targets"]), [expected["lower"], expected["upper"]], atol=1e-6
        )


def test_stored_groups_keep_their_offsets():
    model = rbfdask.load(FOLDER / "groups")
    assert model.offsets == pytest.approx({"a": -1.5, "b": -0.5, "c": 0.5, "d": 1.5}, abs=0.02)
    assert model.offset_errors == pytest.approx(dict.fromkeys("abcd", 0.648), abs=1e-3)
