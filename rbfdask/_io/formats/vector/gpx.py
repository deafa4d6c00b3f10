"""GPX: the waypoints, routes and tracks of a receiver."""

from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import WGS84, as_wkt
from rbfdask._base.locations import Location
from rbfdask._io.columns.names import is_height
from rbfdask._io.formats.vector.drawings import (
    Shape,
    features_of,
    on_layers,
    suited_to,
    without_flat,
)
from rbfdask._io.formats.vector.features import Features, Purpose
from rbfdask._io.formats.vector.markup import Element, leaves_of, numbers_in

# The standard's own fields, which describe a fix and are not measured at it.
_OF_THE_FIX = frozenset(
    {"name", "cmt", "desc", "src", "sym", "type", "time", "magvar", "geoidheight", "fix", "sat"}
    | {"hdop", "vdop", "pdop", "ageofdgpsdata", "dgpsid", "course", "speed"}
)


def read_gpx(root: Element, file: Location, sheet: str | int | None, purpose: Purpose) -> Features:
    """As points, each has its own fields. As lines, the waypoints are left out."""
    waypoints, routes = root.findall("wpt"), [each.findall("rtept") for each in root.iter("rte")]
    if purpose == "mask":  # a pause in the walk round a boundary begins a new segment
        tracks = [each.findall("trkseg/trkpt") for each in root.iter("trk")]
        runs = [run for run in (*routes, *tracks) if len(run) > 2] or [waypoints]
        shapes = [Shape("", _joined(run, file, is_closed=True)) for run in runs]
        return _features(file, shapes, purpose)
    tracks = [each.findall("trkpt") for each in root.iter("trkseg")]
    if purpose != "points":
        shapes = [Shape("", _joined(run, file, is_closed=False)) for run in (*routes, *tracks)]
        return _features(file, shapes, purpose)
    layers = {"waypoints": [waypoints], "routes": routes, "tracks": tracks}
    shapes = [s for name, runs in layers.items() for run in runs for s in _points(name, run, file)]
    if sheet is not None:
        return _features(file, on_layers(file, shapes, sheet), purpose)
    shapes, findings = without_flat(file, shapes)
    return _features(file, shapes, purpose)._replace(findings=findings)


def _features(file: Location, shapes: list[Shape], purpose: Purpose) -> Features:
    import shapely

    found = features_of(suited_to(purpose, file, shapes), purpose)
    has_heights = np.isfinite(shapely.get_z(found.geometries)).any()
    # A watch adds a pulse to its heights, but a sounder's depth may well be what is wanted.
    spare = {name for name in found.fields if has_heights and not is_height(name)}
    return found._replace(crs=as_wkt(WGS84), auxiliary=_OF_THE_FIX | spare)


def _points(layer: str, run: list[Element], file: Location) -> list[Shape]:
    import shapely

    with np.errstate(invalid="ignore"):
        points = shapely.points(_places(run, file))
    return [
        Shape(layer, point, {tag: text for tag, text in leaves_of(each) if tag != "ele"})
        for each, point in zip(run, points, strict=True)
    ]


def _joined(run: list[Element], file: Location, is_closed: bool) -> Any:
    import shapely

    if len(run) < 2 + is_closed:
        return None
    with np.errstate(invalid="ignore"):
        places = _places(run, file)
        return shapely.polygons(places[:, :2]) if is_closed else shapely.linestrings(places)


def _places(run: list[Element], file: Location) -> Floats:
    cells = [c for each in run for c in (each.get("lon"), each.get("lat"), each.findtext("ele"))]
    texts = [(cell or "").strip() or "nan" for cell in cells]
    return numbers_in(texts, str(file), "a point's lon, lat or ele").reshape(-1, 3)
