"""The survey of ``surveys``, written as GPX, KML, DXF, LandXML and PLY."""

import zipfile
from contextlib import contextmanager
from pathlib import Path

import ezdxf
import numpy as np
import pyproj
from surveys import DEPTH, EAST, NORTH

CRS = "EPSG:25832"
ROWS = np.column_stack([EAST, NORTH, DEPTH])
NAMES = ["a.gpx", "a.kml", "a.kmz", "a.dxf", "binary.dxf", "a.xml", "a.ply", "binary.ply"]


def in_degrees(rows):
    to_degrees = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform
    return np.column_stack(to_degrees(*np.transpose(rows).tolist()))


def write_xml(name, root, body):
    text = f'<?xml version="1.0" encoding="UTF-8"?>\n<{root} xmlns="urn:x">\n{body}\n</{root}>\n'
    if name.endswith(".kmz"):
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("doc.kml", text)
            archive.writestr("files/notes.txt", "1 2 3")
    else:
        Path(name).write_text(text, encoding="utf-8")


@contextmanager
def drawn(name="a.dxf", version="R2010"):
    """Yield the model space of a drawing, which is saved afterwards."""
    document = ezdxf.new(version)
    yield document.modelspace()
    document.saveas(name, fmt="bin" if name.startswith("binary") else "asc")


def fixes(tag, rows):
    return "\n".join(
        f'<{tag} lat="{y}" lon="{x}"><ele>{z}</ele></{tag}>' for x, y, z in in_degrees(rows)
    )


def placemark(kind, rows, more=""):
    text = " ".join(",".join(map(str, row)) for row in in_degrees(rows))
    return f"<Placemark>{more}<{kind}><coordinates>{text}</coordinates></{kind}></Placemark>"


def north_first(rows):
    return " ".join(f"{y} {x} {z}" for x, y, z in rows)


def surface(name, rows, more=""):
    points = "\n".join(f'<P id="{n}">{north_first([row])}</P>' for n, row in enumerate(rows))
    return f'<Surface name="{name}">{more}<Definition><Pnts>{points}</Pnts></Definition></Surface>'


def write_ply(name, rows, form, kind="double", extra=()):
    """Write a mesh of a triangle and a quadrangle. Any ``extra`` properties come before x."""
    declared = "".join(f"property {kind} {each}\n" for each in (*extra, *"xyz"))
    header = (
        f"ply\nformat {form} 1.0\ncomment TextureFile other.png\nelement vertex {len(rows)}\n"
        f"{declared}element face 2\nproperty list uchar uchar vertex_indices\nend_header\n"
    )
    faces = [[3, 0, 1, 2], [4, 0, 1, 2, 3]]
    if form == "ascii":
        body = "".join(" ".join(map(str, row)) + "\n" for row in [*rows, *faces]).encode()
    else:
        dtype = "<>"["big" in form] + kind[0]
        body = np.asarray(rows, dtype).tobytes() + b"".join(map(bytes, faces))
    Path(name).write_bytes(header.encode() + body)


def write_shape(name, rows=ROWS, is_line=False):
    """Write points, or one line, in the format that a name of ``NAMES`` stands for."""
    suffix = Path(name).suffix
    if suffix == ".gpx":
        track = f"<trk><trkseg>{fixes('trkpt', rows)}</trkseg></trk>"
        write_xml(name, "gpx", track if is_line else fixes("wpt", rows))
    elif suffix in (".kml", ".kmz"):
        marks = [placemark("Point", [r], f"<name>{n}</name>") for n, r in enumerate(rows, 1)]
        write_xml(name, "kml", placemark("LineString", rows) if is_line else "\n".join(marks))
    elif suffix == ".dxf":
        with drawn(name) as space:
            if is_line:
                space.add_polyline3d(rows)
            for row in () if is_line else rows:
                space.add_point(row)
    elif suffix == ".xml":
        line = f"<PntList3D>{north_first(rows)}</PntList3D>"
        source = (
            f"<SourceData><Breaklines><Breakline>{line}</Breakline></Breaklines><Boundaries>"
            f'<Boundary bndType="outer">{line}</Boundary></Boundaries></SourceData>'
        )
        write_xml(name, "LandXML", f"<Surfaces>{surface('s', rows, source * is_line)}</Surfaces>")
    else:
        write_ply(name, rows, "binary_little_endian" if "binary" in name else "ascii")
