"""What a column's name says that it holds."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

_TEMPERATURES = {"temp", "temperature", "tmin", "tmax", "tmean", "tavg", "sst", "degc", "celsius"}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_LONGITUDES, _LATITUDES = _words("longitude lon long lng"), _words("latitude lat")
# The usual names of east and north. A table that has several pairs gives its first.
USUAL_PAIRS = (
    (_words("x"), _words("y")),
    (_words("easting east e"), _words("northing north n")),
    (_LONGITUDES, _LATITUDES),
)
_USUAL = frozenset().union(*(names for pair in USUAL_PAIRS for names in pair))
VALUE_NAMES = _words("z value values elevation height depth")

# In the order of the pairs above, and without accents. These count within any longer name.
_PLAIN_WORDS = (
    (_words(""), _words("")),
    (
        _words("easting eastings eastg rechtswert ostwert 东坐标"),
        _words("northing northings northg hochwert nordwert 北坐标"),
    ),
    (
        _words(
            "longitude lon lng longitud longitudine langengrad laengengrad lengtegraad lengdegrad "
            "langdegrad langdgrad longtitude xlong xlon dlugosc boylam bujur долгота 经度 経度 경도"
        ),
        _words(
            "latitude lat latitud latitudine breitengrad breedtegraad breddegrad szerokosc enlem "
            "lintang breddgrad lattitude xlat ylat широта 纬度 緯度 위도"
        ),
    ),
)
# These may mean other things, and count only alone or beside words for a place.
_SHORT_WORDS = (
    (_words("x"), _words("y")),
    (
        _words("e east est este leste ost oost øst rechts rw ita abscisse восток"),
        _words("n north norr север nord norte noord hoch hw pohjoinen ordonnee"),
    ),
    (_words("long lange laenge lengte"), _words("breite breedte")),
)
_PLACE_WORDS = _words(
    "utm coord coords coordinate coordinates coordonnee coordenada coordinata koord koordinate "
    "koordinaat koordinat wert pos position loc location point pt gps gnss grid map proj projected "
    "local site station stn sample well hole collar mid center centre centroid geometry geom geo "
    "geogr geografische geographische decimal dec dd dms deg degrees bng os osgb mga amg gda nad "
    "wgs etrs itm nztm sweref lambert l lv rd gk sp spcs epsg zone in m km ft us feet meters metres"
)
_HEIGHT_WORDS = _words(
    "z h height elevation elev el ele altitude alt depth level rl contour isobath hohe hoehe "
    "tiefe hoogte cota altura altitud quota profondeur dem dtm dsm"
)
# A column with one of these says how good another is.
_QUALITY_WORDS = _words(
    "accuracy acc hacc vacc error err sigma sd std stdev stddev uncertainty precision quality qc "
    "dop hdop vdop pdop rms hrms vrms tvu thu satellites sats nsats"
)
_OF_QUALITY = _words("v vert vertical hor horiz horizontal standard estimated est flag fix num n d")
_NO_PLACE_WORDS = _QUALITY_WORDS | _words("offset delta diff velocity speed gradient")
# Columns that number or label the rows.
_LABEL = re.compile(
    r"(id|index|fid|objectid|no|nr|num|number|pt|point|station|site|line|code|class|time|date)"
    r"([_ -]?(id|no|nr|num|number))?\.?"
)
_DATE_WORDS = _words("date day time datetime month datum fecha yyyymmdd")
_COMPONENTS = (
    (r"^u(?=$|[\d_]|wnd|wind|grd|[aos]$|ice|vel|cur|gos)", "v"),
    ("_u$", "_v"),
    ("east", "north"),
)
_LINES = re.compile(
    r"(flight|survey|track|sail)?(line|track|flight|pass|transect|traverse|swath|ship|cruise)"
    r"(id|no|nr|num|number|name|segment)*"
)
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$|[_ ](m|km|ft|dd|deg|degrees|wgs84)$|°$")
_STATED_UNIT = re.compile(r'\s*\[units?="?(.*?)"?\]$')
# As in Xloc, x_coord, POINT_X and decimalLatitude.
_AFFIXED = re.compile(r"(?:point|utm|coord|pos|decimal)[-_ ]?(.+)|(.+?)[-_ ]?(?:loc|coord|pos|utm)")
_WORD = re.compile(r"[A-Z]+(?=[A-Z][a-z])|[A-Z]?[a-z]+(?![^\W\dA-Z_])|[^\W\d_]+")
_LONGEST_NAME = 200


class Axis(NamedTuple):
    # Its place in ``USUAL_PAIRS``.
    pair: int
    # 0 for east, and 1 for north.
    direction: int
    # The name's other words, which its partner's should share.
    rest: tuple[str, ...] = ()
    is_sure: bool = True

    @property
    def is_geographic(self) -> bool:
        return self.pair == 2


def plain_name(name: str) -> str:
    """A name without its case or its unit."""
    plain = _UNIT.sub("", name.strip().casefold()[:_LONGEST_NAME])
    core = (match := _AFFIXED.fullmatch(plain)) and (match[1] or match[2])
    return core if core and core in _USUAL | {"z"} else plain


def without_stated_unit(name: str) -> str:
    """THREDDS appends one, as in depth[unit="m"]."""
    return _STATED_UNIT.sub("", name) if len(name) < _LONGEST_NAME else name


def unit_of(name: str) -> str | None:
    name = name.strip()[:_LONGEST_NAME]
    match = _STATED_UNIT.search(name) or _UNIT.search(name.casefold())
    return next(filter(None, match.groups()), None) if match else None


def words_of(name: str) -> tuple[str, ...]:
    """Without case, accents or any unit in brackets."""
    bare = re.sub(r"\s*[(\[].*", "", name[:_LONGEST_NAME]) or name[:_LONGEST_NAME]
    letters = unicodedata.normalize("NFKD", bare.replace("ł", "l").replace("Ł", "L"))
    bare = unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))
    return tuple(word.casefold() for word in _WORD.findall(bare))


@lru_cache(maxsize=1024)
def axis_of(name: str) -> Axis | None:
    plain, words = plain_name(name), _unglued(words_of(name))
    for pair, direction in ((pair, direction) for pair in range(3) for direction in (0, 1)):
        if plain in USUAL_PAIRS[pair][direction]:
            return Axis(pair, direction)
    found = []
    for place, word in enumerate(words):
        rest = words[:place] + words[place + 1 :]
        if named := _lookup(word, _PLAIN_WORDS):
            found.append(Axis(*named, rest, _NO_PLACE_WORDS.isdisjoint(rest)))
        elif named := _lookup(word, _SHORT_WORDS):
            sides = _words("e w n s") if named[0] == 2 else frozenset()
            found.append(Axis(*named, rest, (_PLACE_WORDS | sides).issuperset(rest)))
    # As in "Longitude E" and "x_easting".
    return max(found, key=lambda axis: (axis.is_sure, axis.pair), default=None)


def are_partners(east: Axis | None, north: Axis | None) -> bool:
    """Whether two names, in this order, are surely those of one pair of coordinates."""
    if not (east and north) or east[:2] != (north.pair, 0) or north.direction != 1:
        return False
    return north.is_sure and (east.is_sure or (east.is_geographic and east.rest == north.rest))


def geographic_order(names: Sequence[str] | None) -> list[int] | None:
    """Where longitude and latitude are, if they are the first two of these."""
    first, second = [*map(axis_of, names or ()), None, None][:2]
    if not (first and first.is_geographic):
        return None
    return [0, 1] if are_partners(first, second) else [1, 0] * are_partners(second, first) or None


def role_of(name: str) -> str:
    """East and north, by whatever name, are "x" and "y"."""
    axis = axis_of(name)
    return "xy"[axis.direction] if axis and axis.is_sure else name.casefold()


def is_usual(name: str) -> bool:
    """Whether it is the plain name of a coordinate or of a value."""
    return plain_name(name) in _USUAL | VALUE_NAMES


def is_label(name: str) -> bool:
    return _LABEL.fullmatch(plain_name(name)) is not None


def components_among(names: Sequence[str]) -> tuple[int, ...]:
    """Find an east and a north component, whose names differ only as u and v do."""
    plain = [plain_name(name) for name in names]
    for (east, north), (number, name) in itertools.product(_COMPONENTS, enumerate(plain)):
        if (partner := re.sub(east, north, name, count=1)) != name and partner in plain:
            return number, plain.index(partner)
    return ()


def names_time(name: str) -> bool:
    return not _DATE_WORDS.isdisjoint(words_of(name))


def names_lines(name: str) -> bool:
    """Whether it plainly says which line, track or ship each row is of."""
    return _LINES.fullmatch("".join(words_of(name))) is not None


def is_quality(name: str, others: Sequence[str]) -> bool:
    """Whether it says how good one of the other columns is, as "water_quality_index" does not."""
    words, theirs = set(words_of(name)), {word for other in others for word in words_of(other)}
    rest = words - _QUALITY_WORDS - _PLACE_WORDS - _HEIGHT_WORDS - _OF_QUALITY - theirs
    return bool(words & _QUALITY_WORDS) and not rest


def counts_backwards(name: str, unit: str) -> bool:
    """Whether a longitude says that it counts west, or a latitude south."""
    axis, letters = axis_of(name), re.findall("[a-z]+", f"{name[:_LONGEST_NAME]} {unit}".lower())
    sides = ({"w", "west", "degw"}, {"s", "south", "degs"})[axis.direction] if axis else set()
    return bool(axis and axis.is_geographic and sides & set(letters)) and "/" not in name


def is_height(name: str) -> bool:
    words = set(words_of(name))
    return bool(words & _HEIGHT_WORDS) and not words & _NO_PLACE_WORDS


def _lookup(word: str, pairs: Sequence[Sequence[frozenset[str]]]) -> tuple[int, int] | None:
    places = ((pair, direction) for pair in range(3) for direction in (0, 1))
    return next((place for place in places if word in pairs[place[0]][place[1]]), None)


def _unglued(words: tuple[str, ...]) -> tuple[str, ...]:
    """Part words such as LATDD and utmx."""

    def is_axis(word: str) -> bool:
        return bool(_lookup(word, _PLAIN_WORDS) or _lookup(word, _SHORT_WORDS))

    def parted(word: str) -> tuple[str, ...]:
        halves = ((word[:cut], word[cut:]) for cut in range(1, len(word)))
        for pair in () if word in _PLACE_WORDS or is_axis(word) else halves:
            for axis, place in (pair, pair[::-1]):
                if is_axis(axis) and place in _PLACE_WORDS and len(place) > 1 + (len(axis) == 1):
                    return pair
        return (word,)

    return tuple(part for word in words for part in parted(word))


def is_temperature(*texts: str | None) -> bool:
    """Tell from names and units whether a column's zero is no floor and no ceiling."""
    return any(not _TEMPERATURES.isdisjoint(words_of(text or "")) for text in texts)
