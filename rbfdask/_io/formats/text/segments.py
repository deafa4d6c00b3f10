"""GMT's lines, whose heights or other fields stand above their vertices."""

import re
from typing import NamedTuple

from rbfdask._base.crs import as_wkt

_HEIGHT = re.compile(rb">.*\s?-Z(\S+)")
_FIELDS = re.compile(rb"#.*@D(.*)")
_NAMES = re.compile(r"#.*@N(.*)")
_CODE, _WKT = re.compile(r"#.*@Je(\d+)"), re.compile(r'#.*@Jw"(.*)"')
_FIELD = re.compile(rb'(?:^|\|)("[^"]*"|[^|]*)')


class Segments(NamedTuple):
    names: list[str]
    crs: str | None
    # Whether they have OGR's fields, and not just a height.
    has_fields: bool

    def appended(self, text: bytes, delimiter: str) -> bytes:
        """Give each vertex its segment's fields as further cells. Lines keep their numbers."""
        lines, count = text.split(b"\n"), len(self.names)
        cells = [b"NaN"] * count
        for number, line in enumerate(map(bytes.strip, lines)):
            if self.has_fields and (match := _FIELDS.match(line)):
                given = [
                    re.sub(rb'[\s",;|]+', b"_", f.strip(b'"')) for f in _FIELD.findall(match[1])
                ]
                cells = [field or b"NaN" for field in [*given, *[b""] * count][:count]]
            elif line.startswith(b">") and not self.has_fields:
                cells = [match[1] if (match := _HEIGHT.match(line)) else b"NaN"]
            elif line and line[:1] in b"+-.0123456789":
                lines[number] = delimiter.encode().join([line, *cells])
        return b"\n".join(lines)


def segments_in(lines: list[str]) -> Segments | None:
    """From the first lines of a table of two columns."""
    if names := _first(_NAMES, lines):
        crs = as_wkt(int(code) if (code := _first(_CODE, lines)) else None)
        if crs is None and (wkt := _first(_WKT, lines)):
            crs = as_wkt(wkt.replace('\\"', '"'))
        return Segments([name.strip(' "') for name in names.split("|")], crs, True)
    has_heights = any(_HEIGHT.match(line.strip().encode()) for line in lines)
    return Segments(["z"], None, False) if has_heights else None


def _first(pattern: re.Pattern[str], lines: list[str]) -> str | None:
    return next((match[1] for line in lines if (match := pattern.match(line))), None)
