"""The page's map of a 20,000² grid, in Chromium and tile by tile.

python benchmarks/page.py
"""

import shutil
import time
from pathlib import Path

import httpx
import numpy as np
import psutil
from playwright.sync_api import expect, sync_playwright
from service import serving
from targets import Targets, run_sections

from rbfdask._io.raster import Raster, Window
from rbfdask._io.writing.geotiff import write_geotiff

SIDE, TILES = 20_000, 300


def hills(_: int, window: Window) -> np.ndarray:
    y, x = (np.arange(part.start, part.stop, dtype="float32") for part in window)
    return sum(np.outer(k * np.sin(y / k), np.cos(x / k + k)) for k in (37, 410, 2900))


def write_grid(path: Path) -> None:
    axes = dict.fromkeys("yx", np.arange(float(SIDE)))
    place = "EPSG:32633", "node", [(0, SIDE - 1)] * 2, [1, 1]
    write_geotiff(Raster("hills", ["height"], axes, (1024, 1024), "float32", hills, *place), path)


def memory_of(service: psutil.Process) -> int:
    return sum(each.memory_full_info().pss for each in (service, *service.children(True)))


def first_view(url: str, token: str, name: str) -> float:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(url)
        page.fill("#token", token)
        page.press("#token", "Enter")
        page.locator("#files tr", has_text=name).get_by_role("button", name="View").click()
        started = time.perf_counter()
        page.wait_for_selector("#map[aria-busy=false]")
        seconds = time.perf_counter() - started
        expect(page.locator("#legend-label")).to_contain_text("height")
    return seconds


def large() -> Targets:
    with serving() as root:
        write_grid(root / "hills.tif")
        [service] = [own for own in psutil.Process().children() if "serve" in own.cmdline()]
        url, token = ((root / ".rbfdask" / name).read_text().strip() for name in ("url", "token"))
        before = memory_of(service)
        (root / "other.tif").hardlink_to(root / "hills.tif")
        yield "the first view after the service starts (s)", first_view(url, token, "other.tif"), 2
        yield "that of another map, in a new browser (s)", first_view(url, token, "hills.tif"), 2
        random, seconds = np.random.default_rng(0), []
        with httpx.Client(headers={"Authorization": f"Bearer {token}"}, trust_env=False) as http:
            for level in random.integers(0, 8, TILES).tolist():
                column, row = random.integers(0, (SIDE - 1) // (256 << level) + 1, 2).tolist()
                tile = {"level": level, "column": column, "row": row}
                answer = http.get(f"{url}/v1/tiles/hills.tif", params=tile).raise_for_status()
                seconds.append(answer.elapsed.total_seconds())
        yield "a tile at the 95th percentile (ms)", 1000 * np.percentile(seconds, 95), 200
        yield "the service's added memory (MB)", (memory_of(service) - before) / 1e6, 500


if __name__ == "__main__":
    run_sections([large], __doc__)
