"""The commands that run a job in this process: map, grid, fit, evaluate, contour and run."""

import gc
import json
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import click

from rbfdask._cli import options
from rbfdask._cli.reporting import in_flags, reporting
from rbfdask._fit.options import FitOptions
from rbfdask._io.options import ReadOptions
from rbfdask._jobs.options import ContourOptions, SideOptions, StackOptions, TargetOptions
from rbfdask._model.grid.options import CONTOUR_NODES, NodeOptions

if TYPE_CHECKING:
    from rbfdask._runtime.choice import ClusterOptions


_gridding_options = options.group(
    click.argument("inputs", nargs=-1, required=True, metavar="INPUT..."),
    click.option(
        "--output",
        "-o",
        required=True,
        metavar="OUT",
        help="The grid, as .zarr, .tif, .nc, .csv or .parquet.",
    ),
    options.fit_options,
    options.constraint_options,
    options.grid_options,
    options.flags_of(StackOptions),
    options.flags_of(SideOptions),
    options.output_options,
    options.run_options,
)


@click.command("map")
@_gridding_options
def make_map(**given: Any) -> None:
    """Make the best map that we can of a file, with no options needed.

    This is grid with --kernel auto. Unless a mask is given, nodes about which the data say nothing
    are left empty. A short axis gets a spacing of its own.
    """
    _run_options("map", given)


@click.command()
@_gridding_options
def grid(**given: Any) -> None:
    """Fit tables, point clouds or rasters, and write a grid."""
    _run_options("grid", given)


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option(
    "--output", "-o", required=True, metavar="MODEL.zarr", help="Where to write the model."
)
@options.fit_options
@options.constraint_options
@options.flags_of(SideOptions, "outliers")
@options.output_options
@options.run_options
def fit(**given: Any) -> None:
    """Fit tables, point clouds or rasters, and save the model."""
    _run_options("fit", given)


@click.command()
@click.argument("model", metavar="MODEL.zarr")
@click.option(
    "--output",
    "-o",
    required=True,
    metavar="OUT",
    help="As for grid or, with --at, a .csv, .parquet, .npy or .zarr table.",
)
@options.flags_of(TargetOptions)
@options.input_options
@options.flags_of(FitOptions, "limits")
@options.flags_of(ReadOptions, "covariates")
@options.grid_options
@options.output_options
@options.run_options
def evaluate(**given: Any) -> None:
    """Evaluate a saved model on a grid or at points."""
    _run_options("evaluate", given)


@click.command()
@click.argument("model", metavar="MODEL.zarr")
@click.option(
    "--output",
    "-o",
    required=True,
    metavar="OUT",
    help="Lines as .gpkg or .geojson; a mesh as .ply or .obj.",
)
@options.flags_of(ContourOptions)
@options.flags_of(NodeOptions, *CONTOUR_NODES)
@options.output_options
@options.run_options
def contour(**given: Any) -> None:
    """Trace a saved model's levels: as lines in 2-D, and as a mesh in 3-D."""
    _run_options("contour", given)


@click.command()
@click.argument("job_file", metavar="JOB.yaml")
@options.overwrite_option
@options.run_options
def run(job_file: str, overwrite: bool | None, **given: Any) -> None:
    """Run a job file, in YAML or JSON, without a service. Its paths start at the working folder."""
    from rbfdask._base.documents import read_document

    document = read_document(job_file)
    if overwrite and isinstance(document, dict):
        document["overwrite"] = True
    _run(document, **given)


def take_keys(given: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """Remove these options from ``given``, and return those that the user set."""
    taken = {key: given.pop(key) for key in list(keys) if key in given}
    return {key: value for key, value in taken.items() if value is not None}


def take_cluster(given: dict[str, Any]) -> "ClusterOptions":
    from rbfdask._runtime.choice import ClusterOptions

    return ClusterOptions(**take_keys(given, ("scheduler", "workers", "memory_limit")))


def _run_options(kind: str, given: dict[str, Any]) -> None:
    with _importing():
        from rbfdask._jobs.description import KINDS, GridOptions

    if "grid" in (keys := KINDS[kind].model_fields):
        given["grid"] = take_keys(given, GridOptions.model_fields)
    _run({"kind": kind} | take_keys(given, keys), **given)


def _run(document: Any, *, dry_run: bool, quiet: bool, as_json: bool, **given: Any) -> None:
    started = time.perf_counter()
    with _importing():
        from rbfdask._jobs.description import parse_job

        job, cluster = parse_job(document), take_cluster(given)
        from rbfdask._cli.display import plan_listing, summary
        from rbfdask._cli.starting import starting_quickly
        from rbfdask._jobs.run import plan_job, run_job

    if dry_run:
        with reporting(quiet):
            plan = plan_job(job, cluster)
        plan = replace(plan, obstacle=plan.obstacle and in_flags(plan.obstacle))
        click.echo(json.dumps(asdict(plan)) if as_json else plan_listing(plan))
        return
    with reporting(quiet), starting_quickly():
        report = run_job(job, cluster.runtime)
    if not quiet:
        click.echo(summary(report, job.output, time.perf_counter() - started), err=as_json)
    if as_json:
        click.echo(json.dumps(asdict(report)))


@contextmanager
def _importing() -> Iterator[None]:
    """Modules are never garbage, yet Python would search them for it as they load, and at exit."""
    modules, was_on = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
        if was_on:
            gc.enable()
