"""Round steps between a grid's nodes, in space and in time."""

import math

from rbfdask._base.times import DAY

_ROUND_STEPS = ("5", "2.5", "2", "1")
_HOUR = 3600.0
_ROUND_SECONDS = (
    *(unit * count for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(_HOUR * count for count in (1, 2, 3, 6, 12, 24)),
)
# A time axis has at least so many steps or, of the data's own days or hours, up to so many.
_SLICES, _MOST_SLICES = 12, 400


def round_down(step: float) -> float:
    step *= 1 + 1e-9  # a round number that arithmetic left a little short
    candidates = (float(f"{digits}e{math.floor(math.log10(step))}") for digits in _ROUND_STEPS)
    return next((candidate for candidate in candidates if candidate <= step), step)


def is_set_time(seconds: float) -> bool:
    """Readings at set times are at whole quarters of an hour in every time zone."""
    return seconds % (_HOUR / 4) == 0


def time_step(first: float, last: float) -> float:
    """Take whole days or hours if the data seem to, and else a round step."""
    length = last - first
    spans_change_of_clocks = length % DAY in (_HOUR, DAY - _HOUR) and length > 7 * DAY
    for step in (DAY, _HOUR):
        is_whole = length % step == 0 or spans_change_of_clocks
        if is_whole and is_set_time(first) and 2 <= length / step <= _MOST_SLICES:
            return step
    step = length / _SLICES
    if step < 1:
        return round_down(step or 1.0)
    if step >= 2 * DAY:
        return DAY * math.floor(round_down(step / DAY))
    return float(max(own for own in _ROUND_SECONDS if own <= step))


def from_first_reading(first: float, last: float, step: float) -> tuple[float, float]:
    """Return the ends of a time axis. Summer time may have moved the last reading by an hour."""
    whole = first + round((last - first) / step) * step
    is_moved = step >= DAY and abs(whole - last) <= _HOUR < last - first
    return first, whole if is_moved else last
