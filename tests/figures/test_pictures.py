"""What a picture shows, read back from its figure."""

import pickle
import shutil
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
import xarray as xr
from commands import run
from places import STORED

import rbfdask
from rbfdask import Grid, InputError
from rbfdask._base.crs import as_wkt
from rbfdask._base.options import checked
from rbfdask._figures import plotting
from rbfdask._figures.options import PictureOptions
from rbfdask._figures.pictures import check_picture, draw, figure_of
from rbfdask._figures.relief import holds_heights
from rbfdask._io.opening import open_raster
from rbfdask._model.grid.rasters import in_memory

PLANE = Grid([(0, 100), (0, 50)], 1)
VOLUME = Grid([(0, 100), (0, 50), (-30, 0)], 1)


pytestmark = pytest.mark.usefixtures("in_a_folder")


def raster_of(function, name="v", grid=PLANE, crs=None, **attributes):
    values = function(*np.meshgrid(*grid.axes[::-1], indexing="ij")[::-1])
    raster = in_memory("g", [name], values[None].astype(float), grid, as_wkt(crs))
    return raster._replace(attributes={name: attributes})


def drawn(raster, points=None, **options):
    """Return the panels, the colour bar and the caption."""
    figure = figure_of(raster, PictureOptions(**options), points)
    return figure.axes[:-1], figure.axes[-1], figure.get_supxlabel()


def dots_on(panel):
    return sorted(map(tuple, np.vstack([line.get_xydata() for line in panel.lines]).tolist()))


def hill(x, y):
    return 40 * np.exp(-((x - 50) ** 2 + (y - 25) ** 2) / 200)


@pytest.mark.parametrize(
    ("asked", "ends"),
    [
        ((10, 20), (10, 20)),
        ((None, 20), (0, 20)),
        ((10, None), (10, 100)),
        ((500, None), (500, 600)),
    ],
)
def test_the_colours_take_a_map_and_a_range_with_open_ends(asked, ends):
    raster = raster_of(lambda x, y: x, "zinc", units="mg/kg")
    [panel], bar, _ = drawn(raster, colormap="magma_r", color_range=asked)
    assert (panel.images[0].get_clim(), panel.images[0].cmap.name) == (ends, "magma_r")
    assert bar.get_ylabel() == "zinc (mg/kg)"


@pytest.mark.parametrize(
    ("name", "unit", "crs", "expected"),
    [
        ("elevation", None, None, True),
        ("Depth (m)", None, None, True),
        ("z", None, 32633, True),
        ("z", "ft", None, True),
        ("values", None, "EPSG:26915+5703", True),
        ("z", None, None, False),
        ("values", None, 32633, False),
        ("zinc", None, 32633, False),
        ("rain", "mm", 32633, False),
        ("noise_level", None, 32633, False),
        ("level", "dB", 32633, False),
        ("height_std", "m", 32633, False),
        ("height_slope", None, 32633, False),
    ],
)
def test_only_heights_are_shaded_unasked(name, unit, crs, expected):
    assert holds_heights(name, {"units": unit}, as_wkt(crs)) == expected
    [panel], *_ = drawn(raster_of(hill, name, crs=crs, units=unit))
    assert len(panel.images) == 1 + expected


def test_shading_can_be_asked_for_and_refused():
    assert len(drawn(raster_of(hill, "zinc"), shade=True)[0][0].images) == 2
    assert len(drawn(raster_of(hill, "height"), shade=False)[0][0].images) == 1


@pytest.mark.parametrize(("name", "lit"), [("height", 1), ("depth", 0)])
def test_light_comes_from_the_north_west_and_leaves_gaps_blank(name, lit):
    [panel], *_ = drawn(raster_of(lambda x, y: np.where(x < 10, np.nan, hill(x, y)), name))
    overlay = panel.images[1].get_array()
    north_west, south_east = overlay[32, 43], overlay[18, 57]
    assert (north_west[0], south_east[0]) == (lit, 1 - lit)
    assert min(north_west[3], south_east[3]) > 0.1
    assert overlay[:, :13, 3].max() < 0.01


def test_a_plane_has_no_relief():
    [panel], *_ = drawn(raster_of(lambda x, y: np.float32(900 + x / 7 + y / 3), "height"))
    assert not panel.images[1].get_array()[..., 3].any()


def test_isolines_lie_at_the_multiples_of_their_interval():
    raster = raster_of(lambda x, y: x / 2 + 3, units="m")
    [panel], _, caption = drawn(raster, isolines=20)
    [lines] = panel.collections
    assert (lines.levels.tolist(), caption) == ([20, 40], "Contour interval 20 m")
    for x, path in zip((34, 74), lines.get_paths(), strict=True):
        np.testing.assert_allclose(path.vertices[:, 0], x)
    assert drawn(raster, isolines="auto")[2] == "Contour interval 5 m"


def test_an_interval_that_is_far_too_fine_is_widened_and_stated():
    [panel], _, caption = drawn(raster_of(lambda x, y: x), isolines=0.001)
    levels = panel.collections[0].levels
    assert len(levels) <= 61
    assert caption == f"Contour interval {levels[1] - levels[0]:g}"


@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
@pytest.mark.parametrize("shape", [(30, 30), (1, 30), (1, 1)])
def test_flat_blank_and_thin_grids_are_drawn(value, shape):
    raster = raster_of(
        lambda x, y: 0 * x + value, grid=Grid(PLANE.bounds, shape=shape, registration="cell")
    )
    options = PictureOptions(isolines="auto", shade=True)
    assert draw(raster, ".png", options, np.array([[50.0, 25.0]])).startswith(b"\x89PNG")


def test_dots_mark_the_points_unless_refused():
    raster, points = raster_of(hill), np.array([[3.0, 4], [50, 25], [900, 0]])
    assert dots_on(drawn(raster, points)[0][0]) == [(3, 4), (50, 25)]
    assert not drawn(raster, points, dots=False)[0][0].lines


@pytest.mark.parametrize(
    ("cut", "labels", "corners", "dot"),
    [
        ("x=20", ("y", "z"), (20 - 300_000, 20 + 5000), (10, -5)),
        ("y=10", ("x", "z"), (1000 - 300_000, 100 + 1000), (20, -5)),
        ("z=-5", ("x", "y"), (-50_000, 100 + 5000 - 50_000), (20, 10)),
    ],
)
def test_a_volume_is_cut_across_any_axis_with_z_upward(cut, labels, corners, dot):
    raster = raster_of(lambda x, y, z: x + 100 * y + 10_000 * z, grid=VOLUME)
    [panel], *_ = drawn(raster, np.array([[20.0, 10, -5], [70, 40, -25]]), cut=cut)
    sheet = panel.images[0].get_array()
    assert (panel.get_xlabel(), panel.get_ylabel()) == labels
    assert panel.get_title() == cut.replace("=", " = ")
    assert (sheet[0, 0], sheet[-1, -1]) == corners
    assert panel.images[0].origin == "lower"
    assert not panel.yaxis_inverted()
    assert dots_on(panel) == [dot]


def test_sections_are_spread_evenly_or_put_where_asked():
    raster = raster_of(lambda x, y, z: x, grid=VOLUME)
    for options, places in (({"cut": "x", "slices": 2}, [25, 75]), ({"cut": "x=9.8,3"}, [10, 3])):
        assert [p.images[0].get_array().mean() for p in drawn(raster, **options)[0]] == places


def test_uneven_depths_are_drawn_to_scale_and_downward():
    depths = np.array([0.0, 10, 100])
    cells = np.broadcast_to(depths[:, None, None], (3, 4, 5))
    nodes = {"depth": depths, "y": np.arange(4.0), "x": np.arange(5.0)}
    xr.Dataset({"t": (list(nodes), cells)}, nodes).to_netcdf("o.nc", engine="h5netcdf")
    [panel], *_ = drawn(open_raster("o.nc"), cut="y=1")
    column = panel.images[0].get_array()[:, 0]
    assert [(column == depth).mean() for depth in depths] == pytest.approx([0.05, 0.5, 0.45], 0.02)
    assert panel.yaxis_inverted()


@pytest.mark.parametrize(
    ("options", "dimension", "words"),
    [
        ({"colormap": "rdbu_r"}, 2, "Did you mean 'RdBu_r'"),
        ({"cut": "x"}, 2, "this grid is 2-D"),
        ({"cut": "w"}, 3, "must be x, y or z"),
        ({"cut": "x="}, 3, "must be x, y or z"),
        ({"cut": "x=nan"}, 3, "must be x, y or z"),
        ({"cut": "y=60"}, 3, "from 0 to 50"),
        ({"cut": "x=5", "slices": 2}, 3, "Leave out"),
        ({"slices": 26}, 3, "less than or equal to 25"),
        ({"color_range": (2, 1)}, 2, "a low and a higher end"),
        ({"color_range": 5}, 2, "must be a list"),
        ({"isolines": 0}, 2, "greater than 0"),
        ({"shade": "no"}, 2, "True or False"),
    ],
)
def test_bad_options_are_refused_without_a_grid(options, dimension, words):
    with pytest.raises(InputError, match=words):
        check_picture(checked(PictureOptions, options), dimension, VOLUME.bounds)


@pytest.mark.parametrize("codes", [[30, 2, 7], "{30,2,7}"])
def test_classes_have_a_colour_and_a_name_each(codes):
    raster = raster_of(
        lambda x, y: np.select([x < 10, x < 20, x < 30], [2, 7, 30], 99),
        flag_values=codes,
        flag_meanings="sand soft_clay $peat$",
    )
    [panel], bar, _ = drawn(raster)
    assert [label.get_text() for label in bar.get_yticklabels()] == ["soft clay", "$peat$", "sand"]
    assert not any(label.get_parse_math() for label in bar.get_yticklabels())
    assert panel.images[0].get_array()[0, [5, 15, 25, 35]].tolist() == [0, 1, 2, None]
    assert len({tuple(panel.images[0].to_rgba(rank)) for rank in (0.0, 1.0, 2.0)}) == 3


@pytest.mark.parametrize("start", [0, -180])
def test_angles_have_no_seam(start):
    raster = raster_of(
        lambda x, y: (start + 311 + x - start) % 360 + start,
        units="degree",
        rbfdask_transform="angles",
    )
    [panel], *_ = drawn(raster, isolines=30)
    image = panel.images[0]
    assert image.get_clim() == (start, start + 360)
    np.testing.assert_allclose(*image.to_rgba(np.array([start + 0.1, start + 359.9])), atol=0.02)
    assert sum(len(path.vertices) > 0 for path in panel.collections[0].get_paths()) <= 4


def test_saved_models_of_directions_and_classes_are_drawn_on_their_own_scales(monkeypatch):
    rasters = []
    monkeypatch.setattr(
        plotting, "draw", lambda raster, *rest: rasters.append(raster) or draw(raster, *rest)
    )
    for name in ("angles", "classes"):
        shutil.copytree(STORED / "transforms-v6" / name, f"{name}.zarr")
        run(f"plot {name}.zarr -o {name}.png")
    angles, classes = rasters
    assert drawn(angles)[0][0].images[0].get_clim() == (0, 360)
    assert [label.get_text() for label in drawn(classes)[1].get_yticklabels()] == ["a", "b"]


def test_a_stack_shows_its_dates_and_its_units():
    days = np.datetime64("2024-02-27") + np.arange(30)
    nodes = {"date": days.astype("M8[ns]"), "y": np.arange(4.0), "x": np.arange(5.0)}
    cube = xr.Dataset({"rain": (list(nodes), np.ones((30, 4, 5)), {"units": "mm"})}, nodes)
    cube.to_netcdf("month.nc", engine="h5netcdf")
    cube.isel(date=slice(7)).to_netcdf("week.nc", engine="h5netcdf")
    panels, bar, caption = drawn(open_raster("week.nc"))
    assert [panel.get_title() for panel in panels] == list(map(str, days[:7]))
    assert (bar.get_ylabel(), caption) == ("rain (mm)", "")
    assert drawn(open_raster("month.nc"))[2] == "6 of 30 maps"


def test_a_huge_volume_is_cut_from_bounded_windows():
    nodes, sizes = np.arange(5000.0), []

    def read(_, window):
        shape = [part.stop - part.start for part in window]
        sizes.append(np.prod(shape))
        return np.broadcast_to(nodes[window[0], None, None], shape)

    huge = raster_of(lambda x, y, z: x, grid=VOLUME)._replace(
        axes=dict.fromkeys("zyx", nodes), read=read
    )
    sheet = drawn(huge, cut="x=17")[0][0].images[0].get_array()
    assert (sheet.shape, sheet[0, 0], sheet[-1, 0]) == ((1000, 1000), 0, 4999)
    assert max(sizes) <= 2048**2


def test_users_text_is_no_formula():
    raster = raster_of(hill, r"$\broken{$", units=r"$\frac$")
    assert draw(raster, ".svg", PictureOptions(isolines=10)).count(rb"$\frac$") == 2


def test_a_figure_shows_itself_and_can_be_pickled():
    figure = pickle.loads(pickle.dumps(figure_of(raster_of(hill), PictureOptions())))
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_drawing_leaves_pyplot_and_the_settings_alone():
    script = """
import sys, matplotlib, numpy, rbfdask
from rbfdask._figures.pictures import PictureOptions, draw
from rbfdask._model.grid.rasters import in_memory
before, grid = dict(dict.items(matplotlib.rcParams)), rbfdask.Grid([(0, 29), (0, 29)], 1)
raster = in_memory("g", ["height"], numpy.indices((30, 30)).prod(0)[None] * 1.0, grid, None)
draw(raster, ".png", PictureOptions(isolines="auto"))
assert "matplotlib.pyplot" not in sys.modules
assert dict(dict.items(matplotlib.rcParams)) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_command_cuts_a_model_exactly_where_asked(monkeypatch):
    points = np.random.default_rng(0).uniform(0, 10, (30, 3))
    rbfdask.fit(points, points[:, 0], degree=1).save("m.zarr")
    seen = []
    monkeypatch.setattr(plotting, "draw", lambda r, _, o, p: seen.append(figure_of(r, o, p)) or b"")
    run(
        "plot m.zarr -o a.png --cut x=3.21 --color-range 0,inf --colormap gray --no-dots --no-shade"
    )
    panel = seen[0].axes[0]
    np.testing.assert_allclose(panel.images[0].get_array(), 3.21, atol=1e-6)
    assert (panel.images[0].get_clim()[0], panel.images[0].cmap.name) == (0, "gray")
    assert not panel.lines
    run("plot m.zarr -o c.png --slices 1")
    assert seen[1].get_supxlabel() == f"Dots are within {np.ptp(points[:, 2]) / 40:.2g} of a slice"
    assert "--cut is at 11" in run("plot m.zarr -o b.png --cut x=11", 2).stderr


def test_the_command_marks_two_coordinates_on_every_map_of_a_stack(tmp_path):
    nodes = {"day": [1.0, 2], "y": np.arange(4.0), "x": np.arange(5.0)}
    cube = xr.Dataset({"rain": (list(nodes), np.ones((2, 4, 5)))}, nodes)
    cube.to_netcdf("g.nc", engine="h5netcdf")
    (tmp_path / "p.csv").write_text("x,y,rain\n1,1,50\n2,2,60\n")
    run("plot g.nc -o with.png --points p.csv")
    run("plot g.nc -o without.png")
    changed = (matplotlib.image.imread("with.png") != matplotlib.image.imread("without.png")).any(
        -1
    )
    marked = np.flatnonzero(changed.any(axis=0)), np.flatnonzero(changed.any(axis=1))
    assert np.prod([1 + (np.diff(each) > 1).sum() for each in marked]) == 8


def test_the_command_says_how_to_name_one_of_a_stacks_models():
    places = np.random.default_rng(0).uniform(0, 9, (30, 2))
    rows = np.column_stack([places, places[:, 0], np.arange(30) % 2])
    np.savetxt("p.csv", rows, delimiter=",", header="x,y,v,day", comments="")
    run("map p.csv --values v --by day --kernel cubic --shape 9,9 -o g.nc --model m.zarr")
    for given in ("m.zarr", "g.nc --points m.zarr"):
        assert "Name one, such as m.zarr" in run(f"plot {given} -o a.png", 2).stderr
