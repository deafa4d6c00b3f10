"""The page's map of a 20,000² grid, in Chromium and tile by tile.

python benchmarks/page.py [geotiff] [zarr] [netcdf]
"""

import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import httpx
import numpy as np
import psutil
from playwright.sync_api import expect, sync_playwright
from service import serving
from targets import Targets, run_sections

from rbfdask._base.locations import locate
from rbfdask._io.raster import Raster, Window, cut_into_windows
from rbfdask._io.writing.geotiff import write_geotiff
from rbfdask._io.writing.netcdf import write_netcdf
from rbfdask._runtime.sharing import TARGETS_PER_TILE
from rbfdask._store.grid_layout import GridLayout, create_grid, write_chunk

SIDE, TILES = 20_000, 300
AXES = dict.fromkeys("yx", np.arange(float(SIDE)))
IS_WHOLE = "document.getElementById('map').ariaBusy === 'false'"
IS_SKETCHED = "document.getElementById('rough').textContent.includes('sketch')"


def hills(_: int, window: Window) -> np.ndarray:
    y, x = (np.arange(part.start, part.stop, dtype="float32") for part in window)
    return sum(np.outer(k * np.sin(y / k), np.cos(x / k + k)) for k in (37, 410, 2900))


def write_tif(path: Path) -> None:
    place = "EPSG:32633", "node", [(0, SIDE - 1)] * 2, [1, 1]
    write_geotiff(Raster("hills", ["height"], AXES, (1024, 1024), "float32", hills, *place), path)


def write_zarr(path: Path) -> None:
    """Use the layout and the chunks that a job writes."""
    chunks, described = (math.isqrt(TARGETS_PER_TILE),) * 2, {key: {} for key in ("height", *AXES)}
    attributes = {"registration": "node"}
    layout = GridLayout(("height",), {}, AXES, chunks, "float64", attributes, described)
    create_grid(layout, store := locate(path))
    for window in cut_into_windows(layout.shape, chunks):
        write_chunk(store, "height", window, hills(0, window))


def write_nc(path: Path) -> None:
    write_zarr(store := path.with_name("source.zarr"))
    write_netcdf(locate(store), path)
    shutil.rmtree(store)


def memory_of(service: psutil.Process) -> int:
    return sum(each.memory_full_info().pss for each in (service, *service.children(True)))


def first_view(url: str, token: str, name: str) -> tuple[float, float]:
    """Press View at once after signing in. Time the first picture, and then the full detail."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(url)
        page.fill("#token", token)
        page.press("#token", "Enter")
        page.locator("#files tr", has_text=name).get_by_role("button", name="View").click()
        started, seconds = time.perf_counter(), []
        for condition in (f"{IS_WHOLE} || {IS_SKETCHED}", IS_WHOLE):
            page.wait_for_function(f"() => {condition}", timeout=120_000)
            seconds.append(time.perf_counter() - started)
        expect(page.locator("#legend-label")).to_contain_text("height")
    return seconds[0], seconds[1]


def viewed(suffix: str, write: Callable[[Path], None]) -> Targets:
    with serving() as root:
        write(root / f"other{suffix}")
        [service] = [own for own in psutil.Process().children() if "serve" in own.cmdline()]
        url, token = ((root / ".rbfdask" / name).read_text().strip() for name in ("url", "token"))
        before, name = memory_of(service), f"hills{suffix}"
        seconds, _ = first_view(url, token, f"other{suffix}")
        yield f"{suffix}: the first view after the service starts (s)", seconds, 2
        (root / f"other{suffix}").rename(root / name)
        seconds, whole = first_view(url, token, name)
        yield f"{suffix}: that of another map, in a new browser (s)", seconds, 2
        print(f"{suffix}: that view in full detail (s): {whole:.3g}")
        random, delays = np.random.default_rng(0), []
        with httpx.Client(headers={"Authorization": f"Bearer {token}"}, trust_env=False) as http:
            for level in random.integers(0, 8, TILES).tolist():
                column, row = random.integers(0, (SIDE - 1) // (256 << level) + 1, 2).tolist()
                tile = {"level": level, "column": column, "row": row}
                answer = http.get(f"{url}/v1/tiles/{name}", params=tile).raise_for_status()
                delays.append(answer.elapsed.total_seconds())
            # A total starts more processes, whose memory counts too.
            corners = {"x": [0, 500, 0], "y": [0, 0, 500]}
            http.get(f"{url}/v1/totals/{name}", params=corners, timeout=60).raise_for_status()
        yield f"{suffix}: a tile at the 95th percentile (ms)", 1000 * np.percentile(delays, 95), 200
        yield f"{suffix}: the service's added memory (MB)", (memory_of(service) - before) / 1e6, 500


def geotiff() -> Targets:
    return viewed(".tif", write_tif)


def zarr() -> Targets:
    return viewed(".zarr", write_zarr)


def netcdf() -> Targets:
    return viewed(".nc", write_nc)


if __name__ == "__main__":
    run_sections([geotiff, zarr], __doc__, [netcdf])
