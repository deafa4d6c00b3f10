"""Notices and warnings that arise in tasks, on their way to the process that tells the user."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from rbfdask._base.errors import collecting_warnings, warn_of_accuracy
from rbfdask._base.events import Event, Notice, emit, listening

Key = TypeVar("Key")
Result = TypeVar("Result")

_LEADING_COUNT = re.compile(r"(\d[\d,]*) ")
_NUMBER = re.compile(r"-?\d[\d,.]*(e[-+]?\d+)?")


class Remarks(NamedTuple):
    notices: list[str]
    warnings: list[str]


@contextmanager
def recording() -> Iterator[Remarks]:
    """Keep this thread's remarks from the user, and drop its progress."""
    remarks = Remarks([], [])

    def note(event: Event) -> None:
        if isinstance(event, Notice):
            remarks.notices.append(event.text)

    with listening(note, alone=True), collecting_warnings(remarks.warnings.append):
        yield remarks


def with_remarks(function: Callable[..., Result], *args: Any) -> tuple[Result, Remarks]:
    with recording() as remarks:
        return function(*args), remarks


def pass_on(recorded: Iterable[Remarks]) -> None:
    """Say once what several tasks have said."""
    recorded = list(recorded)
    for text in joined(text for each in recorded for text in each.notices):
        emit(Notice(text))
    for text in joined(text for each in recorded for text in each.warnings):
        warn_of_accuracy(text)


def joined(texts: Iterable[str]) -> list[str]:
    """Keep the first of texts that differ only in numbers. Counts that begin them are added."""
    return [_with_total([*group.values()]) for group in grouped(enumerate(texts))]


def grouped(texts: Iterable[tuple[Key, str]]) -> list[dict[Key, str]]:
    """Put together the texts that differ only in numbers, each under its key."""
    alike: dict[str, dict[Key, str]] = {}
    for key, text in texts:
        alike.setdefault(_NUMBER.sub("", text), {})[key] = text
    return list(alike.values())


def _with_total(texts: list[str]) -> str:
    counts = [match[1] for text in texts if (match := _LEADING_COUNT.match(text))]
    if not counts:
        return texts[0]
    total = sum(int(count.replace(",", "")) for count in counts)
    return texts[0].replace(counts[0], f"{total:,}", 1)
