"""Units of length: by their names in files, and after a number in an option, as in 20km."""

import math
import re
from typing import Any

from rbfdask._base.checks import positive_number
from rbfdask._base.errors import InputError
from rbfdask._base.times import seconds_in

# On the sphere of the Earth's mean radius.
METRES_PER_DEGREE = 6_371_008.8 / (180 / math.pi)
US_FOOT = 1200 / 3937

_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"ft|f[oe]{2}t|int(l|ernational)[ _]f[oe]{2}t|f[oe]{2}t[ _]int(l|ernational)": 0.3048,
    r"(us|(us[ _])?survey)[-_ ]?f([oe]{2})?t|f([oe]{2})?t[-_ ]?us": US_FOOT,
    r"mi|miles?": 1609.344,
    r"nmi|nautical[ _]miles?": 1852.0,
}
_DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600}
# Pydantic takes this pattern too, so it has no flags.
WITH_UNIT = r"^ *([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)? *[a-zA-Z]+ *$"

# A number in the coordinates' units, or text with a unit of its own.
Length = float | str


def metres_in(unit: object) -> float | None:
    """Return a unit's length in metres, or None if it is no unit of length."""
    name = str(unit).strip().casefold()
    # CF has a unit such as "1000 m", and pyproj writes a foot as "0.3048 metre".
    multiple = re.fullmatch(r"(10+|0\.3048\d*) *(\w+)", name)
    count, name = (float(multiple[1]), multiple[2]) if multiple else (1, name)
    sizes = (size for names, size in _METRES.items() if re.fullmatch(names, name))
    return next((count * size for size in sizes), None)


def unit_ratio(metres: float | None, wanted: float) -> float:
    """Return the factor from a stated unit to the wanted one. The two kinds of foot agree."""
    return 1.0 if metres is None or math.isclose(metres, wanted, rel_tol=1e-5) else metres / wanted


def check_length(name: str, given: Any) -> Length:
    if not (isinstance(given, str) and re.match(WITH_UNIT, given)):
        return positive_number(name, given)
    positive_number(name, _split(given)[0])
    return given.strip()


def in_units(name: str, length: Length, crs: str | None) -> float:
    """Convert a length to the CRS's units, which for longitude and latitude are degrees."""
    from rbfdask._base.crs import horizontal_unit, is_geographic

    if not isinstance(length, str):
        return length
    if seconds_in(_split(length)[1]):
        raise InputError(f"``{name}`` is {length}, which is a duration. Give a length.")
    if crs is None:
        raise InputError(
            f"``{name}`` is {length}, but the coordinates' unit is not known. Give their ``crs``, "
            "or the length as a plain number in their unit."
        )
    number, unit = _split(length)
    if unit in _DEGREES and is_geographic(crs):
        return number * _DEGREES[unit]
    metres = metres_in(unit) or _DEGREES[unit] * METRES_PER_DEGREE
    own = METRES_PER_DEGREE if is_geographic(crs) else horizontal_unit(crs)
    return number * unit_ratio(metres, own)


def as_duration(name: str, given: Length) -> float:
    """Convert a duration such as 6h to seconds."""
    if not isinstance(given, str):
        return given
    number, unit = _split(given)
    if not (size := seconds_in(unit)):
        raise InputError(f"The last ``{name}`` is of time, not {given}. Give it in s, min, h or d.")
    return number * size


def is_on_the_ground(length: Length) -> bool:
    return isinstance(length, str) and _split(length)[1] not in _DEGREES


def _split(text: str) -> tuple[float, str]:
    match = re.match(WITH_UNIT, text)
    number = match[1] + (match[2] or "") if match else ""
    unit = text.strip().removeprefix(number).strip().casefold()
    if not match or not (metres_in(unit) or unit in _DEGREES or seconds_in(unit)):
        raise InputError(
            f"{text[:40]!r} is not a length. Give a number, alone or with one of m, km, ft, mi, "
            "nmi, deg, arcmin and arcsec, as in 20km."
        )
    return float(number), unit
