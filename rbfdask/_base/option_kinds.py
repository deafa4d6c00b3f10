"""The kinds of value that options take, each as Python, a flag and a job file give it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal

from rbfdask._base.checks import one_of, positive_number, true_or_false, whole_number
from rbfdask._base.errors import InputError
from rbfdask._base.units import WITH_UNIT, check_length, parse_length


def _as_given(name: str, value: Any) -> Any:
    return value


@dataclass(frozen=True, kw_only=True)
class Kind:
    # The type that pydantic holds a job's key to.
    in_jobs: Any
    # Takes the option's name and a value from Python. Returns it tidied, or raises InputError.
    check: Callable[[str, Any], Any] = _as_given
    # Reads a flag's text, or raises ValueError; ``expected`` then tells the user what to write.
    parse: Callable[[str], Any] = str
    expected: str = "text"
    # Whether a job's key is put through ``parse`` too, and so may be written like the flag.
    parses_keys: bool = False
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    # The service confines the paths that jobs read and write.
    path: Literal["read", "written"] | None = None


class Within:
    """Limits for ``Annotated`` by pydantic's names, such as ``gt``, without importing pydantic."""

    def __init__(self, **limits: Any) -> None:
        self._limits = limits

    def __get_pydantic_core_schema__(self, source: Any, handler: Callable[[Any], Any]) -> Any:
        return handler(source) | self._limits


Text = Annotated[str, Within(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
Positive = Annotated[float, Within(gt=0)]


_PLURALS: dict[Any, str] = {int: "whole numbers", parse_length: "lengths, such as 25 or 20km,"}


def choice(*choices: str) -> Kind:
    return Kind(in_jobs=Literal[choices], check=partial(one_of, choices=choices), choices=choices)


def several_of(*choices: str) -> Kind:
    def parse(text: str) -> list[str]:
        return [name.strip() for name in text.split(",") if name.strip()]

    def check(name: str, given: Any) -> tuple[str, ...]:
        if not isinstance(given, Sequence):
            raise InputError(
                f"``{name}`` must be a list of names, such as [{choices[0]!r}], not {given!r}."
            )
        listed = map(str.strip, given.split(",")) if isinstance(given, str) else given
        return tuple(dict.fromkeys(one_of(f"Each of ``{name}``", each, choices) for each in listed))

    in_jobs = Annotated[list[Literal[choices]], Within(max_length=20)]  # type: ignore[valid-type]
    return Kind(in_jobs=in_jobs, check=check, parse=parse, metavar="NAME[,...]")


def number(above: float = 0, below: float = math.inf, metavar: str = "NUMBER") -> Kind:
    """A positive number, strictly between these."""

    def check(name: str, given: Any) -> float:
        if not above < (value := positive_number(name, given)) < below:
            limit = f"above {above:g}" if value <= above else f"below {below:g}"
            raise InputError(f"``{name}`` must be {limit}, not {value:g}.")
        return value

    limits = Within(gt=above, lt=below) if below < math.inf else Within(gt=above)
    in_jobs = Annotated[float, limits]
    return Kind(in_jobs=in_jobs, check=check, parse=float, expected="a number", metavar=metavar)


def whole(least: int, most_in_jobs: int | None = None) -> Kind:
    limits = Within(ge=least) if most_in_jobs is None else Within(ge=least, le=most_in_jobs)
    return Kind(
        in_jobs=Annotated[int, limits],
        check=partial(whole_number, least=least),
        parse=int,
        expected="a whole number",
        metavar="N",
    )


def number_or_auto(in_jobs: Any, metavar: str) -> Kind:
    return or_auto(Kind(in_jobs=in_jobs, parse=float, expected="a number", metavar=metavar))


def or_auto(kind: Kind) -> Kind:
    return replace(
        kind,
        in_jobs=kind.in_jobs | Literal["auto"],
        parse=lambda text: text if text == "auto" else kind.parse(text),
        expected=f"{kind.expected}, or auto",
    )


def numbers(in_jobs: Any, each: Callable[[str], Any] = float, **details: Any) -> Kind:
    """A flag gives them with commas between. ``details`` are the other fields of ``Kind``."""
    return Kind(
        in_jobs=in_jobs,
        parse=lambda text: [each(part) for part in text.split(",")],
        expected=f"{_PLURALS.get(each, 'numbers')} with commas between them",
        **details,
    )


SWITCH = Kind(in_jobs=bool, check=true_or_false)
TEXT = Kind(in_jobs=Text, metavar="NAME")
READ_PATH = replace(TEXT, metavar="FILE", path="read")
WRITTEN_PATH = replace(TEXT, metavar="FILE", path="written")
LENGTH = Kind(
    in_jobs=Positive | Annotated[str, Within(max_length=40, pattern=WITH_UNIT)],
    check=check_length,
    parse=parse_length,
    expected="a number, alone or with a unit as in 20km",
    metavar="LENGTH",
)
NUMBERS_OR_ROWS = numbers(list[float] | list[list[float]])
