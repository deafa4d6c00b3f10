"""Checks of single arguments, with messages that name the argument."""

import difflib
import math
import reprlib
from collections.abc import Collection
from contextlib import suppress
from numbers import Real

from rbfdask._base.errors import InputError


def finite_number(name: str, value: object) -> float:
    with suppress(OverflowError):
        if not isinstance(value, bool) and isinstance(value, Real) and math.isfinite(value):
            return float(value)
    raise InputError(f"{_marked(name)} must be a finite number, not {reprlib.repr(value)}.")


def positive_number(name: str, value: object) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{_marked(name)} must be greater than zero, not {value!r}.")
    return number


def whole_number(name: str, value: object, least: int) -> int:
    number = finite_number(name, value)
    if not number.is_integer() or number < least:
        raise InputError(f"{_marked(name)} must be a whole number, {least} or more, not {value!r}.")
    return int(number)


def check_level(level: object) -> float:
    if not 0 < (share := finite_number("level", level)) < 1:
        raise InputError(f"``level`` must be between 0 and 1, such as 0.95, not {level!r}.")
    return share


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(choices)
    raise InputError(f"{_marked(name)} must be one of {listed}, not {value!r}.{hint}")


def true_or_false(name: str, value: object) -> bool:
    """Python takes any text for true, even "no". None and the numbers 0 and 1 may pass."""
    with suppress(TypeError, ValueError):  # an array has no one answer
        if value in (None, False, True):
            return bool(value)
    raise InputError(f"{_marked(name)} must be True or False, not {reprlib.repr(value)}.")


def _marked(name: str) -> str:
    return f"``{name}``" if name.isidentifier() and name.islower() else name
