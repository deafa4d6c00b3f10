"""How an option is declared: once, as a typed field of a dataclass.

Its check, its flag, its key in jobs and its part in a run's identity all follow from that field.
Modules that declare options import nothing heavy, so that ``--help`` stays quick.
"""

import difflib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cache
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    TypeVar,
    cast,
    get_args,
    get_origin,
)

from rbfdask._base.errors import InputError
from rbfdask._base.option_kinds import IN_PYTHON, Form

Function = TypeVar("Function", bound=Callable[..., Any])
Group = TypeVar("Group", bound="Options")


class UnknownOptionError(InputError, TypeError):
    """A keyword that is no option, for which Python's callers expect a ``TypeError``."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """A group of options. ``checked`` makes one from what a user gave."""

    __pydantic_config__: ClassVar[dict[str, Any]] = {"extra": "forbid", "allow_inf_nan": False}

    def check(self) -> None:
        """Refuse options that do not go together. An override calls its bases' too."""

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        def known(given: Any) -> Any:
            is_switch = {each.name: bool in _types_in(each.type) for each in fields(cls)}
            return with_known_keys(given, is_switch)

        def together(options: Options) -> Options:
            options.check()
            return options

        schema = core_schema.no_info_before_validator_function(known, handler(source))
        return core_schema.no_info_after_validator_function(together, schema)


class Option(NamedTuple):
    default: Any
    help: str
    # What a default of None stands for.
    otherwise: str | None
    # False only if it cannot change a model or a grid that is written, as where a picture goes.
    in_identity: bool
    metavar: str | None
    path: Literal["read", "written"] | None
    is_switch: bool
    choices: tuple[str, ...]


def option(
    default: Any,
    help: str,
    *,
    otherwise: str | None = None,
    metavar: str | None = None,
    in_identity: bool = True,
) -> Any:
    """Declare a dataclass field as an option."""
    description = f"{help} Default: {otherwise}." if otherwise else help
    details = help, otherwise, in_identity, metavar
    return field(default=default, metadata={"description": description, "option": details})


def options_of(group: Any, *only: str) -> dict[str, Option]:
    """List by name the options that a group declares or inherits, less its nested groups'."""
    declared = _declared_by(group if isinstance(group, type) else type(group))
    return {name: own for name, own in declared.items() if not only or name in only}


@cache
def _declared_by(group: Any) -> dict[str, Option]:
    found = {}
    for each in fields(group):
        if "option" in each.metadata:
            help, otherwise, in_identity, metavar = each.metadata["option"]
            types, form = list(_types_in(each.type)), _form_of(each.type)
            is_choice = all(isinstance(t, str | None) or t is type(None) for t in types)
            choices = tuple(t for t in types if isinstance(t, str)) if is_choice else ()
            shown = metavar or form.metavar or None
            found[each.name] = Option(
                each.default, help, otherwise, in_identity, shown, form.path, bool in types, choices
            )
    return found


def _types_in(annotation: Any) -> Iterator[Any]:
    """Yield the alternatives of a type, with each literal value as one."""
    if get_origin(annotation) is Annotated:
        yield from _types_in(get_args(annotation)[0])
    elif get_origin(annotation) in (None, list, tuple, dict):
        yield annotation
    else:
        for each in get_args(annotation):
            yield from _types_in(each)


def _form_of(annotation: Any) -> Form:
    if isinstance(annotation, Form):
        return annotation
    forms = map(_form_of, reversed(get_args(annotation)))
    return next((form for form in forms if form.metavar), Form(""))


def pick(group: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the ``values`` that are options of the group."""
    return {name: values[name] for name in options_of(group) if name in values}


def nested_groups(group: Any) -> dict[str, Any]:
    return {each.name: each.type for each in fields(group) if is_dataclass(each.type)}


def nested(group: type, flat: Mapping[str, Any]) -> dict[str, Any]:
    """Put the options of each nested group under its key, as a job's document has them."""
    inner = {key: pick(own, flat) for key, own in nested_groups(group).items()}
    taken = {name for own in inner.values() for name in own}
    return {name: value for name, value in flat.items() if name not in taken} | inner


def given_in(options: Options) -> dict[str, Any]:
    """Return the options that are not at their defaults, with those of nested groups."""
    given = {
        name: value
        for name, declared in options_of(options).items()
        if not _is_default(value := getattr(options, name), declared.default)
    }
    for key in nested_groups(options):
        given |= given_in(getattr(options, key))
    return given


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str | float | tuple) and value == default)


def checked(group: type[Group], given: Mapping[str, Any]) -> Group:
    """Check the options that were given as keywords or as flags."""
    from rbfdask._base.documents import validated

    known = [name for own in (group, *nested_groups(group).values()) for name in options_of(own)]
    if unknown := [name for name in given if name not in known]:
        [nearest] = difflib.get_close_matches(unknown[0], known, 1, 0.0)
        raise UnknownOptionError(
            f"got an unexpected keyword argument {unknown[0]!r}. Did you mean {nearest!r}?"
        )
    return validated(_adapter(cast(Any, group)), nested(group, given), IN_PYTHON)


@cache
def _adapter(group: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(group)


def with_known_keys(given: Any, is_switch: Mapping[str, bool]) -> Any:
    """Refuse a document's unknown keys, and true or false for a key that is no switch."""
    for key, value in given.items() if isinstance(given, dict) else ():
        if key not in is_switch:
            name = str(key)[:60]
            [nearest] = difflib.get_close_matches(name.lower(), is_switch, 1, 0.0)
            raise ValueError(
                f"The key {name!r} is not known. Did you mean {nearest!r}? "
                f"The keys here are {', '.join(sorted(is_switch))}."
            )
        # YAML's yes and no would pass for the numbers 1 and 0.
        items = value if isinstance(value, list | tuple) else [value]
        if not is_switch[key] and any(item is True or item is False for item in items):
            raise ValueError(
                f"``{key}`` cannot be true or false. If it is a word, put it in quotes."
            )
    return given


def paths_in(options: Options, use: str) -> list[str]:
    """List the paths that the options name, which are either "read" or "written"."""
    found: list[str] = []

    def note(path: str) -> str:
        found.append(path)
        return path

    with_paths(options, **{use: note})
    return found


def with_paths(
    options: Group, read: Callable[[str], str] = str, written: Callable[[str], str] = str
) -> Group:
    """Put every path through one of these functions. Data in a file's place stay as they are."""

    def changed(value: Any, change: Callable[[str], str]) -> Any:
        if isinstance(value, dict):
            return {key: changed(each, change) for key, each in value.items()}
        if isinstance(value, list):
            return [changed(each, change) for each in value]
        return change(value) if isinstance(value, str) else value

    update = {
        each.name: changed(getattr(options, each.name), read if use == "read" else written)
        for each in fields(options)
        if (use := _form_of(each.type).path)
    }
    for key in nested_groups(options):
        update[key] = with_paths(getattr(options, key), read, written)
    return replace(options, **update)


def resolved(options: Any, group: type) -> dict[str, Any]:
    """Return the value of each of the group's options that a result depends on."""
    declared = options_of(group).items()
    return {name: getattr(options, name) for name, own in declared if own.in_identity}


def taking_options_of(*groups: type) -> Callable[[Function], Function]:
    """Spell out a function's ``**options`` in its signature, for help and for completion."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=each.default)
            for group in groups
            for name, each in options_of(group).items()
            if name not in signature.parameters
        ]
        function.__dict__["__signature__"] = signature.replace(parameters=[*own, *added])
        return function

    return decorate
