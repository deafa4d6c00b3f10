"""Units of length: by their names in files, and after a number in an option, as in 20km."""

import math
import re
from typing import Any

from rbfdask._base.checks import positive_number
from rbfdask._base.errors import InputError, warn_of_accuracy

# On the sphere of the Earth's mean radius.
METRES_PER_DEGREE = 6_371_008.8 / (180 / math.pi)
US_FOOT = 1200 / 3937

_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"ft|f[oe]{2}t|international[ _]f[oe]{2}t": 0.3048,
    r"us[-_ ]?ft|ft[-_ ]?us|us[ _]survey[ _]f[oe]{2}t": US_FOOT,
    r"mi|miles?": 1609.344,
    r"nmi|nautical[ _]miles?": 1852.0,
}
_DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600}
# For pydantic too, and so without flags.
WITH_UNIT = r"^ *([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)? *[a-zA-Z]+ *$"

# A number in the coordinates' units, or text with a unit of its own.
Length = float | str


def metres_in(unit: object) -> float | None:
    """None unless it names a unit of length."""
    name = str(unit).strip().casefold()
    count, name = (float(m[1]), m[2]) if (m := re.fullmatch(r"(10+) *(\w+)", name)) else (1, name)
    sizes = (size for names, size in _METRES.items() if re.fullmatch(names, name))
    return next((count * size for size in sizes), None)


def unit_ratio(metres: float | None, wanted: float) -> float:
    """What converts a file's stated unit. People write "ft" for either foot, so those agree."""
    return 1.0 if metres is None or math.isclose(metres, wanted, rel_tol=1e-5) else metres / wanted


def parse_length(text: str) -> Length:
    try:
        return float(text)
    except ValueError:
        _split(text)
        return text.strip()


def check_length(name: str, given: Any) -> Length:
    if not (isinstance(given, str) and re.match(WITH_UNIT, given)):
        return positive_number(name, given)
    positive_number(name, _split(given)[0])
    return given.strip()


def in_units(name: str, length: Length, crs: str | None) -> float:
    """The length in the units of this CRS, which for longitude and latitude are degrees of arc."""
    from rbfdask._base.crs import horizontal_unit, is_geographic

    if not isinstance(length, str):
        return length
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


def is_on_the_ground(length: Length) -> bool:
    return isinstance(length, str) and _split(length)[1] not in _DEGREES


def _split(text: str) -> tuple[float, str]:
    match = re.match(WITH_UNIT, text)
    number = match[1] + (match[2] or "") if match else ""
    unit = text.strip().removeprefix(number).strip().casefold()
    if not match or not (metres_in(unit) or unit in _DEGREES):
        raise InputError(
            f"{text[:40]!r} is not a length. Give a number, alone or with one of m, km, ft, mi, "
            "nmi, deg, arcmin and arcsec."
        )
    return float(number), unit


def question_degrees(name: str, length: Length, usual: float) -> None:
    """Warn of a plain length on the sphere that is beyond ``usual``, and so may be in metres."""
    if not isinstance(length, str) and length >= 1 and length > usual:
        warn_of_accuracy(
            f"``{name}`` is {length:g} degrees, or {length * METRES_PER_DEGREE / 1000:,.0f} km, "
            f"which is large for these data. {in_other_units(length)}"
        )


def in_other_units(length: float) -> str:
    return (
        f"Lengths here are in degrees unless they have a unit, as in {length:g}m or {length:g}km."
    )
