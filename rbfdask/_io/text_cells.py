"""The forms in which a cell of text may hold a number."""

import re

MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "*")

_DIGITS = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?(?:{_DIGITS}|inf|infinity)|{_DIGITS}-", re.I | re.ASCII)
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


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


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


def as_number(cell: str, decimal_mark: str, nondetects: str | None = None) -> float:
    """Raise ValueError for a cell that is neither a number nor missing."""
    if cell in MISSING:
        return float("nan")
    if match := _NONDETECT.fullmatch(cell):
        return _stand_in(match, decimal_mark, nondetects)
    if not is_number(cell) or {".": ",", ",": "."}[decimal_mark] in cell:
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
