"""The web page, in Chromium. RBFDASK_SCREENSHOTS names a folder for its pictures."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from commands import run
from playwright.sync_api import expect, sync_playwright
from served import HOSTILE, TOKEN, Served, eventually, grid_job, long_job, write_points

from rbfdask._base.events import Stage

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH"),
]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    (root := tmp_path_factory.mktemp("page") / "root").mkdir()
    with Served(root) as service:
        yield service


@pytest.fixture
def page(served):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, requests, faults = browser.new_page(viewport={"width": 1400, "height": 1000}), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        expect.set_options(timeout=60_000)
        page.goto(served.url)
        yield page
        browser.close()
    assert not faults
    assert all(url.removeprefix("blob:").startswith(served.url) for url in requests)


@pytest.fixture
def screenshot(page, tmp_path):
    folder = Path(os.environ.get("RBFDASK_SCREENSHOTS", tmp_path))
    return lambda name: page.screenshot(path=folder / f"{name}.png", full_page=True)


def sign_in(page, token):
    page.fill("#token", token)
    page.press("#token", "Enter")


def tab_to(page, selector):
    for _ in range(60):
        if page.evaluate("selector => document.activeElement.matches(selector)", selector):
            return
        page.keyboard.press("Tab")
    pytest.fail(f"the keyboard does not reach {selector}")


def is_drawn(page, selector):
    expect(page.locator(selector)).to_be_visible()
    return eventually(lambda: page.locator(selector).evaluate("image => image.naturalWidth") > 500)


def test_from_an_empty_root_to_the_commands_geotiff_by_keyboard(served, page, screenshot, tmp_path):
    write_points(tmp_path / "survey.csv", 400)
    sign_in(page, served.token_for("surveyor", "submit"))
    expect(page.locator("#no-files")).to_be_visible()
    with page.expect_file_chooser() as asked:
        tab_to(page, "#chooser")
        page.keyboard.press("Space")
    asked.value.set_files(tmp_path / "survey.csv")
    expect(page.locator("#input")).to_have_text("survey.csv: 400 rows")
    expect(page.locator("#columns tbody td:last-child")).to_have_text(["x", "y", "value"])
    tab_to(page, "#make")
    page.keyboard.press("Enter")
    assert is_drawn(page, "#picture")
    assert is_drawn(page, "#uncertainty")
    with page.expect_download() as started:
        tab_to(page, "#downloads button")
        page.keyboard.press("Enter")
    assert started.value.suggested_filename == "survey-map.tif"
    screenshot("map")
    page.set_viewport_size({"width": 360, "height": 740})
    screenshot("phone")
    too_wide = "all => all.filter(e => e.scrollWidth > e.clientWidth).map(e => e.innerText)"
    assert page.locator("html, .card").evaluate_all(too_wide) == []

    run(f"map {tmp_path}/survey.csv -o {tmp_path}/own.tif --layers std")
    with rasterio.open(started.value.path()) as found, rasterio.open(tmp_path / "own.tif") as own:
        assert (found.transform, found.descriptions) == (own.transform, own.descriptions)
        np.testing.assert_allclose(found.read(), own.read(), rtol=0, atol=1e-9)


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
    assert page.locator("img").count() == 2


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
        page.fill("#cron", cron)
        page.click("#submit button")

    for token, outcome in (("wrong", "#trouble"), (TOKEN, "main")):
        sign_in(page, token)
        expect(page.locator(outcome)).to_be_visible()
    expect(page.locator("#dashboard")).to_be_visible()
    submit(grid_job("o.zarr", kernal="cubic"))
    expect(page.locator("#refusal")).to_contain_text("Did you mean 'kernel'")

    submit(grid_job(f"{HOSTILE}.zarr", "absent.csv"), "0 2 1 1 *")
    expect(page.locator("#schedules")).to_contain_text(HOSTILE)
    page.get_by_role("button", name="Run now").click()
    expect(page.locator("#schedules")).to_contain_text("1 failure in a row")
    expect(page.locator("#failing")).to_contain_text("1 schedule is failing")
    submit(grid_job(f"{HOSTILE}.zarr", "large.csv", (300, 300), solver="cg"))
    expect(page.locator("#title")).to_have_text(f"{HOSTILE}.zarr")
    assert is_drawn(page, "#picture")
    assert page.locator("#convergence polyline").get_attribute("points").count(",") > 2
    screenshot("finished")

    submit(long_job("watched.zarr"))
    row = page.locator("#jobs tr", has_text="watched.zarr")
    expect(row).to_contain_text(Stage.GRIDDING)
    eventually(lambda: float(row.locator("progress").get_attribute("value") or 0))
    row.get_by_role("button", name="Cancel").click()
    expect(row).to_contain_text("cancelled")
    assert page.locator("img").count() == 2
