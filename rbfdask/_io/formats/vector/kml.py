"""KML and KMZ: the placemarks of Google Earth. Links to other files are never followed."""

import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import WGS84, as_wkt
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.formats.archives import check_unpacked_size
from rbfdask._io.formats.text.decoding import decoded
from rbfdask._io.formats.vector.drawings import (
    Shape,
    features_of,
    on_layers,
    suited_to,
    without_flat,
)
from rbfdask._io.formats.vector.features import Features, Purpose
from rbfdask._io.formats.vector.markup import (
    LARGEST_XML,
    Element,
    declared_code_page,
    numbers_in,
    parse_xml,
)
from rbfdask._io.reprojection import could_be_degrees
from rbfdask.findings import Finding, LinksNotRead

_CAPTIONS = ("name", "description")


def kml_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """List the documents in a KMZ. GDAL writes one for each layer."""
    return [m for m in archive.infolist() if re.search(r"(^|/)[^./][^/]*\.kml$", m.filename, re.I)]


def read_kmz(
    file: Location, encoding: str | None, sheet: str | int | None, purpose: Purpose
) -> Features:
    members = kml_members(archive := zipfile.ZipFile(file.open_detached()))
    check_unpacked_size(file, file.stamp()[0], size := sum(each.file_size for each in members))
    if size > LARGEST_XML:
        raise InputError(
            f"{file} unpacks to over the limit of {LARGEST_XML // 10**6} MB for its format. Save "
            "it as GeoParquet or GeoPackage."
        )
    root = Element("kml")
    for content in map(archive.read, members):
        root.append(parse_xml(decoded(content, encoding or declared_code_page(content)), str(file)))
    names = {each.filename for each in members}
    for holder in root.iterfind(".//NetworkLink/.."):
        for link in holder.findall("NetworkLink"):
            if link.findtext("*/href", "").strip() in names:
                holder.remove(link)
    return read_kml(root, file, sheet, purpose)


def read_kml(root: Element, file: Location, sheet: str | int | None, purpose: Purpose) -> Features:
    """The layers are the folders."""
    links = len(root.findall(".//NetworkLink"))
    findings: tuple[Finding, ...] = ()
    hint = "It links to other files, which are not read. Save their placemarks in it." * bool(links)
    shapes = on_layers(file, list(_placemarks(root, "placemarks", str(file))), sheet)
    shapes = suited_to(purpose, file, shapes, hint)
    if purpose == "points" and sheet is None:
        shapes, findings = without_flat(file, shapes)
    found = features_of(shapes, purpose)
    has_more = bool(set(found.fields) - set(_CAPTIONS)) or any(
        each is not None and each.has_z for each in found.geometries
    )
    return found._replace(
        crs=as_wkt(WGS84),
        auxiliary=frozenset(_CAPTIONS if has_more else _CAPTIONS[:1]),
        findings=(*findings, LinksNotRead(files=(str(file),))) if links else findings,
    )


def _placemarks(parent: Element, layer: str, source: str) -> Iterator[Shape]:
    for child in parent:
        if child.tag in ("kml", "Document", "Folder"):
            yield from _placemarks(child, child.findtext("name", "").strip() or layer, source)
        elif child.tag == "Placemark":
            fields = _fields(child)
            for geometry in list(_geometries(child, source)) or [None]:
                yield Shape(layer, geometry, fields)


def _fields(placemark: Element) -> dict[str, str]:
    fields = {tag: placemark.findtext(tag) for tag in _CAPTIONS}
    for data in placemark.iterfind("ExtendedData//*[@name]"):
        fields[data.attrib["name"]] = data.findtext("value") or data.text
    return {name: text.strip() for name, text in fields.items() if text and text.strip()}


def _geometries(parent: Element, source: str) -> Iterator[Any]:
    import shapely

    for child in parent:
        if child.tag in ("MultiGeometry", "MultiTrack"):
            yield from _geometries(child, source)
        elif child.tag == "Polygon":
            rings = [
                own
                for side in ("outer", "inner")
                for each in child.iterfind(f"{side}BoundaryIs/LinearRing")
                if len(own := _places(each, source))
            ]
            if rings:
                yield shapely.Polygon(rings[0], rings[1:])
        elif child.tag in ("Point", "LineString", "LinearRing", "Track"):
            places = _places(child, source)
            if len(places):
                yield shapely.linestrings(places) if len(places) > 1 else shapely.points(places[0])


def _places(element: Element, source: str) -> Floats:
    """Return the vertices, with z if all have it. A comma may have spaces beside it."""
    if element.tag == "Track":
        rows = [(each.text or "").split() for each in element.iterfind("coord")]
    else:
        text = ",".join(map(str.strip, element.findtext("coordinates", "").split(",")))
        rows = [each.rstrip(",").split(",") for each in text.split()]
    rows = [row for row in rows if row]
    if wrong := next((row for row in rows if len(row) not in (2, 3)), None):
        raise InputError(
            f"{source}: {','.join(wrong)[:60]!r} is not a longitude, a latitude and any height, "
            "with commas between them. Mend it."
        )
    width = max(map(len, rows), default=2)
    cells = [cell for row in rows for cell in [*row, "nan"][:width]]
    places = numbers_in(cells, source, "a placemark's coordinates").reshape(-1, width)
    if not could_be_degrees(places) or np.isnan(places[:, :2]).any():
        raise InputError(
            f"{source}: a placemark at {','.join(rows[0])[:60]} is off the Earth. KML has the "
            "longitude first, and then the latitude, in degrees."
        )
    return places
