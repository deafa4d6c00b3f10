"""The web page's files, and those of Bokeh, which draws its map."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI
from starlette.responses import FileResponse

_KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# Bokeh's interface for scripts needs the other three.
_BUNDLES = "bokeh", "bokeh-widgets", "bokeh-tables", "bokeh-api"


def page_routes(app: FastAPI) -> None:
    def add(route: str, file: Path, caching: str) -> None:
        how = {"media_type": _KINDS[file.suffix], "headers": {"Cache-Control": caching}}
        app.add_api_route(route, lambda: FileResponse(file, **how), include_in_schema=False)  # type: ignore[arg-type]

    for file in (Path(__file__).parent.parent / "page").iterdir():
        if file.suffix in _KINDS:
            add("/" if file.name == "index.html" else f"/{file.name}", file, "no-store")
    bokeh = find_spec("bokeh")
    assert bokeh
    assert bokeh.origin
    for name in _BUNDLES:
        file = Path(bokeh.origin).parent / "server" / "static" / "js" / f"{name}.min.js"
        add(f"/{file.name}", file, "max-age=3600")
