"""The commands. The heavy libraries are imported only once there is work to do."""

import json
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any

import click

from rbfdask._base.errors import AccuracyWarning, InputError, RBFDaskError
from rbfdask._base.version import __version__
from rbfdask._cli import options
from rbfdask._cli.options import take
from rbfdask._jobs.description import ClusterOptions, EvaluateJob, FitJob, FitOptions, GridOptions


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Turns the errors that we foresee into a message and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (RBFDaskError, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            failure = _BadInput if isinstance(error, InputError) else click.ClickException
            raise failure(str(error)) from error
        except MemoryError as error:
            raise click.ClickException(
                "Out of memory. Use --workers, which can spill to disk, or a larger machine."
            ) from error
        except KeyboardInterrupt:
            raise click.ClickException("Stopped. Run the same command again to continue.") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="rbfdask")
def main() -> None:
    """Interpolate scattered data exactly with radial basis functions.

    The exit status is 0 when done, 2 for bad input or usage, and 1 for any other failure.
    """


@main.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option("--output", "-o", required=True, metavar="GRID.zarr", help="Where to write the grid.")
@options.fit_options
@options.grid_options
@options.run_options
def grid(inputs: tuple[str, ...], **given: Any) -> None:
    """Fit CSV, Parquet, .npy or zarr files and write a grid."""
    fitting, gridding = take(FitOptions, given), take(GridOptions, given)
    _run(FitJob(inputs=inputs, fit=fitting, grid=gridding, **_common(given)), given)


@main.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option(
    "--output", "-o", required=True, metavar="MODEL.zarr", help="Where to write the model."
)
@options.fit_options
@options.run_options
def fit(inputs: tuple[str, ...], **given: Any) -> None:
    """Fit CSV, Parquet, .npy or zarr files and save the model."""
    _run(FitJob(inputs=inputs, fit=take(FitOptions, given), **_common(given)), given)


@main.command()
@click.argument("model", metavar="MODEL.zarr")
@click.option(
    "--output",
    "-o",
    required=True,
    metavar="OUT",
    help="A .zarr grid or, with --at, a .csv, .parquet, .npy or .zarr table.",
)
@click.option("--at", metavar="POINTS", help="Evaluate at the points in this file, not on a grid.")
@options.coords_option
@options.grid_options
@options.run_options
def evaluate(model: str, at: str | None, coords: str | None, **given: Any) -> None:
    """Evaluate a saved model on a grid or at points."""
    gridding = take(GridOptions, given)
    _run(EvaluateJob(model=model, at=at, coords=coords, grid=gridding, **_common(given)), given)


@main.command()
@click.argument("path")
@options.coords_option
@options.values_option
@options.json_option
def info(path: str, coords: str | None, values: str | None, as_json: bool) -> None:
    """Describe a model, a grid or an input file."""
    from rbfdask._cli.display import listing
    from rbfdask._jobs.inspection import inspect

    description = inspect(path, coords, values)
    click.echo(json.dumps(description) if as_json else listing(description))


def _common(given: dict[str, Any]) -> dict[str, Any]:
    cluster = take(ClusterOptions, given)
    return {"output": given["output"], "overwrite": given["overwrite"], "cluster": cluster}


def _run(job: FitJob | EvaluateJob, given: dict[str, Any]) -> None:
    started = time.perf_counter()
    from rbfdask._cli.display import plan_listing, showing_progress, summary
    from rbfdask._jobs.run import plan_job, run_job

    with ExitStack() as stack:
        stack.enter_context(_terminating_cleanly())
        stack.enter_context(_plain_warnings())
        if not given["quiet"]:
            stack.enter_context(showing_progress())
        plan = plan_job(job) if given["dry_run"] else None
        report = None if plan else run_job(job)
    if plan:
        click.echo(json.dumps(asdict(plan)) if given["as_json"] else plan_listing(plan))
    if report is None:
        return
    if not given["quiet"]:
        click.echo(summary(report, job.output, time.perf_counter() - started), err=given["as_json"])
    if given["as_json"]:
        click.echo(json.dumps(asdict(report)))


@contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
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
