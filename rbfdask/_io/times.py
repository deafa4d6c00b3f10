"""Columns of time stamps, read as a coordinate."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.remarks import recording
from rbfdask._base.times import as_seconds
from rbfdask._io.columns.labels import cf_times, dates_in, forms_of_dates
from rbfdask._io.columns.names import names_time
from rbfdask._io.table import Table

# So many distinct cells show whether a column holds times.
_FIRST_CELLS = 16
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


class Clock(NamedTuple):
    """How a column's cells become seconds since 1970."""

    name: str
    # How its text is written.
    form: str | None = None
    # If it holds numbers instead: the seconds at zero, and in each unit.
    epoch: float = 0.0
    unit: float = 0.0

    @property
    def is_counted(self) -> bool:
        return bool(self.unit)

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        if cells.dtype.kind == "M":
            return as_seconds(cells)
        if self.form is None:
            return self.epoch + self.unit * cells.astype(np.float64)
        distinct, places = np.unique(_as_text(cells), return_inverse=True)
        seconds, texts = np.full(len(distinct), np.nan), distinct[distinct != ""].tolist()
        if texts and (dates := dates_in(texts, self.form)) is None:
            bad = next(text for text in texts if dates_in([text], self.form) is None)
            raise InputError(
                f"{self.name} has {bad[:40]!r}, which is no time like the others. Mend it."
            )
        if texts:
            seconds[distinct != ""] = as_seconds(dates)
        return seconds[places]


def with_time_last(
    table: Table, positions: list[int], keeps_numbers: bool
) -> tuple[list[int], Clock | None]:
    """Find any coordinate that holds times, and make it the last."""
    for position in positions:
        if keeps_numbers and table.numeric[position]:
            continue
        if clock := _clock_of(table, position):
            return [*(other for other in positions if other != position), position], clock
    return positions, None


def with_seconds(points: Any) -> tuple[Any, bool]:
    """Convert the times in a data frame's last column or in an array, and say if there were any."""
    if not hasattr(points, "columns"):
        if getattr(getattr(points, "dtype", None), "kind", None) != "M":
            return points, False
        return _seconds_of(points), True
    is_time = [kind.kind == "M" for kind in points.dtypes]
    if any(is_time[:-1]):
        raise InputError("Time must be the last of the coordinates. Reorder the columns.")
    if not any(is_time):
        return points, False
    points = points.copy()
    points[points.columns[-1]] = _seconds_of(points[points.columns[-1]])
    return points, True


def _seconds_of(times: Any) -> Any:
    if not hasattr(times, "dt"):
        return as_seconds(times.tz_convert(None) if getattr(times, "tz", None) else times)
    times = times.dt.tz_convert(None) if getattr(times.dtype, "tz", None) else times
    return (times - np.datetime64(0, "s")).dt.total_seconds()


def _clock_of(table: Table, position: int) -> Clock | None:
    name, attributes = table.label(position), table.attributes.get(position, {})
    if " since " in attributes.get("units", ""):
        return _counted(name, attributes)
    if table.numeric[position] and not names_time(name):
        return None
    forms: list[str] | None = None
    for part in table.split([position]):
        with recording():
            cells = part.labels(position)
        if cells.dtype.kind == "M":
            return Clock(name)
        if not (texts := [text for text in np.unique(_as_text(cells)).tolist() if text]):
            continue
        forms = forms or forms_of_dates(
            name, _as_text(cells)[_as_text(cells) != ""][:_FIRST_CELLS].tolist()
        )
        if table.numeric[position]:  # Digits are dates only if all of them are.
            forms = forms_of_dates(name, texts)
        if len(forms) > 1:  # A later day of the month may show which comes first.
            forms = [form for form in forms if dates_in(texts, form) is not None] or forms[:1]
        if len(forms) < 2:
            break
    if forms and len(forms) > 1:
        raise InputError(
            f"In {name}, a date such as {texts[0]} may have its day or its month first. Write the "
            "dates as 2024-05-01."
        )
    return Clock(name, forms[0]) if forms else None


def _counted(name: str, attributes: Mapping[str, str]) -> Clock | None:
    """A model's calendar, such as one of 360 days, names no real times, and stays as numbers."""
    if attributes.get("calendar", "standard").strip().lower() not in _REAL_CALENDARS:
        return None
    if not (times := cf_times(np.array([0, 1000]), attributes)):
        return None
    from cftime import date2num

    epoch, later = date2num(
        times, "seconds since 1970-01-01", attributes.get("calendar", "standard")
    )
    return Clock(name, None, float(epoch), float(later - epoch) / 1000)


def _as_text(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind not in "fiu":
        return cells.astype(str)
    return np.where(np.isfinite(cells), np.char.mod("%.15g", cells), "")
