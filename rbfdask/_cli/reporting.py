"""What surrounds a command's work: progress, warnings and signals."""

import functools
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import click

from rbfdask._base.errors import AccuracyWarning, marked_text
from rbfdask._base.spelling import as_flags


def in_flags(message: str, context: click.Context | None = None) -> str:
    """Spell the options in a message as flags, but for those that came from a job file."""
    root = (context or click.get_current_context()).find_root()
    params = list(_params_of(root.command))
    if root.invoked_subcommand == "run" and isinstance(root.command, click.Group):
        params = root.command.commands["run"].params
    return as_flags(
        message, {str(p.name): p.opts[0] for p in params if isinstance(p, click.Option)}
    )


def _params_of(command: click.Command) -> Iterator[click.Parameter]:
    """Yield the parameters of a command and of its subcommands, as a remedy may be any of them."""
    yield from command.params
    for each in command.commands.values() if isinstance(command, click.Group) else ():
        yield from _params_of(each)


@contextmanager
def reporting(quiet: bool) -> Iterator[None]:
    from rbfdask._cli.display import showing_progress

    with (
        _terminating_cleanly(),
        _plain_warnings(),
        nullcontext() if quiet else showing_progress(in_flags),
    ):
        yield


@contextmanager
def _plain_warnings() -> Iterator[None]:
    context = click.get_current_context()  # other threads have none

    @functools.cache  # each fold of a validation would repeat it
    def show(text: str) -> None:
        click.echo(f"Warning: {in_flags(text, context)}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = lambda message, *_, **__: show(marked_text(message))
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
