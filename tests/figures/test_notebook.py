"""Models and maps as HTML: in a notebook, and in the report."""

import base64
import html
import io
import re
from dataclasses import replace

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from oracles import scattered

import rbfdask
from rbfdask import Grid
from rbfdask._figures import report_charts
from rbfdask._figures.notebook import map_as_html
from rbfdask._figures.options import PictureOptions
from rbfdask._figures.pictures import figure_of
from rbfdask._figures.report import report_page
from rbfdask._model.grid.rasters import in_memory
from rbfdask._model.grid.request import GridRequest
from rbfdask._runtime.runtime import ThisThread

POINTS, VALUES = scattered(60)
NAME = "<script>&"


@pytest.fixture(scope="module")
def model():
    values = pd.DataFrame({NAME: np.r_[np.nan, VALUES[1:]]})
    return rbfdask.fit(POINTS, values, "linear", smoothing=0.25, crs=32633, limits=(-9, None))


def rows_of(page):
    rows = [re.findall("<td.*?>(.*?)</td>", row) for row in re.findall("<tr>(.*?)</tr>", page)]
    return {html.unescape(row[0]): html.unescape(" | ".join(row[1:])) for row in rows if row}


def test_a_model_shows_what_it_is(model):
    page = model._repr_html_()
    facts = rows_of(page)
    assert "<script>" not in page
    assert (facts["Values"], facts["Points"]) == (NAME, "59; 1 dropped")
    assert (facts["Kernel"], facts["Smoothing"]) == ("linear", "0.25")
    assert (facts["Polynomial"], facts["Limits"]) == ("Degree 0", "From -9 to inf")
    assert "EPSG:32633" in facts["CRS"]


def test_a_stored_model_shows_itself_without_its_centres(stored_in_small_chunks, tmp_path, model):
    model.save(tmp_path / "m.zarr")
    stored = rbfdask.load(tmp_path / "m.zarr")
    (tmp_path / "m.zarr").rename(tmp_path / "moved.zarr")
    assert stored._repr_html_() == model._repr_html_()


def test_a_model_of_many_columns_stays_small():
    wide = rbfdask.fit(POINTS, np.tile(VALUES[:, None], 500), geographic=True)
    facts = rows_of(wide._repr_html_())
    assert facts["Values"].endswith("values_12 and 488 more")
    assert facts["Coordinates"].startswith("On the sphere")


def test_a_map_shows_a_small_picture_and_its_fits(model):
    grid = Grid([(0, 1), (0, 2)], 0.1)
    raster = in_memory("g", [NAME], np.indices((21, 11))[:1] * 1.0, grid, None)
    raster = raster._replace(attributes={NAME: {"units": "m"}})
    page = map_as_html(raster, {"only": model.report}, PictureOptions(), POINTS)
    picture = base64.b64decode(re.search('base64,(.*?)"', page)[1])
    assert max(matplotlib.image.imread(io.BytesIO(picture)).shape) < 600
    facts = rows_of(page)
    assert (facts["Variables"], facts["Nodes"]) == (f"{NAME} (m)", "11 along x, 21 along y")
    assert facts["Points"] == "59; 1 dropped"

    reports = {f"{NAME}{day}": replace(model.report, validated_error=day) for day in range(100)}
    page = map_as_html(raster, reports, PictureOptions(), None)
    assert "Validated error" in page
    assert "<script>" not in page
    assert (rows_of(page)[f"{NAME}3"], "and 88 more" in page) == ("59 | 3", True)


@pytest.mark.slow
def test_the_report_takes_the_options_of_pictures(monkeypatch):
    figures = []

    def draw(raster, _, options, points=None):
        figures.append(figure_of(raster, options, points))
        return b""

    monkeypatch.setattr(report_charts, "draw", draw)
    model = rbfdask.fit(*scattered(60, 3))
    options = PictureOptions(colormap="gray", color_range=(-5, 5), cut="y=0.5", isolines=0.2)
    report_page(ThisThread(), model._surface, GridRequest(grid=Grid([(0, 1)] * 3, 0.1)), options)
    surface, uncertainty = (figure.axes[0] for figure in figures)
    assert surface.get_title() == uncertainty.get_title() == "y = 0.5"
    assert (surface.images[0].get_clim(), surface.images[0].cmap.name) == ((-5, 5), "gray")
    assert surface.collections
    assert 0 < uncertainty.images[0].get_clim()[0] < uncertainty.images[0].get_clim()[1] < 5
