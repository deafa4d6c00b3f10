"""The forms in which a cell of text may hold a number."""

import re
from collections.abc import Collection, Iterable

MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "*")

_DIGITS = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?(?:{_DIGITS}|inf|infinity)|{_DIGITS}-", re.I | re.ASCII)
# In thousands, or in India's lakhs and crores.
_GROUPED = re.compile(
    r"[-+]?(?:[1-9]\d{0,2}(?P<separator>[,. \xa0\u2009\u202f'\u2019])\d{3}(?:(?P=separator)\d{3})*"
    r"|[1-9]\d?(?:,\d\d)+,\d{3})(?P<decimals>[.,]\d*)?-?",
    re.ASCII,
)
_OTHER_MARK = {".": ",", ",": "."}
# Beyond what an instrument can tell, with or without its limit.
_NONDETECT = re.compile(
    rf"(?P<side>[<≤>≥])=? *(?P<limit>-?{_DIGITS})|n\.?d\.?|b\.?d\.?l\.?|< *(?:lo[dqr]|m?dl|rl)",
    re.I | re.ASCII,
)
_PART = r"\d{1,%d}(?:[.,]\d+)?"
_PRIME, _DOUBLE_PRIME = "'\u2032\u2019\u00b4", '"\u2033\u201d'
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? *(?P<sign>[-+])?(?P<degrees>{_PART % 3})"
    rf"(?:(?P<mark> *[°º\u02dad]|[: -]) *(?:(?P<minutes>{_PART % 2})"
    rf"(?:(?: *[{_PRIME}m]|[: -]) *(?:(?P<seconds>{_PART % 2})"
    rf" *(?:[{_DOUBLE_PRIME}s]|[{_PRIME}]{{2}})?)?)?)?)? *(?P<after>[NSEW])?",
    re.ASCII,
)
_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+|[0-2]?\d:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M|Z)?$", re.I)
_NEARLY_A_NUMBER = re.compile(r"[^\w\s]?[NSEW]? ?[-+]?\d+([.,]\d| ?[°º]|:\d)")
_WITH_A_UNIT = re.compile(r"[-+]?\d+ ?(m|km|cm|mm|ft|%|pp[mb])", re.I)


class NondetectError(ValueError):
    pass


class ThousandsError(ValueError):
    """A separator could mark thousands, and nothing in its column shows that it does."""


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _grouping(cell))


def is_in_doubt(cell: str, delimiter: str = "") -> bool:
    """Whether it is like 1,234 or, between commas, like the middle of 0,125 678,5."""
    separator, is_alone = _grouping(cell) or ("", False)
    return is_alone and (separator in _OTHER_MARK or (separator, delimiter) == (" ", ","))


def proven_separators(column: Iterable[str], delimiter: str = "") -> frozenset[str]:
    """Find the separators that mark thousands beyond doubt in some cell of a column."""
    found = ((_grouping(cell), cell) for cell in column)
    return frozenset(own[0] for own, cell in found if own and not is_in_doubt(cell, delimiter))


def decimal_mark(cells: Iterable[str], delimiter: str = "") -> str:
    """Choose the mark that most numbers have. Those such as 1.234 count if none is grouped."""
    numbers = list(filter(is_number, cells))
    if not proven_separators(numbers).isdisjoint(_OTHER_MARK):
        numbers = [cell for cell in numbers if not is_in_doubt(cell)]
    marks = list(map(_mark_of, numbers))
    commas = [cell for cell, mark in zip(numbers, marks, strict=True) if mark == ","]
    # Semicolons part the cells where commas mark decimals.
    is_proven = delimiter == ";" or not all(map(is_in_doubt, commas))
    return "," if is_proven and len(commas) > marks.count(".") else "."


def _mark_of(number: str) -> str:
    """Return the decimal mark that a number has, or that its separator leaves."""
    if (own := _grouping(number)) and own[0] in _OTHER_MARK and not own[1]:
        return _OTHER_MARK[own[0]]
    return next((mark for mark in _OTHER_MARK if mark in number), "")


def _grouping(cell: str) -> tuple[str, bool] | None:
    """Return a grouped number's separator, and whether it is the only one and has no decimals."""
    if not (match := _GROUPED.fullmatch(cell)) or (cell[0] in "-+" and cell[-1] == "-"):
        return None
    separator, decimals = match["separator"] or ",", match["decimals"]
    if decimals and decimals[0] == separator:
        return None
    return separator, not decimals and cell.count(separator) == 1


def is_nondetect(cell: str) -> bool:
    return _NONDETECT.fullmatch(cell) is not None


def is_angle(cell: str) -> bool:
    """In any form but a plain number's, even one such as 12:30 that may be something else."""
    return not is_number(cell) and _ANGLE.fullmatch(cell) is not None


def is_marked_angle(cell: str) -> bool:
    """With a degree sign, or with a hemisphere and more than a whole number as in a name."""
    if not (match := _ANGLE.fullmatch(cell)) or is_number(cell):
        return False
    is_finer = bool(match["minutes"]) or not match["degrees"].isdigit()
    has_sign = (match["mark"] or "").strip() not in ("", ":", "-", "d")
    return has_sign or (is_finer and bool(hemisphere_of(cell) or match["mark"] == "d"))


def is_reading(cell: str) -> bool:
    """Whether it is surely data, and no name."""
    return is_number(cell) or is_marked_angle(cell) or (cell[:1] in "<≤>≥" and is_nondetect(cell))


def is_nearly_a_number(cell: str) -> bool:
    is_like = _NEARLY_A_NUMBER.match(cell) or _WITH_A_UNIT.fullmatch(cell)
    return bool(is_like) and not _TIME.match(cell)


def hemisphere_of(cell: str) -> str:
    match = _ANGLE.fullmatch(cell)
    return (match["before"] or match["after"] or "") if match else ""


def as_number(
    cell: str,
    decimal_mark: str,
    nondetects: str | None = None,
    separators: Collection[str] = (),
    delimiter: str = "",
) -> float:
    """Raise ValueError unless it is a number or missing. ``separators`` are its column's."""
    if cell in MISSING:
        return float("nan")
    if match := _NONDETECT.fullmatch(cell):
        return _stand_in(match, decimal_mark, nondetects)
    if (own := _grouping(cell)) and own[0] != decimal_mark:
        if own[0] not in separators and is_in_doubt(cell, delimiter):
            raise ThousandsError(cell)
        cell = cell.replace(own[0], "")
    if not _NUMBER.fullmatch(cell) or _OTHER_MARK[decimal_mark] in cell:
        raise ValueError(cell)
    plain = cell.replace(",", ".").replace("d", "e").replace("D", "e")
    return -float(plain[:-1]) if plain.endswith("-") else float(plain)


def as_degrees(cell: str) -> float:
    """Raise ValueError for a cell that is no angle, or one whose sign is in doubt."""
    if not (match := _ANGLE.fullmatch(cell)):
        raise ValueError(cell)
    given = [part for part in match.group("degrees", "minutes", "seconds") if part]
    parts, side = [float(part.replace(",", ".")) for part in given], hemisphere_of(cell)
    is_sound = all(map(str.isdigit, given[:-1])) and max(parts[1:], default=0) <= 60
    is_sound &= not (match["before"] and match["after"]) and (match["mark"] != "-" or bool(side))
    if not is_sound or (match["sign"] == "-" and side in ("N", "E")):
        raise ValueError(cell)
    size = sum(part / 60**power for power, part in enumerate(parts))
    return -size if match["sign"] == "-" or side in ("S", "W") else size


def _stand_in(nondetect: re.Match[str], decimal_mark: str, rule: str | None) -> float:
    if rule == "drop":
        return float("nan")
    is_above = nondetect["side"] in (">", "≥")
    if rule == "zero" and not is_above:
        return 0.0
    if rule is None or nondetect["limit"] is None:
        raise NondetectError(nondetect[0])
    limit = as_number(nondetect["limit"], decimal_mark)
    return limit / 2 if rule == "half" and not is_above else limit
