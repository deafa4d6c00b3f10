"""The commands. The heavy libraries are imported only once there is work to do."""

import json
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from typing import Any

import click

from rbfdask._base.errors import AccuracyWarning, InputError, RBFDaskError
from rbfdask._base.version import __version__
from rbfdask._cli import options
from rbfdask._cli.options import take
from rbfdask._jobs.description import (
    ClusterOptions,
    EvaluateJob,
    FitJob,
    FitOptions,
    FoldOptions,
    GridOptions,
)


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
@options.layers_option
@options.run_options
def grid(inputs: tuple[str, ...], layers: tuple[str, ...], **given: Any) -> None:
    """Fit CSV, Parquet, .npy or zarr files and write a grid."""
    fitting, gridding = take(FitOptions, given), take(GridOptions, given)
    _run(FitJob(inputs=inputs, fit=fitting, grid=gridding, layers=layers, **_common(given)), given)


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
@click.option("--fourier", is_flag=True, help="Give the Fourier transform, --at frequencies.")
@options.coords_option
@options.grid_options
@options.layers_option
@options.run_options
def evaluate(model: str, **given: Any) -> None:
    """Evaluate a saved model on a grid or at points."""
    own = {name: given[name] for name in ("at", "coords", "layers", "fourier")}
    _run(EvaluateJob(model=model, grid=take(GridOptions, given), **own, **_common(given)), given)


@main.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.fit_options
@options.fold_options
@options.cluster_options
@options.quiet_option
@options.json_option
def validate(inputs: tuple[str, ...], **given: Any) -> None:
    """Rank kernels by their errors at points left out. --kernel takes several, with commas."""
    from rbfdask._jobs.assessment import validate_files, validation_as_data

    chosen = take(FitOptions, given), take(FoldOptions, given), take(ClusterOptions, given)
    with _reporting(given["quiet"]):
        validation = validate_files(inputs, *chosen)
    click.echo(json.dumps(validation_as_data(validation)) if given["as_json"] else validation)


@main.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.coords_option
@click.option(
    "--kernel",
    metavar="NAME[,...]",
    help="As for fit.  [default: linear,thin_plate_spline,cubic,sobolev,multiquadric]",
)
@options.scale_option
@click.option("--degree", type=int, help="Of the polynomials.  [default: what every space needs]")
@click.option(
    "--at", type=options.Numbers(float), metavar="X,Y", help="[default: places between the points]"
)
@options.quiet_option
@options.json_option
def compare(inputs: tuple[str, ...], quiet: bool, as_json: bool, **given: Any) -> None:
    """Print the power function of each kernel's interpolant on each kernel's native space."""
    from rbfdask._cli.display import comparison_listing
    from rbfdask._jobs.assessment import compare_files

    with _reporting(quiet):
        comparison = compare_files(inputs, **given)
    click.echo(json.dumps(comparison._asdict()) if as_json else comparison_listing(comparison))


@main.command()
@click.argument("path")
@options.coords_option
@options.values_option
@click.option("--norm", is_flag=True, help="Add a model's native norm.")
@click.option("--integral", is_flag=True, help="Add a model's integral over all of space.")
@options.json_option
def info(path: str, as_json: bool, **given: Any) -> None:
    """Describe a model, a grid or an input file."""
    from rbfdask._cli.display import listing
    from rbfdask._jobs.inspection import inspect

    description = inspect(path, **given)
    click.echo(json.dumps(description) if as_json else listing(description))


def _common(given: dict[str, Any]) -> dict[str, Any]:
    cluster = take(ClusterOptions, given)
    return {"output": given["output"], "overwrite": given["overwrite"], "cluster": cluster}


def _run(job: FitJob | EvaluateJob, given: dict[str, Any]) -> None:
    started = time.perf_counter()
    from rbfdask._cli.display import plan_listing, summary
    from rbfdask._jobs.run import plan_job, run_job

    with _reporting(given["quiet"]):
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
def _reporting(quiet: bool) -> Iterator[None]:
    from rbfdask._cli.display import showing_progress

    with _terminating_cleanly(), _plain_warnings(), nullcontext() if quiet else showing_progress():
        yield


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
