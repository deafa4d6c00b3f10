"""Inputs on a real web server that serves no ranges, lists nothing and may want a signature."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import zarr
from surveys import DEPTH, EAST, NORTH, assert_rows, depth_at

import rbfdask
from rbfdask import Grid, InputError, read_points

GRID = Grid([(500_000, 501_000), (6_650_000, 6_650_600)], 100)


class Handler(SimpleHTTPRequestHandler):
    def send_head(self):
        if self.path.startswith("/signed/") and not self.path.endswith("?key=a.b"):
            return self.send_error(403)
        self.path = self.path.removeprefix("/signed")
        return super().send_head()

    def list_directory(self, path):
        return self.send_error(403)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, table = (
        tmp_path_factory.mktemp("site"),
        pd.DataFrame({"x": EAST, "y": NORTH, "z": DEPTH}),
    )
    table.to_csv(folder / "a.csv", index=False)
    table.to_parquet(folder / "a.parquet")
    np.save(folder / "a.npy", table.to_numpy())
    zarr.save_group(folder / "bare.zarr", x=EAST, y=NORTH, z=DEPTH)
    model = rbfdask.fit(table[["x", "y"]], DEPTH, store=folder / "model.zarr")
    for name in ("g.zarr", "g.nc", "g.tif"):
        model.write_grid(GRID, folder / name)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("form", ["{}/{}", "{}/signed/{}?key=a.b"])
@pytest.mark.parametrize("name", ["a.csv", "a.npy", "a.parquet"])
def test_tables(site, form, name):
    assert_rows(read_points(form.format(site, name)), EAST, NORTH, DEPTH)


@pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")
@pytest.mark.parametrize("name", ["g.zarr", "g.nc", "signed/g.tif?key=a.b"])
def test_grids(site, name):
    found = read_points(f"{site}/{name}")
    np.testing.assert_allclose(found.values, depth_at(*found.points.T), atol=1e-6)
    assert len(found.values) == 77


def test_a_model(site):
    model = rbfdask.load(f"{site}/model.zarr")
    np.testing.assert_allclose(model(np.column_stack([EAST, NORTH])), DEPTH)


def test_what_cannot_be_read_says_why_and_keeps_its_signature_to_itself(site):
    with pytest.raises(InputError, match="Consolidate"):
        read_points(f"{site}/bare.zarr")
    with pytest.raises(InputError, match=r"absent\.csv does not exist"):
        read_points(f"{site}/signed/absent.csv?key=a.b")
