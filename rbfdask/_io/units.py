"""The units of a table's columns, as its file states them."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from rbfdask._base.units import US_FOOT, metres_in, unit_ratio
from rbfdask._io.columns.names import (
    axis_of,
    is_height,
    role_of,
    unit_of,
    without_stated_unit,
    words_of,
)
from rbfdask._io.formats.cf.metadata import meaning_of_unit
from rbfdask._io.table import Table

# The other spellings of some units, by their symbols.
_SPELLINGS = {
    "m": r"met(er|re)s?",
    "s": r"sec(ond)?s?",
    "h": r"hr|hours?",
    "d": r"days?",
    "yr": r"years?",
    "L": r"l|lit(er|re)s?",
    "K": r"kelvins?|deg(rees?)?_?k",
    "degC": r"(°|deg(rees?)?_?)(c|celsius)|celsius",
    "degF": r"(°|deg(rees?)?_?)(f|fahrenheit)|fahrenheit",
    "deg": r"dd|(°|deg(rees?)?)_?([ensw]|east|north|south|west)?",
    "%": r"percent|pct",
    "hPa": r"mbar|mb|millibars?",
    "nT": r"nanoteslas?",
    "mGal": r"mgal|milligals?",
}
_PLAIN_SYMBOL = re.compile(
    r"[nuµμmcdhkMG]?(m|g|s|L|l|Pa|bar|Gal|gal|Sv|Gy|Bq|mol|eq|Hz|ohm|Ohm|Ω)|[nuµμmdkM][TSVWJ]"
    r"|K|%|‰|pp[mbt]v?|wt%|ft|yd|inch(es)?|ha|ac|acres?|bu|lbs?|oz|kn|knots?|mph|psi|psu|PSU"
    r"|dB[AmZ]?|NTU|cps|degC|degF|deg|rad|yr"
)
# Alone, these more often mean something else: "Temperature (min)" is no time.
_SYMBOL_IN_A_PRODUCT = re.compile(r"[tdhaSVWJ]|min|in")
_TERM = re.compile(r"(/?)([^\s/*.·^\d-]+)(?:\^|\*\*)?(-?\d)?[\s*.·]*")
_SUPERSCRIPTS = str.maketrans("⁻¹²³µμº", "-123uu°")
_BRACKETED = re.compile(r"[(\[\uff08]([^(\[\uff08]*)[)\]\uff09]$")
# A height's datum may follow its unit.
_DATUM = re.compile(r"(?<=[mt]) ?(a\.?(m\.?)?s\.?l\.?|msl|b\.?g\.?[ls]\.?)$", re.I)
_NO_UNIT = ("-", "none", "n/a", "na", "unknown")
_LONGEST_UNIT = 100
_LENGTHS = {1.0: "m", 0.3048: "ft", US_FOOT: "US_survey_foot", 1000.0: "km"}


def stated_unit(table: Table, position: int) -> str | None:
    """Return a column's unit. Brackets in its name count only if they plainly hold one."""
    name, stated = (
        table.names[position],
        table.attributes.get(position, {}).get("units", "").strip(),
    )
    stated = "" if stated.casefold() in _NO_UNIT else stated
    if stated and (stated != unit_of(name) or name != without_stated_unit(name)):
        return stated
    is_length = is_height(name) or bool(axis_of(name))
    if not (bracketed := _BRACKETED.search(name.strip()[-_LONGEST_UNIT:])):
        ending = unit_of(name)
        # Neither count_M nor price_per_m is in metres.
        is_plain = ending and (is_length or name.endswith(ending)) and "per" not in words_of(name)
        return ending if is_plain and is_plain_unit(str(ending)) else None
    unit = _DATUM.sub("", bracketed[1].strip())
    if is_length and metres_in(unit):
        return unit.lower()
    if unit in ("C", "F") and any(word.startswith("temp") for word in words_of(name)):
        return f"deg{unit}"
    # Laboratories write MG/L and PPM. Two capitals are more often a code.
    is_in_capitals = unit.isupper() and len(unit) > 2
    return unit if is_plain_unit(unit) or (is_in_capitals and is_plain_unit(unit.lower())) else None


def is_plain_unit(text: str) -> bool:
    """Tell whether text such as "mg/kg" or "W m-2" is made of the symbols of common units."""
    symbols = _powers_in(text)
    is_product = len(symbols) > 1
    return bool(symbols) and all(
        _PLAIN_SYMBOL.fullmatch(symbol)
        or (len(symbol) > 1 and metres_in(symbol))
        or (is_product and _SYMBOL_IN_A_PRODUCT.fullmatch(symbol))
        for symbol in symbols
    )


def are_same_unit(first: str, second: str) -> bool:
    """Compare two units, however they are spelled: "mg/kg" is "mg kg-1", and "metres" is "m"."""
    if (given := metres_in(first)) and (wanted := metres_in(second)):
        return unit_ratio(given, wanted) == 1
    powers = _powers_in(first)
    return first.casefold() == second.casefold() or (bool(powers) and powers == _powers_in(second))


def length_unit(metres: float) -> str:
    """Name a unit of length as CF does."""
    names = (name for size, name in _LENGTHS.items() if math.isclose(size, metres, rel_tol=1e-7))
    return next(names, f"{metres:.9g} m")


def units_in_attrs(attrs: Mapping[Any, Any], only_column: object = None) -> dict[str, str]:
    """Return the units in a data frame's ``attrs``, by column. A series may have plain text."""
    stated = attrs.get("units")
    if isinstance(stated, str):
        stated = {"values" if only_column is None else only_column: stated}
    listed = stated.items() if isinstance(stated, Mapping) else ()
    return {str(name): str(unit) for name, unit in listed if unit}


def with_units(table: Table, stated: Mapping[str, Mapping[str, str]]) -> Table:
    """Give columns the attributes that are stated for their names, or else the names' own units."""
    attributes = {
        position: own
        for position, name in enumerate(table.names)
        if (own := stated.get(name) or (unit_of(name) and {"units": str(unit_of(name))}))
    } | dict(table.attributes)
    found = {p: meaning_of_unit(own.get("units")) for p, own in attributes.items()}
    meanings = {position: meaning for position, meaning in found.items() if meaning}
    if {"x", "y"} <= set(map(role_of, table.names)):  # a bearing may be in degrees north too
        meanings = {p: own for p, own in meanings.items() if role_of(table.names[p]) in ("x", "y")}
    return table._replace(attributes=attributes, meanings={**meanings, **table.meanings})


def _powers_in(unit: str) -> dict[str, int]:
    """Parse a product of units into the power of each symbol. Other text gives nothing."""
    text = re.sub(r" */ *", "/", unit.strip()[:_LONGEST_UNIT].translate(_SUPERSCRIPTS))
    text = re.sub(r"(°|\bdeg(?:rees?)?) +", r"\1", text, flags=re.I)
    powers = Counter[str]()
    if _TERM.sub("", text):
        return {}
    for divides, word, power in _TERM.findall(text):
        spelled = (symbol for symbol, own in _SPELLINGS.items() if re.fullmatch(own, word, re.I))
        powers[next(spelled, word)] += int(power or 1) * (-1 if divides else 1)
    return dict(powers)
