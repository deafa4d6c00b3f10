"""The labels that part a table's rows into groups: numbers, dates or names."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property, partial
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError, ignoring, warn_of_accuracy
from rbfdask._io.columns.names import names_time, words_of
from rbfdask.findings import AmbiguousDates

_TIMES_OF_DAY = ("", " %H:%M", " %H:%M:%S")
_ISO = "ISO 8601"
_PLAIN = ("%Y-%m", "%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y")
# Either order of the day and the month is usual in these.
_DOUBTFUL = ("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y")
_DIGITS_ALONE = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
_STEPS = {"days": "D", "seconds": "s", "microseconds": "us"}


@dataclass(frozen=True)
class Labels:
    """The distinct labels in order, as a coordinate that follows the CF conventions."""

    name: str
    nodes: np.ndarray
    attributes: dict[str, str]

    def describe(self, number: int) -> str:
        return self._texts[number]

    @cached_property
    def _texts(self) -> list[str]:
        return describe_labels(self.nodes, self.attributes)


def number_labels(
    name: str, cells: np.ndarray, attributes: Mapping[str, str]
) -> tuple[Labels, np.ndarray]:
    """The distinct labels, and each cell's number among them: -1 where it is missing."""
    is_text = cells.dtype.kind not in "fiuM"
    cells = cells.astype(str) if is_text else cells
    is_given = cells != "" if is_text else ~np.isnan(cells)
    distinct, places = np.unique(cells[is_given], return_inverse=True)
    if "since" not in attributes.get("units", ""):
        distinct = _interpreted(name, distinct)
    nodes, merged = np.unique(distinct, return_inverse=True)
    numbers = np.full(len(cells), -1)
    numbers[is_given] = merged[places]
    if nodes.dtype.kind == "M":
        nodes, attributes = _as_offsets(nodes)
    elif nodes.dtype.kind == "f" and (nodes % 1 == 0).all() and (abs(nodes) < 2**53).all():
        nodes = nodes.astype(np.int64)
    is_time = (
        {"standard_name": "time", "axis": "T"} if "since" in attributes.get("units", "") else {}
    )
    return Labels(name, nodes, {**attributes, **is_time}), numbers


def as_text(cells: np.ndarray, attributes: Mapping[str, str]) -> np.ndarray:
    """Labels in a form that means the same whatever file they came from."""
    if cells.dtype.kind == "U":
        return cells
    is_given, texts = ~np.isnan(cells), np.full(len(cells), "", object)
    if cells.dtype.kind == "M":
        texts[is_given] = [np.datetime_as_string(cell, "auto") for cell in cells[is_given]]
    elif "since" not in attributes.get("units", ""):
        texts[is_given] = [f"{cell:.15g}" for cell in cells[is_given]]
    elif (times := cf_times(cells[is_given], attributes)) is not None:
        texts[is_given] = [_in_one_form([time])[0] for time in times]
    else:
        raise InputError(
            f"Times in {attributes['units']} cannot be joined with the other files', as they "
            "name no dates. Give all the files the same units of time."
        )
    return texts.astype(str)


def describe_labels(nodes: np.ndarray, attributes: Mapping[str, str]) -> list[str]:
    """Write an axis's labels in one form, which is fine enough to tell them apart."""
    units = attributes.get("units", "")
    if "since" in units and (times := cf_times(nodes, attributes)):
        return _in_one_form(times)
    texts = list(map(str, nodes))
    for digits in (15, 12, 8) if nodes.dtype.kind == "f" else ():
        shorter = [f"{node:.{digits}g}" for node in nodes]
        texts = shorter if len(set(shorter)) == len(nodes) else texts
    return [f"{text} {units}" for text in texts] if "since" in units else texts


def cf_times(offsets: np.ndarray, attributes: Mapping[str, str]) -> list[Any] | None:
    """Decode CF's times in their own calendar. A unit such as months may name no dates."""
    from xarray.coding.times import decode_cf_datetime

    if not len(offsets):
        return []
    calendar = attributes.get("calendar", "standard").strip().lower()
    calendar = f"{calendar}_day" if calendar.isdigit() else calendar
    exact = offsets.astype(np.float64) if offsets.dtype.kind == "f" else offsets
    try:
        with ignoring(Warning):  # xarray tells of a year such as 1, and of using cftime
            decoded = decode_cf_datetime(exact, attributes["units"], calendar)
    except (ValueError, OverflowError):
        return None
    times = (decoded.astype("M8[us]") if decoded.dtype.kind == "M" else decoded).tolist()
    # An hour is no exact fraction of a day.
    if offsets.dtype.kind == "f" and not re.match(r"\s*(\w*sec|[mun]?s\b)", attributes["units"]):
        rounded = [(time + timedelta(seconds=0.5)).replace(microsecond=0) for time in times]
        return rounded if len(set(rounded)) == len(times) else times
    return times


def _in_one_form(times: list[Any]) -> list[str]:
    """Write times as ISO 8601 does, less the zeros in which they all end."""
    texts = [time.isoformat(timespec="microseconds") for time in times]
    for zeros in ("000", ".000", ":00", "T00:00"):
        if not all(text.endswith(zeros) for text in texts):
            break
        texts = [text.removesuffix(zeros) for text in texts]
    return texts


def _interpreted(name: str, distinct: np.ndarray) -> np.ndarray:
    """As numbers or as dates, if every one is."""
    if distinct.dtype.kind == "M" or not len(distinct):
        return distinct
    texts = [label if distinct.dtype.kind == "U" else f"{label:.15g}" for label in distinct]
    if texts[0].isdigit() and (dates := _as_dates(name, texts)) is not None:
        return dates
    if distinct.dtype.kind != "U":
        return distinct
    # Leading zeros make a number a name, and so do plots such as 1.1 and 1.10.
    is_named = any(re.match(r"0\d\d|.*([_a-df-z]|e\d)", text, re.I) for text in texts)
    numbers = None if is_named else _parsed(texts, lambda text: float(text.replace(",", ".")))
    if numbers is not None and len(set(numbers)) < len({re.sub(r"[.,]0+$", "", t) for t in texts}):
        return distinct
    if all(_is_season(text) for text in texts) and "month" not in words_of(name):
        return distinct
    if numbers is not None or any(text.isdigit() for text in texts):
        return distinct if numbers is None else numbers
    dates = _as_dates(name, texts)
    return distinct if dates is None else dates


def _is_season(text: str) -> bool:
    match = re.fullmatch(r"\d\d(\d\d)-(\d\d)", text)
    return bool(match and int(match[2]) == int(match[1]) + 1)


def forms_of_dates(name: str, texts: list[str]) -> list[str]:
    """List the forms in which all these texts are dates. There are two if the order is in doubt."""
    if any(text.isdigit() for text in texts):
        # Digits alone, as in 20200601, are a date only under a name that says so.
        form, pattern = _DIGITS_ALONE.get(len(texts[0])), rf"(1[89]|2[01])\d{{{len(texts[0]) - 2}}}"
        is_compact = form and names_time(name) and all(re.fullmatch(pattern, t) for t in texts)
        return [form] if form and is_compact and dates_in(texts, form) is not None else []
    plain = next(([form] for form in (_ISO, *_PLAIN) if dates_in(texts, form) is not None), [])
    return plain or [form for form in _DOUBTFUL if dates_in(texts, form) is not None]


def dates_in(texts: list[str], form: str) -> Any:
    """Read the texts as NumPy's times, or return None if one is not in this form."""
    return _parsed(texts, datetime.fromisoformat if form == _ISO else partial(_by_form, form))


def _as_dates(name: str, texts: list[str]) -> np.ndarray | None:
    if len(forms := forms_of_dates(name, texts)) > 1:
        warn_of_accuracy(AmbiguousDates(column=name, example=texts[0]))
    return dates_in(texts, forms[0]) if len(forms) == 1 else None


def _by_form(form: str, text: str) -> datetime:
    time = _TIMES_OF_DAY[min(text.count(":"), 2)]
    if text.upper().endswith(("AM", "PM")):
        time = time.replace("%H", "%I") + " %p"
    return datetime.strptime(text, form + time)


def _parsed(texts: list[str], reader: Callable[[str], Any]) -> np.ndarray | None:
    try:
        found = [reader(text) for text in texts]
        if not isinstance(found[0], datetime):
            return np.array(found)
        in_utc = [t.astimezone(UTC).replace(tzinfo=None) if t.tzinfo else t for t in found]
    except (ValueError, OverflowError):
        return None
    return np.array(in_utc, "datetime64[us]")


def _as_offsets(times: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    exact = (name for name, step in _STEPS.items() if (times.astype(f"M8[{step}]") == times).all())
    unit = next(exact, "microseconds")
    attributes = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
    return times.astype(f"M8[{_STEPS[unit]}]").astype(np.int64), attributes
