"""Rows in many pieces become the same tiles as rows in one."""

import gzip

import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracles import clustered, scattered, targets_in

import rbfdask
from rbfdask import InputError
from rbfdask._base.locations import locate
from rbfdask._cli.main import main
from rbfdask._fit.ingest import shuffle, sources
from rbfdask._fit.ingest.statistics import digest_rows, read_statistics
from rbfdask._fit.problem import build_problem
from rbfdask._fit.settings import check_settings
from rbfdask._geometry.curve import curve_keys
from rbfdask._io.formats.text import spans
from rbfdask._io.formats.text.decoding import TextFile
from rbfdask._precond.tiled.ordering import order_tiles
from rbfdask._runtime.choice import runtime_for

POINTS, VALUES = scattered(3_000)
TARGETS = targets_in(100)


@pytest.fixture(scope="module")
def expected():
    return rbfdask.fit(POINTS, VALUES, tol=1e-9)(TARGETS)


@pytest.fixture
def _small_pieces(monkeypatch, tile_size):
    tile_size(500)
    monkeypatch.setattr(sources, "ROWS_PER_PART", 400)


def sorted_into(tiles, points, values, duplicates="mean"):
    """The points, values and ranks of all the tiles, end to end; and the rows' digest."""
    options = check_settings(points.shape[1], kernel="linear", solver="cg", duplicates=duplicates)
    with runtime_for(None) as runtime:
        statistics = read_statistics(runtime, sources.source_of_arrays(points, values, 0.0))
        digest = digest_rows(runtime, statistics)
        problem = build_problem(runtime, statistics, options, tiles)
        parts = runtime.gather(problem.tiling.handles)
        ranks = runtime.gather(order_tiles(problem.tiling, problem.system).ranks)
    points, values = (np.concatenate([part[field] for part in parts]) for field in (1, 2))
    return points, values, np.concatenate(ranks), digest


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 4), st.integers(2, 30), st.booleans(), st.sampled_from(["mean", "first"]))
def test_order_and_merging_do_not_depend_on_pieces_or_tiles(
    monkeypatch, tile_size, dimension, tiles, on_lattice, duplicates
):
    tile_size(100)
    monkeypatch.setattr(shuffle, "FAN_OUT", 3)
    generator, points = np.random.default_rng(tiles), clustered(2_000, dimension, seed=tiles)
    points = (np.round(points * 256) if on_lattice else points)[
        generator.integers(2_000, size=3_000)
    ]
    values = generator.standard_normal(3_000)
    monkeypatch.setattr(sources, "ROWS_PER_PART", 10_000)
    whole = sorted_into(1, points, values, duplicates)
    monkeypatch.setattr(sources, "ROWS_PER_PART", 170)
    cut = sorted_into(tiles, points, values, duplicates)
    assert len(cut[0]) == len(np.unique(points, axis=0))
    assert (np.diff(curve_keys(cut[0])) >= 0).all()
    np.testing.assert_array_equal(cut[0], whole[0])
    np.testing.assert_allclose(cut[1], whole[1], atol=1e-12)
    np.testing.assert_array_equal(cut[2], whole[2])
    assert cut[3] == whole[3]


def test_near_repeats_on_both_sides_of_a_cut_are_merged(tile_size):
    """Lattice lines are the edges of boxes, so these pairs lie far apart along the curve."""
    tile_size(150)
    lattice = np.indices((33, 33)).reshape(2, -1).T.astype(float)
    inner = lattice[((lattice > 0) & (lattice < 32)).all(axis=1)]
    points = np.vstack([lattice, inner - 1e-9])
    model = rbfdask.fit(points, np.repeat([1.0, 3.0], [len(lattice), len(inner)]), solver="cg")
    assert (model.report.points_used, model.report.merged) == (len(lattice), len(inner))
    np.testing.assert_allclose(model(inner), 2, atol=1e-5)


@pytest.mark.usefixtures("_small_pieces")
def test_a_repeat_in_another_piece_is_named_by_its_row():
    points, values = POINTS.copy(), VALUES.copy()
    points[2_900], values[5] = points[17], np.nan
    with pytest.raises(InputError, match="row 2900, a repeat of row 17"):
        rbfdask.fit(points, values, duplicates="error")


def unknown_length(array):
    lazy = dask.array.from_array(array, chunks=700)
    return lazy[dask.array.ones(len(array), dtype=bool, chunks=700)]


def data_frame(array):
    table = pd.DataFrame(array) if array.ndim == 2 else pd.Series(array)
    return dask.dataframe.from_pandas(table, npartitions=7)


@pytest.mark.usefixtures("_small_pieces")
@pytest.mark.parametrize(
    "lazy",
    [
        lambda a: dask.array.from_array(a, chunks=(333, 1)[: a.ndim]),
        lambda a: dask.array.ma.masked_greater(dask.array.from_array(np.nan_to_num(a, nan=9)), 8),
        lambda a: zarr.array(a, chunks=(450, 1)[: a.ndim]),
        unknown_length,
        data_frame,
    ],
    ids=["dask", "masked", "zarr", "unknown length", "data frame"],
)
@pytest.mark.slow
def test_lazy_input_with_a_missing_piece_and_repeats(lazy, expected):
    points = np.vstack([POINTS[:1_000], np.full((900, 2), np.nan), POINTS[1_000:], POINTS[:50]])
    values = np.concatenate([VALUES[:1_000], np.zeros(900), VALUES[1_000:], VALUES[:50]])
    model = rbfdask.fit(lazy(points), lazy(values), smoothing=lazy(0 * values), tol=1e-9)
    assert (model.report.dropped, model.report.merged) == (900, 50)
    np.testing.assert_allclose(model(TARGETS), expected, atol=1e-8)


@pytest.mark.usefixtures("_small_pieces")
def test_points_and_values_from_one_random_source_stay_paired():
    table = dask.array.zeros((3_000, 2), chunks=700).map_blocks(
        lambda block: np.random.default_rng().random(block.shape)
    )
    model = rbfdask.fit(table, 2 * table[:, 0] - table[:, 1])
    np.testing.assert_allclose(model(TARGETS), TARGETS @ [2, -1], atol=1e-9)


def test_columns_of_a_shuffled_data_frame_stay_paired():
    points, _ = scattered(20_000)
    table = pd.DataFrame(points, columns=["x", "y"]).assign(z=points @ [2, -1])
    frame = dask.dataframe.from_pandas(table, npartitions=8).map_partitions(
        lambda part: part.sample(frac=1), meta=table[:0]
    )
    model = rbfdask.fit(frame[["x", "y"]], frame["z"])
    np.testing.assert_allclose(model(TARGETS), TARGETS @ [2, -1], atol=1e-9)


def test_a_zarr_array_out_of_sight_is_not_read_as_zeros(tmp_path):
    values = zarr.array(VALUES, store=tmp_path / "values.zarr")
    (tmp_path / "values.zarr").rename(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="cannot see the zarr array"):
        rbfdask.fit(POINTS, values)


def test_repeats_are_merged_across_files_and_formats(tmp_path, monkeypatch, tile_size, expected):
    tile_size(500)
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": VALUES})
    for part in range(10):
        frame[part::10].assign(z=lambda f: f.z + 1).to_parquet(f"high-{part}.parquet")
        frame[300 * part :][:300].assign(z=lambda f: f.z - 1).to_csv(f"low-{part}.csv", index=False)
    result = CliRunner().invoke(main, "fit high-*.parquet low-*.csv -o model.zarr --tol 1e-9")
    assert "6,000 read, 3,000 used, 3,000 merged" in result.stdout
    np.testing.assert_allclose(rbfdask.load("model.zarr")(TARGETS), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("line_end", "save"),
    [
        ("\n", str.encode),
        ("\r\n", str.encode),
        ("\r", str.encode),
        ("\r\n", lambda text: text.encode("utf-16")),
        ("\n", lambda text: gzip.compress(text.encode())),
        ("\n", lambda text: gzip.compress(text.encode("utf-16"))),
    ],
)
@pytest.mark.parametrize("span", [7, 100, 1_001])
@pytest.mark.slow
def test_text_is_read_alike_in_spans(tmp_path, monkeypatch, span, line_end, save):
    monkeypatch.setattr(spans, "SPAN_BYTES", span)
    rows = [
        f'{i},{2 * i},{i}.5,"a\n1,2,3,b"' if i == 230 else f"{i},{2 * i},{i}.5,a"
        for i in range(300)
    ]
    lines, path = (
        ["A survey", "x,y,z,note", *rows[:9], "# moved", "", *rows[9:]],
        tmp_path / "a.csv",
    )
    path.write_bytes(save(line_end.join(lines)))
    assert len(spans.find_spans(TextFile(locate(path)))) > 3
    found = rbfdask.read_points(path)
    np.testing.assert_array_equal(found.points, np.arange(300)[:, None] * [1, 2])
    np.testing.assert_array_equal(found.values, np.arange(300) + 0.5)
    path.write_bytes(save(line_end.join(lines).replace("280.5", "oops")))
    with pytest.raises(InputError, match="line 286: 'oops'"):
        rbfdask.read_points(path)


def test_a_packed_file_is_unpacked_once_for_spans_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(spans, "SPAN_BYTES", 200)
    text, file = "".join(f"{i},{i},{i}\n" for i in range(900)).encode(), locate(tmp_path / "a.gz")
    file.write_bytes(gzip.compress(text))
    file = TextFile(file)
    found, starts, cut = spans.find_spans(file), [], spans._cut
    monkeypatch.setattr(spans, "_cut", lambda file: starts.append(1) or cut(file))
    parts = [spans.read_span(file, span) for span in found]
    assert max(map(len, parts)) < 250
    assert b"".join(parts).split() == text.split()
    assert len(starts) == 1
    assert [spans.read_span(file, span) for span in found[::-1]] == parts[::-1]
