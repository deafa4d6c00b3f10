"""The web page's files, and those of Bokeh, which draws its map."""

from collections.abc import Awaitable, Callable
from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI
from starlette.background import BackgroundTask
from starlette.responses import FileResponse

_KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# Bokeh's interface for scripts needs the other three.
_BUNDLES = "bokeh", "bokeh-widgets", "bokeh-tables", "bokeh-api"


def page_routes(app: FastAPI, prepare_maps: Callable[[], Awaitable[None]]) -> None:
    def add(route: str, file: Path, caching: str) -> None:
        def send() -> FileResponse:
            # A monitor may ask for the page, but only a browser goes on to its scripts.
            then = BackgroundTask(prepare_maps) if file.name == "page.js" else None
            return FileResponse(file, 200, {"Cache-Control": caching}, _KINDS[file.suffix], then)

        app.add_api_route(route, send, include_in_schema=False)

    for file in (Path(__file__).parent.parent / "page").iterdir():
        if file.suffix in _KINDS:
            add("/" if file.name == "index.html" else f"/{file.name}", file, "no-store")
    bokeh = find_spec("bokeh")
    assert bokeh
    assert bokeh.origin
    for name in _BUNDLES:
        file = Path(bokeh.origin).parent / "server" / "static" / "js" / f"{name}.min.js"
        add(f"/{file.name}", file, "max-age=3600")
