"""The types of options. Pydantic holds Python's arguments, flags and the keys of jobs to them.

A flag arrives as text, which each type reads. Nothing here imports pydantic, so that ``--help``
stays quick.
"""

import os
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from rbfdask._base.units import WITH_UNIT, check_length

# The context of a validation whose values come from Python, and so may be objects.
IN_PYTHON = "python"

Schema = dict[str, Any]


@dataclass(frozen=True)
class Form:
    """How ``--help`` shows a value, and whether it is a path, which the service must confine."""

    metavar: str
    path: Literal["read", "written"] | None = None


class Within:
    """Limits by pydantic's names, such as ``gt``."""

    def __init__(self, **limits: Any) -> None:
        self._limits = limits

    def __get_pydantic_core_schema__(self, source: Any, handler: Callable[[Any], Schema]) -> Schema:
        return handler(source) | self._limits


@dataclass(frozen=True)
class Step:
    """A function that reads a value before its type is checked, or tidies it after."""

    when: Literal["before", "after"]
    function: Callable[..., Any]
    # With "with", the function also takes pydantic's ``ValidationInfo``.
    info: Literal["no", "with"] = "no"

    def __get_pydantic_core_schema__(self, source: Any, handler: Callable[[Any], Schema]) -> Any:
        from pydantic_core import core_schema

        make = getattr(core_schema, f"{self.info}_info_{self.when}_validator_function")
        return make(self.function, handler(source))


@dataclass(frozen=True)
class OrObject:
    """A type for text and numbers. Python may give an object instead, which its user checks."""

    plain: Any

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        def check(given: Any, as_plain: Callable[[Any], Any], info: Any) -> Any:
            given = _as_text(given)
            is_object = info.context == IN_PYTHON and not isinstance(given, str | int | float)
            return given if is_object else as_plain(given)

        schema = handler.generate_schema(self.plain)
        return core_schema.with_info_wrap_validator_function(check, schema)


def _as_text(given: Any) -> Any:
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def as_plain(given: Any) -> Any:
    """Turn NumPy's arrays and numbers, and tuples, into lists and Python's numbers."""
    given = given.tolist() if hasattr(given, "tolist") else given
    return list(map(as_plain, given)) if isinstance(given, list | tuple | range) else given


def as_list(given: Any) -> Any:
    """Also read text with commas between its entries."""
    is_text = isinstance(given, str) and given != "auto"
    return [part.strip() for part in given.split(",")] if is_text else as_plain(given)


def _as_switch(given: Any, info: Any) -> Any:
    """Python takes any text for true, even "no", so only a document may spell a switch."""
    if as_plain(given) in (None, False, True):
        return bool(given)
    if isinstance(given, str) and info.context != IN_PYTHON:
        return given
    raise ValueError(f"must be True or False, not {reprlib.repr(given)}")


def _as_length(given: Any) -> Any:
    try:
        return float(given)
    except (TypeError, ValueError):
        return check_length("A length", given) if isinstance(given, str) else given


Auto = Literal["auto"]
LISTED = Step("before", as_list)

Switch = Annotated[bool, Step("before", _as_switch, "with")]
Text = Annotated[str, Within(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
Number = Annotated[float, Form("NUMBER")]
Positive = Annotated[Number, Within(gt=0)]
NotNegative = Annotated[Number, Within(ge=0)]
Whole = Annotated[int, Form("N")]
Length = Annotated[
    Positive | Annotated[str, Within(max_length=40, pattern=WITH_UNIT)],
    Step("before", _as_length),
    Form("LENGTH"),
]
NumbersOrRows = Annotated[list[float] | list[list[float]], LISTED]
ReadPath = Annotated[Text, Step("before", _as_text), Form("FILE", "read")]
WrittenPath = Annotated[Text, Step("before", _as_text), Form("FILE", "written")]
# In Python, the data themselves may take the file's place.
FileOrData = Annotated[Any, OrObject(Text), Form("FILE", "read")]


def _open_ends(given: Any) -> Any:
    ends = as_list(given)
    is_open = {"", "inf", "+inf", "-inf"}.__contains__
    return (
        [None if is_open(str(e).lower()) else e for e in ends] if isinstance(ends, list) else ends
    )


def _ascending(ends: list[float | None]) -> list[float | None]:
    low, high = ends
    if low is not None and high is not None and not low < high:
        raise ValueError(f"must be a low and a higher end, either of which may be open, not {ends}")
    return ends


# A low and a high end. One that is open is None.
Span = Annotated[
    list[float | None],
    Within(min_length=2, max_length=2),
    Step("before", _open_ends),
    Step("after", _ascending),
    Form("LOW,HIGH"),
]
