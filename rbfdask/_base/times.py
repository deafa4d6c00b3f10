"""Time as a coordinate, which is in seconds since 1970. ``--help`` reads this without NumPy."""

import re
from datetime import UTC, date, datetime, timedelta
from typing import Any

from rbfdask._base.errors import InputError

TIME_ATTRIBUTES = {
    "units": "seconds since 1970-01-01",
    "calendar": "proleptic_gregorian",
    "standard_name": "time",
    "axis": "T",
}
DAY = 86_400.0

_SECONDS = {"s|secs?|seconds?": 1.0, "min|minutes?": 60.0, "h|hrs?|hours?": 3600.0, "d|days?": DAY}
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")


def as_seconds(times: Any) -> Any:
    """Convert an array of NumPy's times. One that is missing becomes NaN."""
    import numpy as np

    return (times.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def as_times(seconds: Any) -> Any:
    import numpy as np

    with np.errstate(invalid="ignore"):
        return np.rint(seconds * 1e6).astype("m8[us]") + np.datetime64(0, "us")


def in_seconds(given: Any) -> Any:
    """Convert the times and durations among some nested numbers, and leave all else as it is."""
    import numpy as np

    if isinstance(given, np.ndarray) and given.dtype.kind not in "MmO":
        return given
    if isinstance(given, list | tuple | np.ndarray) and np.iterable(given):
        return [in_seconds(entry) for entry in given]
    if isinstance(given, str) and _ISO_DATE.match(given):
        try:
            given = datetime.fromisoformat(given.strip())
        except ValueError:
            raise InputError(f"{given[:40]!r} is no time. Write one as 2024-05-01T06:00.") from None
    if isinstance(given, datetime) and given.tzinfo:
        given = given.astimezone(UTC).replace(tzinfo=None)
    if isinstance(given, date | np.datetime64):
        return float(as_seconds(np.array(np.datetime64(given))))
    if isinstance(given, timedelta | np.timedelta64):
        return float(np.timedelta64(given) / np.timedelta64(1, "s"))
    return given


def seconds_in(unit: str) -> float | None:
    """Return a unit of time in seconds, or None if it is no such unit."""
    return next((size for names, size in _SECONDS.items() if re.fullmatch(names, unit)), None)
