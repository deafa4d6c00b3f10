"""Notices and warnings that arise in tasks, on their way to the process that tells the user."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import reduce
from typing import Any, NamedTuple, TypeVar

from rbfdask import findings
from rbfdask._base.errors import AccuracyWarning, collecting_warnings, marked_text, warn_of_accuracy
from rbfdask._base.events import Event, Notice, emit, listening
from rbfdask._base.spelling import listed
from rbfdask.findings import Finding

Result = TypeVar("Result")


class Remarks(NamedTuple):
    notices: list[Notice]
    warnings: list[AccuracyWarning]


@contextmanager
def recording() -> Iterator[Remarks]:
    """Keep this thread's remarks from the user, and drop its progress."""
    remarks = Remarks([], [])

    def note(event: Event) -> None:
        if isinstance(event, Notice):
            remarks.notices.append(event)

    with listening(note, alone=True), collecting_warnings(remarks.warnings.append):
        yield remarks


def with_remarks(function: Callable[..., Result], *args: Any) -> tuple[Result, Remarks]:
    with recording() as remarks:
        return function(*args), remarks


def pass_on(recorded: Iterable[Remarks]) -> None:
    """Say once what several tasks have said."""
    notices, warnings = joined(recorded)
    for notice in notices:
        emit(notice)
    for warning in warnings:
        warn_of_accuracy(warning)


def joined(recorded: Iterable[Remarks]) -> Remarks:
    """Drop repeats, add the counts of notices, and join findings as their fields' types say."""
    counts: dict[str, int] = {}
    alike: dict[object, list[Any]] = {}
    for remarks in recorded:
        for notice in remarks.notices:
            counts[notice.words] = counts.get(notice.words, 0) + notice.count
        for warning in remarks.warnings:
            alike.setdefault(_subject(warning), []).append(warning)
    notices = [Notice(words, count=count) for words, count in counts.items()]
    return Remarks(notices, list(map(_join, alike.values())))


def _subject(warning: AccuracyWarning) -> object:
    """Return what two warnings must share to be joined."""
    if not isinstance(warning, Finding):
        return marked_text(warning)
    rules = _joining_rules(warning)
    return type(warning), *(value for name, value in warning.fields.items() if name not in rules)


def _joining_rules(finding: Finding) -> dict[str, Callable[[Any, Any], Any]]:
    annotations = {each.name: getattr(each.type, "__metadata__", ()) for each in fields(finding)}
    return {name: rules[0] for name, rules in annotations.items() if rules}


def _join(alike: list[AccuracyWarning]) -> AccuracyWarning:
    if not isinstance(first := alike[0], Finding):
        return first
    rules = _joining_rules(first).items()
    totals = {name: reduce(rule, (getattr(each, name) for each in alike)) for name, rule in rules}
    return replace(first, **totals)


def across_maps(by_title: Mapping[str, Iterable[AccuracyWarning]]) -> Iterator[AccuracyWarning]:
    """Yield one warning for each type among the maps of a stack, which names the maps that have it.

    A map that has two of a type, as for two columns, keeps both.
    """
    groups: dict[object, dict[str, AccuracyWarning]] = {}
    for title, warnings in by_title.items():
        seen: Counter[object] = Counter()
        for warning in warnings:
            kind = type(warning) if isinstance(warning, Finding) else marked_text(warning)
            seen[kind] += 1
            groups.setdefault((kind, seen[kind]), {})[title] = warning
    for group in groups.values():
        first, *others = group.values()
        if isinstance(first, Finding):
            differ = any(str(each) != str(first) for each in others)
            yield replace(first, maps=tuple(group), maps_differ=differ)
        else:
            yield AccuracyWarning(f"In {listed([*group])}. {marked_text(first)}")


def warning_as_data(warning: AccuracyWarning) -> str | dict[str, Any]:
    """Return what JSON can hold. The text serves a release that no longer has the type."""
    if not isinstance(warning, Finding):
        return marked_text(warning)
    return {"type": type(warning).__name__, "fields": warning.fields, "text": marked_text(warning)}


def warning_from_data(data: str | dict[str, Any]) -> AccuracyWarning:
    """Undo ``warning_as_data``. Text, which earlier releases stored, gives a plain warning."""
    if isinstance(data, str):
        return AccuracyWarning(data)
    try:
        return getattr(findings, data["type"])(**data["fields"])
    except (AttributeError, TypeError):
        return AccuracyWarning(data["text"])
