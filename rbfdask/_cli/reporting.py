"""What surrounds a command's work: progress, warnings and signals."""

import functools
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import click

from rbfdask._base.errors import AccuracyWarning


@contextmanager
def reporting(quiet: bool) -> Iterator[None]:
    from rbfdask._cli.display import showing_progress

    with _terminating_cleanly(), _plain_warnings(), nullcontext() if quiet else showing_progress():
        yield


@contextmanager
def _plain_warnings() -> Iterator[None]:
    @functools.cache  # each fold of a validation would repeat it
    def show(text: str) -> None:
        click.echo(f"Warning: {text}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = lambda message, *_, **__: show(str(message))
        yield


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that workers are stopped and the output is released."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
