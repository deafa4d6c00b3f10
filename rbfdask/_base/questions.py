"""Stopping a run at a finding that would leave a wrong map, unless an option answers it."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from rbfdask._base.errors import (
    AccuracyWarning,
    InputError,
    collecting_warnings,
    current_collector,
    marked_text,
    warn_of_accuracy,
)
from rbfdask.findings import Finding


@contextmanager
def asking(given: Collection[str]) -> Iterator[None]:
    """Raise each question as an ``InputError``. ``given`` names the options that the user set."""
    outer = current_collector()

    def collect(finding: AccuracyWarning) -> None:
        answers = finding.answers if isinstance(finding, Finding) else None
        if answers is not None and not set(answers) & set(given):
            raise InputError(marked_text(finding)) from finding
        with collecting_warnings(outer):
            warn_of_accuracy(finding)

    with collecting_warnings(collect):
        yield
