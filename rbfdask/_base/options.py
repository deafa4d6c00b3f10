"""How an option is declared: once, as a field of a dataclass.

The flags, the keys of job files and the digest of a run are all derived from such fields. Modules
that declare options import nothing heavy, so that ``--help`` stays quick.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from rbfdask._base.option_kinds import Kind

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    default: Any
    kind: Kind
    help: str
    metavar: str | None = None
    # What a default of None stands for.
    otherwise: str | None = None
    # False only if it cannot change the stored model or grid, as where a picture goes.
    in_digest: bool = True

    def checked(self, name: str, value: Any) -> Any:
        return None if value is None and self.default is None else self.kind.check(name, value)


def option(default: Any, kind: Kind, help: str, **details: Any) -> Any:
    """Declare a dataclass field as an option. ``details`` are the other fields of ``Option``."""
    return field(default=default, metadata={"option": Option(default, kind, help, **details)})


def options_of(group: Any, *only: str) -> dict[str, Option]:
    """The options that a dataclass declares or inherits, by name."""
    declared = {each.name: each.metadata.get("option") for each in fields(group)}
    return {name: each for name, each in declared.items() if each and (not only or name in only)}


def pick(group: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the ``values`` that are options of the group."""
    return {name: values[name] for name in options_of(group) if name in values}


def checked_options(group: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options given, and add the defaults of the rest."""
    declared = options_of(group)
    if unknown := [name for name in given if name not in declared]:
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    return {
        name: each.checked(name, given[name]) if name in given else each.default
        for name, each in declared.items()
    }


def digest_entries(values: Any, but: Collection[str]) -> list[Any]:
    """List the dataclass's fields that differ from their defaults, as [name, value] by name.

    Stored runs are known by their digests. So a new field counts as soon as it is used, and leaves
    the digest as it was until then. The caller accounts for the fields in ``but``.
    """
    declared = options_of(values)
    return [
        [each.name, getattr(values, each.name)]
        for each in sorted(fields(values), key=lambda each: each.name)
        if each.name not in but
        and (each.name not in declared or declared[each.name].in_digest)
        and getattr(values, each.name) != each.default
    ]


def taking_options_of(group: type) -> Callable[[Function], Function]:
    """Spell out a function's ``**options`` in its signature, for help and for completion."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=each.default)
            for name, each in options_of(group).items()
            if name not in signature.parameters
        ]
        function.__dict__["__signature__"] = signature.replace(parameters=[*own, *added])
        return function

    return decorate
