"""Names for the axes and the variables of an output."""

import re
from collections.abc import Iterable

_NOT_IN_A_FOLDER_NAME = re.compile(r'[/\\:*?"<>|\x00-\x1f]|^[.\s]|[.\s]$')
_LONGEST_NAME = 60


def axis_names(dimension: int, has_time: bool = False) -> list[str]:
    if has_time:
        return [*axis_names(dimension - 1), "time"]
    return list("xyz"[:dimension]) if dimension <= 3 else [f"x{i + 1}" for i in range(dimension)]


def default_value_names(count: int) -> tuple[str, ...]:
    return ("values",) if count == 1 else tuple(f"values_{i + 1}" for i in range(count))


def variable_names(names: Iterable[str], taken: Iterable[str] = ()) -> tuple[str, ...]:
    """The names, changed only where they could not be a folder's or are ``taken``."""
    used, variables = {name.casefold() for name in taken}, []
    for name in names:
        safe = _NOT_IN_A_FOLDER_NAME.sub("_", name[:_LONGEST_NAME])
        while safe.casefold() in used:
            safe += "_values"
        used.add(safe.casefold())
        variables.append(safe)
    return tuple(variables)
