"""Options in messages, spelled as their reader would write them.

A message marks an option with double backquotes: ``tol`` by its name alone, ``crs=`` as something
to give, or ``overwrite=True`` with a value as Python writes it.
"""

import re
from collections.abc import Callable, Mapping

_MARK = re.compile(r"``([\w.]+)(?:=([^`]*))?``")
# Python has a client where the commands start their own workers.
_FLAG_NAMES = {"client": "workers"}


def as_arguments(message: str) -> str:
    return _MARK.sub(lambda mark: mark[0].strip("`"), message)


def as_keys(message: str) -> str:
    """For those who write job files."""
    return _respelled(message, _key)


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


def _key(name: str, value: str | None) -> str:
    if not value:
        return name if value is None else f"the key {name}"
    for python, yaml in {"True": "true", "False": "false", "None": "null", "'": ""}.items():
        value = value.replace(python, yaml)
    return f"{name}: {value.replace('(', '[').replace(')', ']')}"


def _respelled(message: str, spell: Callable[[str, str | None], str]) -> str:
    return _MARK.sub(lambda mark: spell(mark[1], mark[2]), message)
