"""Options in messages, spelled as their reader would write them.

A message marks an option with double backquotes: ``tol`` by its name alone, ``crs=`` as something
to give, or ``overwrite=True`` with a value as Python writes it.
"""

import re
from collections.abc import Callable, Mapping, Sequence

_MARK = re.compile(r"``([\w.]+)(?:=([^`]*))?``")
# Python has a client where the commands start their own workers.
_FLAG_NAMES = {"client": "workers"}


def as_arguments(message: str) -> str:
    return _MARK.sub(lambda mark: mark[0].strip("`"), message)


def as_keys(message: str) -> str:
    """For those who write job files."""
    return _respelled(message, _key)


def options_in(message: str) -> list[str]:
    """List the options that a message names."""
    return list(dict.fromkeys(name.rpartition(".")[2] for name, _ in _MARK.findall(message)))


def as_flags(message: str, flags: Mapping[str, str]) -> str:
    """``flags`` are the command's, by option. Any other option is spelled as a job's key."""

    def spell(name: str, value: str | None) -> str:
        option = name.rpartition(".")[2]
        if not (flag := flags.get(_FLAG_NAMES.get(option, option))):
            return _key(name, value)
        if value == "False":
            return flag.replace("--", "--no-")
        if not value or value == "True":
            return flag
        return f"{flag} {re.sub(r'[ ()]', '', value).replace('None', 'inf')}".replace("'", "")

    return _respelled(message, spell)


def listed(names: Sequence[str], most: int = 8) -> str:
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more:,} more" if more > 0 else "")


def in_other_units(length: float) -> str:
    return (
        f"Lengths here are in degrees unless they have a unit, as in {length:g}m or {length:g}km."
    )


def _key(name: str, value: str | None) -> str:
    if not value:
        return name if value is None else f"the key {name}"
    for python, yaml in {"True": "true", "False": "false", "None": "null", "'": ""}.items():
        value = value.replace(python, yaml)
    return f"{name}: {value.replace('(', '[').replace(')', ']')}"


def _respelled(message: str, spell: Callable[[str, str | None], str]) -> str:
    return _MARK.sub(lambda mark: spell(mark[1], mark[2]), message)
