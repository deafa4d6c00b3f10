"""DXF drawings, through ezdxf, and the choice of their layers. No other drawing is opened."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError, ignoring
from rbfdask._base.locations import Location
from rbfdask._io.formats.sidecars import crs_beside
from rbfdask._io.formats.vector.drawings import (
    Shape,
    features_of,
    layers_of,
    listed,
    on_layers,
    suited_to,
    without_flat,
)
from rbfdask._io.formats.vector.dxf_entities import Drawing, Figure
from rbfdask._io.formats.vector.features import Features, Purpose
from rbfdask.findings import AllLayersAsFaults, DrawingsNotRead, Finding

# ezdxf takes about ten times as much memory.
LARGEST_DXF = 300 * 10**6

_BINARY_MARK = b"AutoCAD Binary DXF"
_TEXT_START = re.compile(rb"\s*+(?:999 *[\r\n]+[^\r\n]*\s+)*+0\s+SECTION\s+2\s")
# A polyline or a spline without the marks of its classes, as simple programs write them.
_UNMARKED = re.compile(
    rb"^0\n(LWPOLYLINE|SPLINE)\n((?:(?!(?:0|100|1001)\n)\d+\n.*\n)*+)(?!100\n)", re.M
)
_CLASSES = {b"LWPOLYLINE": b"AcDbPolyline", b"SPLINE": b"AcDbSpline"}
_NAMED_FOR = {
    "faults": re.compile("fault", re.I),
    "breaklines": re.compile(r"break|brk", re.I),
    "mask": re.compile(r"bound|bndy|bdry|mask|outline|limit", re.I),
}
_NOTHING_READ = (
    "Text, hatches, hidden layers and other programs' objects, such as Civil 3D's surfaces, are "
    "not read. Explode those first."
)


def is_dxf(start: bytes) -> bool:
    return start.startswith(_BINARY_MARK) or bool(_TEXT_START.match(start))


def read_dxf(
    content: bytes, file: Location, encoding: str | None, sheet: str | int | None, purpose: Purpose
) -> Features:
    document = _document(content, encoding)
    drawing = Drawing(document, str(file), purpose)
    shapes = on_layers(file, _shapes(drawing.figures()), sheet)
    hint = _NOTHING_READ
    findings: tuple[Finding, ...] = ()
    if references := tuple(sorted(set(drawing.references))):
        findings = (DrawingsNotRead(files=(str(file),), drawings=references),)
        hint = str(findings[0])
    everything = layers_of(shapes)
    if sheet is None:
        hidden = {e.dxf.name.casefold() for e in document.layers if e.is_off() or e.is_frozen()}
        # Dimensions keep their own points on this layer.
        shapes = [s for s in shapes if s.layer.casefold() not in hidden | {"defpoints"}]
    shapes = suited_to(purpose, file, shapes, hint)
    if sheet is None:
        shapes, doubts = _chosen(file, shapes, purpose)
        findings += doubts
    crs, trouble = crs_beside(file)
    remarks = [trouble]
    if len(everything) > 1:
        choice = "; ``sheet=`` picks others" * (purpose == "points")
        remarks.append(f"Reading the layers {listed(layers_of(shapes))} of {file}{choice}")
    if symbols := drawing.symbols():
        remarks.append(f"Each insert of the blocks {listed(symbols)} is taken as one point")
    if drawing.circles:
        circles = f"{drawing.circles:,} small circles"
        remarks.append(f"In {file}, {circles} are taken as marks for their centres")
    found = features_of(shapes, purpose)
    has_heights = any(each.has_z for each in found.geometries)
    return found._replace(
        crs=crs,
        remark=". ".join(filter(None, remarks)) or None,
        findings=findings,
        auxiliary=frozenset(found.fields if has_heights else ()),
    )


def _document(content: bytes, encoding: str | None) -> Any:
    """Only from a file does ezdxf read both forms, and the code page that the header names."""
    with tempfile.TemporaryDirectory(prefix="rbfdask-") as folder, ignoring(Warning):
        from ezdxf.filemanagement import readfile

        path = Path(folder, "copy.dxf")
        path.write_bytes(content if content.startswith(_BINARY_MARK) else _tidied(content))
        try:
            return readfile(path, encoding, errors="replace")
        except OSError as error:  # its message names the copy
            raise error if error.errno else ValueError("it is no whole DXF drawing") from None


def _tidied(text: bytes) -> bytes:
    lines = text.lstrip().splitlines()
    return _UNMARKED.sub(_marked, b"\n".join(map(bytes.strip, lines)) + b"\n")


def _marked(entity: re.Match[bytes]) -> bytes:
    """Repeat its tags under the marks. ezdxf looks before or after those, by the file's version."""
    return entity[0] + b"100\nAcDbEntity\n100\n" + _CLASSES[entity[1]] + b"\n" + entity[2]


def _shapes(figures: list[Figure]) -> list[Shape]:
    """The faces of a surface share their corners, which are given once."""
    import shapely

    shapes, corners = [], dict[str, list[np.ndarray]]()
    spellings: dict[str, str] = {}
    for name, vertices, is_line, attributes in figures:
        layer = spellings.setdefault(name.casefold(), name)
        if not np.isfinite(vertices).all():
            raise ValueError(f"a vertex on its layer {layer} is not a number")
        if len(vertices) == 1:
            shapes.append(Shape(layer, shapely.points(vertices[0]), attributes))
        elif is_line:
            shapes.append(Shape(layer, shapely.linestrings(vertices)))
        else:
            corners.setdefault(layer, []).append(vertices)
    for layer, own in corners.items():
        shapes.append(Shape(layer, shapely.multipoints(np.unique(np.vstack(own), axis=0))))
    return shapes


def _chosen(
    file: Location, shapes: list[Shape], purpose: Purpose
) -> tuple[list[Shape], tuple[Finding, ...]]:
    """Choose the layers for a purpose, where the user has not. Also return any finding."""
    import shapely

    layers: dict[str, list[Shape]] = {}
    for shape in shapes:
        layers.setdefault(shape.layer, []).append(shape)
    if purpose == "mask":
        outlines = {name: [s.geometry for s in own] for name, own in layers.items()}
        closed = [name for name, own in outlines.items() if shapely.polygonize(own).area]
        layers = {name: layers[name] for name in closed} or layers
    named = [name for name in layers if purpose != "points" and _NAMED_FOR[purpose].search(name)]
    layers = {name: layers[name] for name in named} or layers
    if purpose == "mask" and len(layers) > 1 and closed:
        raise InputError(
            f"{file} has closed outlines on {len(layers)} layers: {listed([*layers])}. Save the "
            "mask's alone, or name only its layer BOUNDARY."
        )
    shapes = [shape for own in layers.values() for shape in own]
    if purpose in ("points", "breaklines"):
        return without_flat(file, shapes)
    if purpose == "faults" and not named and len(layers) > 1:
        return shapes, (AllLayersAsFaults(files=(str(file),), layers=tuple(layers)),)
    return shapes, ()
