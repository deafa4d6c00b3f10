"""Stored models open whole or not at all, and no output is lost."""

import errno
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from oracles import phi, scattered, targets_in
from places import STORED
from scipy.spatial.distance import cdist

import rbfdask
from rbfdask import Grid, InputError, RBFDaskError
from rbfdask._fit import pipeline
from rbfdask._model import costs as model_costs
from rbfdask._store import grid_layout, model_layout
from rbfdask.kernels import Sobolev, Wendland
from rbfdask.kernels._names import kernel_from_dict

POINTS, VALUES = scattered(300)
TARGETS, GRID = targets_in(40), Grid([(0, 1), (0, 1)], 0.1)


@pytest.fixture(scope="module")
def model():
    return rbfdask.fit(POINTS, VALUES)


@pytest.fixture
def saved(model, tmp_path, monkeypatch):
    monkeypatch.setattr(model_layout, "CHUNK_ROWS", 128)
    model.save(tmp_path / "model.zarr")
    return tmp_path / "model.zarr"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (VALUES, {}),
        (np.ones(300), {"kernel": "linear"}),
        (pd.DataFrame({"a": VALUES, "b": -VALUES}), {"kernel": Sobolev(2.5), "degree": -1}),
        (
            np.stack([VALUES] * 4, 1).reshape(-1, 2, 2),
            {"kernel": Wendland(4), "anisotropy": [1, 3]},
        ),
    ],
)
def test_a_loaded_model_is_the_saved_one(values, options, tmp_path):
    model = rbfdask.fit(POINTS, values, **options)
    model.save(tmp_path / "new" / "model.zarr")
    loaded = rbfdask.load(str(tmp_path / "new" / "model.zarr"))
    np.testing.assert_array_equal(loaded(TARGETS), model(TARGETS))
    np.testing.assert_array_equal(loaded.gradient(TARGETS), model.gradient(TARGETS))
    xarray.testing.assert_identical(loaded.grid(GRID), model.grid(GRID))
    assert (loaded.kernel, loaded.report, loaded.bounds) == (
        model.kernel,
        model.report,
        model.bounds,
    )


@pytest.mark.parametrize(
    "kernel", ["thin_plate_spline", "multiquadric", "0.1 * linear + gaussian(scale=40)"]
)
def test_the_documented_layout_suffices_to_evaluate_a_model(kernel, tmp_path):
    model = rbfdask.fit(90 * POINTS + 7, VALUES, kernel, degree=2, anisotropy=[[1, 2], [-1, 3]])
    model.save(tmp_path / "model.zarr")
    group = zarr.open_group(tmp_path / "model.zarr", mode="r")
    frame, polynomial, kernel = (group.attrs[key] for key in ("frame", "polynomial", "kernel"))
    targets = 90 * TARGETS + 7
    u = ((targets - frame["origin"]) @ np.transpose(frame["matrix"]) - frame["corner"]) / frame[
        "unit"
    ]
    parts = []
    for weight, term in kernel.get("terms", [(1, kernel)]):
        if "scale" in term:
            term["scale"] /= frame["unit"]
        else:
            weight *= frame["unit"] ** term["power"]
        parts.append((weight, phi(kernel_from_dict(term), cdist(u, group["points"][:]))))
    matrix = sum(weight * part for weight, part in parts) / max(weight for weight, _ in parts)
    values = matrix @ group["coefficients"][:]
    t = (u - polynomial["centre"]) @ polynomial["axes"]
    terms = np.cos(np.arccos(t[:, None] + 0j) * polynomial["exponents"]).real.prod(axis=2)
    np.testing.assert_allclose((values + terms @ polynomial["coefficients"])[:, 0], model(targets))


@pytest.mark.parametrize("path", sorted(STORED.glob("model-*")), ids=lambda path: path.name)
def test_every_format_version_still_opens(path):
    """tests/stored keeps a model and its grid from each format version. Never rewrite them."""
    model, grid = rbfdask.load(path), xarray.open_zarr(str(path).replace("model-", "grid-"))
    nodes = Grid(np.reshape(grid.attrs["bounds"], (-1, 2)), grid.attrs["spacing"])
    again = model.grid(nodes, ["std"] * ("values_std" in grid))
    xarray.testing.assert_allclose(again, grid, rtol=1e-9)
    assert model.report.points_read == 42


def test_format_4_keeps_a_sum_its_outliers_and_its_local_variance(tmp_path):
    rbfdask.load(STORED / "model-v4").save(tmp_path / "again.zarr")
    model, grid = rbfdask.load(tmp_path / "again.zarr"), xarray.open_zarr(STORED / "grid-v4")
    assert (len(model.kernel.terms), model.outliers.tolist()) == (2, [17])
    assert 0 < model.report.validated_error < 0.2
    nodes = np.stack(np.meshgrid(grid.x, grid.y), axis=-1)
    np.testing.assert_allclose(model.std(nodes), grid.values_std, rtol=1e-9)


def test_a_model_in_format_1_is_saved_again_but_has_no_error_bound(tmp_path):
    rbfdask.load(STORED / "model-v1").save(tmp_path / "again.zarr")
    model = rbfdask.load(tmp_path / "again.zarr")
    assert np.all(model.native_norm() > 0)
    with pytest.raises(InputError, match=r"format 1.*Fit it again"):
        model.std([[0.5, 0.5]])


def test_any_missing_or_truncated_file_is_noticed(saved):
    files = contents(saved)
    assert len(files) == 9
    for path, whole in files.items():
        flipped = whole[:-20] + bytes([whole[-20] ^ 0xFF]) + whole[-19:]
        for damaged in (None, b"", whole[: len(whole) // 2], flipped):
            path.unlink() if damaged is None else path.write_bytes(damaged)
            with pytest.raises(InputError, match=r"damaged or truncated|never finished"):
                rbfdask.load(saved)
        path.write_bytes(whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rbfdask_format_version": 7}, "version 7, newer.*Upgrade"),
        ({"rbfdask_format_version": "1"}, "damaged"),
        ({"complete": False}, "unfinished"),
        ({"rbfdask_format": "grid"}, "holds a grid"),
        ({"kernel": {"family": "os.system"}}, "damaged"),
        ({"value_shape": [3]}, "disagree"),
    ],
    ids=str,
)
def test_newer_unfinished_and_altered_models_are_refused(saved, change, message):
    metadata = json.loads((saved / "zarr.json").read_text())
    metadata["attributes"] |= change
    (saved / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=message):
        rbfdask.load(saved)


def test_loading_what_is_no_model(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        rbfdask.load(tmp_path / "absent.zarr")
    with pytest.raises(InputError, match="not an rbfdask model"):
        rbfdask.load(tmp_path)


def test_output_is_replaced_only_when_asked(model, saved):
    before = contents(saved.parent)
    for write in (model.save, lambda path, **options: model.write_grid(GRID, path, **options)):
        with pytest.raises(InputError, match=r"already exists.*overwrite=True"):
            write(saved)
    assert contents(saved.parent) == before
    model.write_grid(GRID, saved, overwrite=True)
    assert list(xarray.open_zarr(saved)) == ["values"]
    assert list(saved.parent.iterdir()) == [saved]
    assert not (saved / "points").exists()


def test_a_folder_of_other_things_is_never_replaced(model, tmp_path):
    (tmp_path / "notes.txt").write_text("keep")
    with pytest.raises(InputError, match="will not be replaced"):
        model.save(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="not a writable folder"):
        model.save(tmp_path / "notes.txt" / "model.zarr")
    assert contents(tmp_path) == {tmp_path / "notes.txt": b"keep"}


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), RBFDaskError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_output_and_is_continued(
    model, saved, monkeypatch, fault, raised
):
    before, written, write_chunk = contents(saved), [], grid_layout.write_chunk

    def fail_after_the_third(*arguments):
        if len(written) >= 3:
            raise fault
        write_chunk(*arguments)
        written.append(arguments)

    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 9)
    monkeypatch.setattr(grid_layout, "write_chunk", fail_after_the_third)
    with pytest.raises(raised):
        model.write_grid(GRID, saved, overwrite=True)
    assert contents(saved) == before
    monkeypatch.setattr(grid_layout, "write_chunk", lambda *a: written.append(write_chunk(*a)))
    model.write_grid(GRID, saved, overwrite=True)
    assert len(written) == 16
    xarray.testing.assert_allclose(xarray.open_zarr(saved), model.grid(GRID))
    assert list(saved.parent.iterdir()) == [saved]


def test_a_store_returns_its_own_fit_and_refuses_another(tmp_path, monkeypatch):
    store = tmp_path / "model.zarr"
    first = rbfdask.fit(POINTS, VALUES, store=store)
    monkeypatch.setattr(pipeline, "solve", lambda *_: pytest.fail("solved again"))
    assert rbfdask.fit(POINTS, VALUES, store=store).report == first.report
    for change in (
        {"values": 2 * VALUES},
        {"points": POINTS + 1},
        {"smoothing": 1.0},
        {"degree": 2},
    ):
        with pytest.raises(InputError, match=r"holds a model of other (data|options)"):
            rbfdask.fit(**{"points": POINTS, "values": VALUES, "store": store} | change)
    shutil.rmtree(store)
    first.write_grid(GRID, store)
    with pytest.raises(InputError, match="already exists"):
        rbfdask.fit(POINTS, VALUES, store=store)
