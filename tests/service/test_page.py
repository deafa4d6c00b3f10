"""The web page, in Chromium. RBFDASK_SCREENSHOTS names a folder for its pictures."""

import io
import json
import os
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from commands import run
from matplotlib import colormaps
from matplotlib.image import imread
from oracles import scattered
from playwright.sync_api import expect, sync_playwright
from served import HOSTILE, TOKEN, Served, eventually, grid_job, long_job, write_points

import rbfdask
from rbfdask._base.events import Stage
from rbfdask._base.options import options_of
from rbfdask._mapping.options import MapOptions
from rbfdask._model.grid.options import GridOptions

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH"),
]

PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
# Its area is 0.1.
TRIANGLE = (0.3, 0.3), (0.7, 0.3), (0.5, 0.8)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    (root := tmp_path_factory.mktemp("page") / "root").mkdir()
    with Served(root) as service:
        yield service


@pytest.fixture
def page(served, request):
    device = getattr(request, "param", {"viewport": {"width": 1400, "height": 1000}})
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, requests, faults = browser.new_page(**device), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.set_default_timeout(60_000)
        expect.set_options(timeout=60_000)
        page.goto(served.url)
        yield page
        browser.close()
    assert not faults
    assert all(url.removeprefix("blob:").startswith((served.url, "data:")) for url in requests)


@pytest.fixture
def screenshot(page, tmp_path):
    folder = Path(os.environ.get("RBFDASK_SCREENSHOTS", tmp_path))
    return lambda name: page.screenshot(path=folder / f"{name}.png", full_page=True)


def sign_in(page, token):
    page.fill("#token", token)
    page.press("#token", "Enter")


def tab_to(page, selector):
    for _ in range(200):
        if page.evaluate("selector => document.activeElement.matches(selector)", selector):
            return
        page.keyboard.press("Tab")
    pytest.fail(f"the keyboard does not reach {selector}")


def is_drawn(page, selector):
    expect(page.locator(selector)).to_be_visible()
    return eventually(lambda: page.locator(selector).evaluate("image => image.naturalWidth") > 500)


def colour_at(page, across=0.5, up=0.5):
    """Wait for the map's tiles, and return a pixel of the screen."""
    expect(page.locator("#map")).to_have_attribute("aria-busy", "false")
    return pixel_at(page, across, up)


def pixel_at(page, across, up):
    page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done, 100)))")
    pixels = imread(io.BytesIO(page.locator("#map").screenshot()))
    return pixels[int((1 - up) * len(pixels)), int(across * pixels.shape[1]), :3]


def type_places(page, *places):
    for x, y in places:
        page.fill("#at-x", str(x))
        page.fill("#at-y", str(y))
        page.press("#at-y", "Enter")


def numbers_in(page, after):
    expect(page.locator("#answer")).to_contain_text(after)
    text = page.inner_text("#answer").partition(after)[2].replace(",", "")
    return list(map(float, re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text)))


def start_map_of(page, name):
    page.locator("#files tr", has_text=name).get_by_role("button", name="Map").click()
    expect(page.locator("#input")).to_contain_text(name)


def test_from_an_empty_root_to_the_commands_geotiff_by_keyboard(served, page, screenshot, tmp_path):
    write_points(tmp_path / "survey.csv", 400)
    sign_in(page, served.token_for("surveyor", "submit"))
    expect(page.locator("#no-files")).to_be_visible()
    with page.expect_file_chooser() as asked:
        tab_to(page, "#chooser")
        page.keyboard.press("Space")
    asked.value.set_files(tmp_path / "survey.csv")
    expect(page.locator("#input")).to_have_text("survey.csv: 400 rows")
    expect(page.locator("#used")).to_have_text("This maps z over x, y.")
    assert roles_of_columns(page) == ["x", "y", "values"]
    screenshot("form")
    tab_to(page, "#make")
    page.keyboard.press("Enter")
    expect(page.locator("#verdict")).to_contain_text("The typical error is")
    expect(page.locator("#facts")).to_be_hidden()
    assert np.ptp(colour_at(page)) > 0.1
    with page.expect_download() as started:
        tab_to(page, "#downloads button")
        page.keyboard.press("Enter")
    assert started.value.suggested_filename == "survey-map.tif"
    assert not started.value.url.startswith("blob:")
    tab_to(page, "#map")
    for key in ("+", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    [x, y, value, std, _, lower, upper] = numbers_in(page, "At ")
    assert x > 0.6
    expect(page.locator("#legend-label")).to_have_text("z")
    screenshot("map")

    page.select_option("#mode", "totals")
    type_places(page, (0.2, 0.2), (0.8, 0.2), (0.5, 0.7))
    page.click("#measure")
    total = rbfdask.load(served.root / "survey-map-tif-model.zarr").total(
        [(0.2, 0.2), (0.8, 0.2), (0.5, 0.7)]
    )
    assert numbers_in(page, "total of z is")[:2] == pytest.approx([total.value, total.std], 0.05)
    page.select_option("#mode", "profiles")
    for across in (0.4, 0.6):
        box = page.locator("#map").bounding_box()
        page.click("#map", position={"x": across * box["width"], "y": box["height"] / 2}, delay=50)
    page.click("#measure")
    expect(page.locator("#answer")).to_contain_text("should fall between the dashes")
    expect(page.locator("#profile canvas").first).to_be_visible()
    too_wide = "all => all.filter(e => e.scrollWidth > e.clientWidth).map(e => e.innerText)"
    assert page.locator("html, .card").evaluate_all(too_wide) == []
    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_role("button", name="Run again with changes").click()
    expect(page.locator("#used")).to_be_visible()
    screenshot("phone")
    assert page.locator("html, .card").evaluate_all(too_wide) == []

    run(f"map {tmp_path}/survey.csv -o {tmp_path}/own.tif --layers std,lower,upper")
    with rasterio.open(started.value.path()) as found, rasterio.open(tmp_path / "own.tif") as own:
        assert (found.transform, found.descriptions) == (own.transform, own.descriptions)
        np.testing.assert_allclose(found.read(), own.read(), rtol=0, atol=1e-9)
        [exact] = own.sample([(x, y)])
    np.testing.assert_allclose([value, std, lower, upper], exact, atol=0.06 * std)


def roles_of_columns(page):
    return page.locator("#columns select").evaluate_all("all => all.map(each => each.value)")


def test_a_large_map_zooms_down_to_its_nodes(served, page):
    cells = np.indices((1500, 3000)).sum(axis=0) % 3 / 2
    nodes = {"y": np.arange(1500.0), "x": np.arange(3000.0)}
    xarray.DataArray(cells, nodes, name="z").to_netcdf(served.root / "chequer.nc")
    sign_in(page, served.token_for("viewer", "read"))
    page.locator("#files tr", has_text="chequer.nc").get_by_role("button", name="View").click()
    colour_at(page)
    page.locator("#map").hover()
    page.mouse.wheel(0, -300)
    for _ in range(10):
        page.click("#zoom-in")
    seen = []
    for x, value in ((2899, 0), (2910, 1)):
        type_places(page, (x + 0.2, 1400.3))
        seen.append(colour_at(page, 0.49, 0.5))
        assert numbers_in(page, "At ") == [x, 1400, value]
    np.testing.assert_allclose(seen, colormaps["viridis"]([0.0, 1.0])[:, :3], atol=0.01)


def test_a_geotiff_by_date_has_a_slider_and_its_uncertainty(served, page, screenshot):
    x, y = np.random.default_rng(0).random((2, 120))
    day = np.arange(120) % 3
    dates = np.datetime64("2024-05-01") + day
    table = pd.DataFrame({"x": x, "y": y, "when": dates, "rain": 10 * day + x, "other": y})
    table.to_csv(served.root / "days.csv", index=False)
    sign_in(page, TOKEN)
    start_map_of(page, "days.csv")
    page.click("#more summary")
    page.fill("#option-values", "rain")
    page.select_option("#columns select[name=when]", "by")
    expect(page.locator("#used")).to_have_text(
        "This maps rain over x, y. There is a map for each when."
    )
    assert roles_of_columns(page) == ["x", "y", "by", "values", ""]
    page.fill("#option-kernel", "thin_plate_spline")
    page.click("#make")
    expect(page.locator("#slice-label")).to_have_text("2024-05-01")
    first = colour_at(page)
    type_places(page, (0.5, 0.5))
    page.press("#slice", "End")
    assert numbers_in(page, "rain, 2024-05-03 is")[0] == pytest.approx(20.5, abs=0.01)
    assert np.abs(colour_at(page, 0.45) - first).max() > 0.5
    screenshot("days")
    assert total_within(page, "rain, 2024-05-03", TRIANGLE)[0] == pytest.approx(2.05, 1e-3)
    assert "95% interval" in page.inner_text("#answer")
    page.select_option("#layer", "rain_std")
    expect(page.locator("#legend-label")).to_have_text("rain_std")


def test_every_option_has_a_control_and_each_file_a_role(served, page, tmp_path):
    write_points(tmp_path / "field.csv")
    (tmp_path / "fence.csv").write_text("x,y\n0.2,0.2\n0.8,0.2\n0.5,0.8\n")
    sign_in(page, TOKEN)
    expect(page.locator("#drop")).to_be_visible()
    page.set_input_files("#chooser", [tmp_path / "field.csv", tmp_path / "fence.csv"])
    page.select_option("#roles select[name='fence.csv']", "mask_polygon")
    controls = page.locator("[id^=option-]").evaluate_all("all => all.map(e => e.id.slice(7))")
    assert sorted(controls) == sorted([*options_of(MapOptions), *options_of(GridOptions)])
    assert "vertices" not in page.text_content("#others")
    page.fill("#option-spacing", "fine")
    page.click("#make")
    expect(page.locator("#asked #option-spacing")).to_be_focused()
    expect(page.locator("#question")).to_be_in_viewport()
    page.fill("#option-spacing", "0.05")
    page.fill("#option-crs", "EPSG:32633")
    page.select_option("#option-overwrite", "true")
    before = len(list(served.client.jobs()))
    page.dblclick("#make")
    expect(page.locator("#title")).to_have_text("field-map.tif")
    colour_at(page)
    type_places(page, (0.25, 0.7))
    expect(page.locator("#answer")).to_contain_text("the map is blank")
    page.select_option("#mode", "totals")
    type_places(page, (0, 0), (1, 0), (1, 1), (0, 1))
    page.click("#measure")
    assert numbers_in(page, "The area is")[0] == pytest.approx(0.18, 0.1)
    assert "95% interval" in page.inner_text("#answer")
    assert len(list(served.client.jobs())) == before + 1
    start_map_of(page, "field.csv")
    for name in ("spacing", "crs", "overwrite", "mask_polygon"):
        expect(page.locator(f"#option-{name}")).to_have_value("")
    page.click("#sign-out")
    sign_in(page, TOKEN)
    expect(page.locator("#drop")).to_be_visible()
    expect(page.locator("#choices")).to_be_hidden()


def test_a_question_is_answered_in_the_form_and_blunders_are_marked(served, page):
    points, values = scattered(300)
    values[7] = 412.7
    table = pd.DataFrame(np.c_[points, values], columns=["x", "y", "z"])
    table.to_csv(served.root / "spike.csv", index=False)
    job = served.run(grid_job("spike.tif", "spike.csv", (50, 50), kind="map", model="spike.zarr"))
    assert job["error_options"] == ["robust"]
    page.goto(f"{served.url}/#{job['id']}")
    sign_in(page, TOKEN)
    page.get_by_role("button", name="Answer, and run again").click()
    expect(page.locator("#question")).to_contain_text("robust")
    page.select_option("#asked #option-robust", "true")
    with page.expect_response("**/points") as dots:
        page.click("#make")
    assert np.abs(dots.value.json()["blunders"] - points[7]).max(axis=1).min() < 1e-12
    expect(page.locator("#chosen")).to_contain_text("Blunders left out")


def test_a_jobs_panel_tells_what_became_of_its_output_and_schedules_it(served, page):
    write_points(served.root / "small.csv")
    old = served.run(grid_job("kept.tif"))
    page.goto(f"{served.url}/#{old['id']}")
    sign_in(page, TOKEN)
    colour_at(page)
    page.click("#repeating summary")
    page.fill("#repeat-cron", "0 3 1 1 *")
    page.press("#repeat-cron", "Enter")
    expect(page.locator("#schedules")).to_contain_text("kept-{date}.tif")
    served.client.delete_schedule(next(iter(served.client.schedules()))["id"])
    served.run(grid_job("kept.tif", shape=(9, 9), overwrite=True))
    expect(page.locator("#no-map")).to_contain_text("kept.tif has been replaced")
    expect(page.locator("#viewer")).to_be_hidden()
    served.client.delete_file("kept.tif")
    expect(page.locator("#no-map")).to_contain_text("kept.tif has been deleted")
    expect(page.locator("#downloads button")).to_have_count(0)
    page.goto(f"{served.url}/#absent")
    expect(page.locator("#error")).to_contain_text("no job with this id")


def test_a_curve_has_a_picture(served, page):
    (served.root / "curve.csv").write_text("x,z\n0,1\n1,3\n2,2\n3,5\n")
    served.run({"kind": "grid", "inputs": ["curve.csv"], "output": "curve.nc", "coords": ["x"]})
    sign_in(page, TOKEN)
    assert is_drawn(page, "#picture")


def test_the_last_of_many_files_is_reached(served, page):
    (served.root / "archive").mkdir()
    for number in range(230):
        (served.root / "archive" / f"{number:03}.csv").touch()
    sign_in(page, TOKEN)
    page.get_by_role("button", name="archive/").click()
    for first in range(0, 200, 50):
        expect(page.locator("#files")).to_contain_text(f"{first:03}.csv")
        page.click("#later-files")
    expect(page.locator("#files")).to_contain_text("229.csv")


def test_a_dropped_files_name_and_columns_stay_text(served, page):
    sign_in(page, TOKEN)
    expect(page.locator("#drop")).to_be_visible()
    page.evaluate(
        """([name, text]) => {
            const dataTransfer = new DataTransfer();
            dataTransfer.items.add(new File([text], name));
            dispatchEvent(new DragEvent("drop", { dataTransfer }));
        }""",
        [f"{HOSTILE}#?%.csv", "x,y,<img src=y>\n0,0,1\n1,0,2\n0,1,3\n1,1,5\n"],
    )
    expect(page.locator("#input")).to_contain_text(f"{HOSTILE}#?%.csv")
    expect(page.locator("#columns")).to_contain_text("<img src=y>")
    expect(page.locator("#files")).to_contain_text(f"{HOSTILE}#?%.csv")
    assert page.locator("img").count() == 1


def test_a_reader_is_offered_no_changes(served, page):
    sign_in(page, served.token_for("guest", "read"))
    expect(page.locator("#me")).to_have_text("guest (read)")
    expect(page.locator("#new-map")).to_be_hidden()
    assert page.get_by_role("button", name="Delete").count() == 0


def test_jobs_and_schedules_in_json(served, page, screenshot):
    write_points(served.root / "small.csv")
    write_points(served.root / "large.csv", 6_000)

    def submit(job, cron=""):
        page.fill("#document", json.dumps(job))
        expect(page.locator("#cron")).to_have_value("")
        page.fill("#cron", cron)
        page.click("#submit button")

    for token, outcome in (("wrong", "#trouble"), (TOKEN, "main")):
        sign_in(page, token)
        expect(page.locator(outcome)).to_be_visible()
    expect(page.locator("#dashboard")).to_be_visible()
    submit(grid_job("o.zarr", kernal="cubic"))
    expect(page.locator("#refusal")).to_contain_text("Did you mean 'kernel'")
    expect(page.locator("#refusal")).to_be_in_viewport()

    submit(grid_job(f"{HOSTILE}.zarr", "absent.csv"), "0 2 1 1 *")
    expect(page.locator("#schedules")).to_contain_text(HOSTILE)
    page.get_by_role("button", name="Run now").click()
    expect(page.locator("#schedules")).to_contain_text("1 failure in a row")
    expect(page.locator("#failing")).to_contain_text("1 schedule is failing")
    submit(grid_job(f"{HOSTILE}.zarr", "large.csv", (300, 300), solver="cg"))
    expect(page.locator("#title")).to_have_text(f"{HOSTILE}.zarr")
    assert np.ptp(colour_at(page)) > 0.1
    assert page.locator("#convergence polyline").get_attribute("points").count(",") > 2
    screenshot("finished")

    submit(long_job("watched.zarr"))
    row = page.locator("#jobs tr", has_text="watched.zarr")
    expect(row).to_contain_text(Stage.GRIDDING)
    eventually(lambda: float(row.locator("progress").get_attribute("value") or 0))
    page.locator("#detail").get_by_role("button", name="Cancel").click()
    expect(row).to_contain_text("cancelled")
    assert page.locator("img").count() == 1


def total_within(page, name, vertices):
    page.select_option("#mode", "totals")
    type_places(page, *vertices)
    page.click("#measure")
    return numbers_in(page, f"total of {name} is")


def view_ramp(served, page, side=101):
    """Open a stored grid whose values rise with x, from 0 to 100."""
    nodes = np.linspace(0, 100, side)
    cells = xarray.DataArray(np.tile(nodes, (side, 1)), {"y": nodes, "x": nodes}, name="z")
    name = f"ramp-{time.monotonic_ns()}.zarr"
    cells.to_zarr(served.root / name, zarr_format=2)
    page.goto(f"{served.url}/#/{name}")
    sign_in(page, TOKEN)


def place_at(page, across, up):
    """Click the map at these shares of its sides, and return the node that it answers for."""
    box = page.locator("#map").bounding_box()
    with page.expect_response("**/v1/values/**") as asked:
        page.click("#map", position={"x": across * box["width"], "y": (1 - up) * box["height"]})
    return np.array(asked.value.json()["node"])


def test_dragging_moves_the_map_with_the_pointer(served, page):
    view_ramp(served, page)
    colour_at(page)
    grabbed, box = place_at(page, 0.4, 0.4), page.locator("#map").bounding_box()
    page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 0.6 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 0.3 * box["height"], steps=20)
    page.mouse.up()
    np.testing.assert_allclose(place_at(page, 0.6, 0.7), grabbed, atol=2)


@pytest.mark.parametrize("page", [PHONE], indirect=True)
def test_pinching_zooms_the_map_on_a_phone(served, page, screenshot):
    view_ramp(served, page)
    colour_at(page)

    def width():
        return (place_at(page, 0.8, 0.5) - place_at(page, 0.3, 0.5))[0]

    before, touch = width(), page.context.new_cdp_session(page).send
    # How far it zooms must not depend on how slowly the fingers move.
    for gaps, zoom in ((np.linspace(30, 90, 41), 3), (np.linspace(80, 40, 4), 1.5)):
        box = page.locator("#map").bounding_box()
        x, y = box["x"] + 0.55 * box["width"], box["y"] + 0.5 * box["height"]
        for gap in gaps:
            fingers = [{"x": x + side * gap, "y": y, "id": side + 1} for side in (-1, 1)]
            kind = "touchStart" if gap == gaps[0] else "touchMove"
            touch("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
        touch("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        assert width() == pytest.approx(before / zoom, rel=0.1)
    screenshot("pinched")
    assert page.evaluate("visualViewport.scale") == 1


def test_a_large_grid_without_overviews_is_sketched_and_says_so(served, page, screenshot):
    held = []
    page.route(re.compile(r"/tiles/.*level=[0-5]"), lambda route: held.append(route))
    view_ramp(served, page, 6400)
    expect(page.locator("#rough")).to_contain_text("a rough sketch, from 144 nodes")
    eventually(lambda: page.wait_for_timeout(300) or held)
    screenshot("sketch")
    sketched = pixel_at(page, 0.6, 0.5)
    page.unroute_all()
    assert np.ptp(sketched) > 0.1
    np.testing.assert_allclose(colour_at(page, 0.6), sketched, atol=0.12)
    expect(page.locator("#rough")).to_be_hidden()


def test_a_volume_has_a_slider_for_its_levels(served, page, screenshot):
    x, y, z = np.random.default_rng(0).random((3, 200))
    table = pd.DataFrame({"x": x, "y": y, "z": z, "grade": x + 10 * z})
    table.to_csv(served.root / "holes.csv", index=False)
    sign_in(page, TOKEN)
    start_map_of(page, "holes.csv")
    expect(page.locator("#used")).to_have_text("This maps grade over x, y, z.")
    page.click("#more summary")
    for name, text in (("spacing", "0.25"), ("bounds", "0,1,0,1,0,1"), ("kernel", "cubic")):
        page.fill(f"#option-{name}", text)
    page.click("#make")
    expect(page.locator("#title")).to_have_text("holes-map.nc")
    lowest = colour_at(page)
    expect(page.locator("#across")).to_have_text("z")
    type_places(page, (0.5, 0.5))
    for _ in range(3):
        page.press("#slice", "ArrowRight")
    expect(page.locator("#slice-label")).to_have_text("0.75")
    assert numbers_in(page, "grade at z = 0.75 is")[0] == pytest.approx(8, abs=0.01)
    assert np.abs(colour_at(page, 0.45) - lowest).max() > 0.3
    assert total_within(page, "grade at z = 0.75", TRIANGLE)[0] == pytest.approx(0.8, 0.01)
    expect(page.locator("#answer")).to_contain_text("its error is not known")
    screenshot("volume")


def drop_with_role(page, survey, other, role):
    sign_in(page, TOKEN)
    expect(page.locator("#drop")).to_be_visible()
    page.set_input_files("#chooser", [survey, other])
    page.select_option(f"#roles select[name='{other.name}']", role)


def test_a_covariate_joins_the_map_and_its_total(served, page, screenshot, tmp_path):
    nodes = np.linspace(-0.1, 1.1, 121)
    heights = 100 + 50 * np.sin(40 * nodes) ** 2 + 0 * nodes[:, None]
    relief = xarray.DataArray(heights, {"y": nodes, "x": nodes}, name="relief")
    relief.to_netcdf(tmp_path / "relief.nc")
    x, y = np.random.default_rng(0).choice(nodes[10:-10], (2, 80))
    table = pd.DataFrame({"x": x, "y": y, "warmth": y + 10 + 5 * np.sin(40 * x) ** 2})
    table.to_csv(tmp_path / "stations.csv", index=False)
    drop_with_role(page, tmp_path / "stations.csv", tmp_path / "relief.nc", "covariates")
    page.fill("#option-spacing", "0.01")
    screenshot("covariate")
    page.click("#make")
    expect(page.locator("#title")).to_have_text("stations-map.tif")
    colour_at(page)
    # The stations are too few to show such ridges by themselves.
    type_places(page, (0.51, 0.5))
    x, y, value, *_ = numbers_in(page, "At ")
    assert value == pytest.approx(y + 10 + 5 * np.sin(40 * x) ** 2, abs=0.2)
    assert total_within(page, "warmth", TRIANGLE)[0] == pytest.approx(1.2967, 0.01)
    assert "95% interval" in page.inner_text("#answer")
    page.get_by_role("button", name="Run again with changes").click()
    expect(page.locator("#used")).to_have_text("This maps warmth over x, y.")
    expect(page.locator("#common #option-covariates")).to_have_value(re.compile(r"relief\.nc"))


def test_a_map_jumps_at_the_lines_of_a_file_of_faults(served, page, screenshot, tmp_path):
    x, y = np.random.default_rng(0).random((2, 150))
    table = pd.DataFrame({"x": x, "y": y, "top": y + 10 * (x > 0.5)})
    table.to_csv(tmp_path / "wells.csv", index=False)
    (tmp_path / "throw.csv").write_text("x,y\n0.5,-1\n0.5,2\n")
    drop_with_role(page, tmp_path / "wells.csv", tmp_path / "throw.csv", "faults")
    page.fill("#option-spacing", "0.01")
    page.click("#make")
    expect(page.locator("#title")).to_have_text("wells-map.tif")
    colour_at(page)
    screenshot("faults")
    for x, value in ((0.48, 0.5), (0.52, 10.5)):
        type_places(page, (x, 0.5))
        assert numbers_in(page, "top is")[0] == pytest.approx(value, abs=0.05)


def test_each_value_column_has_its_own_total(served, page, screenshot):
    x, y = np.random.default_rng(0).random((2, 200))
    table = pd.DataFrame({"x": x, "y": y, "lead": 10 + np.sin(3 * x), "zinc": 500 + 90 * y**2})
    table.to_csv(served.root / "metals.csv", index=False)
    sign_in(page, TOKEN)
    start_map_of(page, "metals.csv")
    for name in ("lead", "zinc"):
        page.select_option(f"#columns select[name={name}]", "values")
    expect(page.locator("#used")).to_have_text("This maps lead, zinc over x, y.")
    page.click("#make")
    expect(page.locator("#title")).to_have_text("metals-map.tif")
    colour_at(page)
    expect(page.locator("#verdict")).to_contain_text(re.compile(r"\d for lead, \S+ for zinc,"))
    asked = []
    page.on("response", lambda own: "/totals/" in own.url and own.ok and asked.append(own.url))
    assert total_within(page, "lead", TRIANGLE)[0] == pytest.approx(1.0968, 1e-3)
    assert ["model.zarr" in url for url in asked] == [True]
    page.select_option("#layer", "zinc")
    assert numbers_in(page, "total of zinc is")[0] == pytest.approx(52.085, 1e-3)
    assert "95% interval" in page.inner_text("#answer")
    assert "beyond the data" not in page.inner_text("#answer")
    type_places(page, (0, 0), (2, 0), (2, 1), (0, 1))
    page.click("#measure")
    expect(page.locator("#answer")).to_contain_text(re.compile(r"[45]\d% of that area is beyond"))
    screenshot("metals")
    page.select_option("#mode", "values")
    with page.expect_request("**/v1/values/**") as asked_for:
        page.press("#map", "Enter")
    # The view has widened to hold the whole polygon.
    assert float(re.search(r"x=([^&]+)", asked_for.value.url)[1]) == pytest.approx(0.85, abs=0.2)
