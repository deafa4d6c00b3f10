"""The labels that part a table's rows into groups: numbers, dates or names."""

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._io.column_names import words_of

_TIMES_OF_DAY = ("", " %H:%M", " %H:%M:%S")
_PLAIN = ("%Y-%m", "%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y")
# Either order of the day and the month is usual in these.
_DOUBTFUL = ("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y")
_DIGITS_ALONE = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
_DATE_WORDS = {"date", "day", "time", "datetime", "month", "datum", "fecha", "yyyymmdd"}
_STEPS = {"days": "D", "seconds": "s", "microseconds": "us"}


class Labels(NamedTuple):
    """The distinct labels in order, as a coordinate that follows the CF conventions."""

    name: str
    nodes: np.ndarray
    attributes: dict[str, str]

    def describe(self, number: int) -> str:
        return describe_label(self.nodes[number], self.attributes)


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

    def written(cell: Any) -> str:
        if cell.dtype.kind == "M":
            return str(np.datetime_as_string(cell, "auto"))
        if "since" not in attributes.get("units", ""):
            return f"{cell:.15g}"
        if "since" in (text := describe_label(cell, attributes)):
            raise InputError(
                f"Times in {attributes['units']} cannot be joined with the other files', as their "
                "calendar is not the usual one. Give all the files the same units of time."
            )
        return text

    return np.array(["" if np.isnan(cell) else written(cell) for cell in cells], dtype=str)


def describe_label(label: Any, attributes: Mapping[str, str]) -> str:
    if "since" in (units := attributes.get("units", "")):
        from xarray.coding.times import decode_cf_datetime

        try:
            [time] = decode_cf_datetime(np.array([label]), units, attributes.get("calendar"), False)
            return str(np.datetime_as_string(time, "auto"))
        except (ValueError, OverflowError):  # such as a model's year of 360 days
            return f"{label:g} {units}"
    return f"{label:.8g}" if isinstance(label, float | np.floating) else str(label)


def _interpreted(name: str, distinct: np.ndarray) -> np.ndarray:
    """As numbers or as dates, if every one is."""
    if distinct.dtype.kind == "M" or not len(distinct):
        return distinct
    texts = [label if distinct.dtype.kind == "U" else f"{label:.15g}" for label in distinct]
    if (dates := _compact_dates(name, texts)) is not None:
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
    dates = _written_dates(name, texts)
    return distinct if dates is None else dates


def _is_season(text: str) -> bool:
    match = re.fullmatch(r"\d\d(\d\d)-(\d\d)", text)
    return bool(match and int(match[2]) == int(match[1]) + 1)


def _compact_dates(name: str, texts: list[str]) -> np.ndarray | None:
    """Digits alone, as in 20200601, are a date only under a name that says so."""
    form = _DIGITS_ALONE.get(length := len(texts[0]))
    if not form or _DATE_WORDS.isdisjoint(words_of(name)):
        return None
    is_compact = all(len(t) == length and re.fullmatch(r"(1[89]|2[01])\d+", t) for t in texts)
    return _parsed(texts, partial(_by_form, form)) if is_compact else None


def _written_dates(name: str, texts: list[str]) -> np.ndarray | None:
    readers: list[Callable[[str], datetime]] = [datetime.fromisoformat]
    for reader in readers + [partial(_by_form, form) for form in _PLAIN]:
        if (dates := _parsed(texts, reader)) is not None:
            return dates
    found = [d for form in _DOUBTFUL if (d := _parsed(texts, partial(_by_form, form))) is not None]
    if len(found) > 1:
        warn_of_accuracy(
            f"The dates in {name}, such as {texts[0]}, could have the day or the month first, so "
            "they are kept as text. For a time axis, write them as YYYY-MM-DD."
        )
    return found[0] if len(found) == 1 else None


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
