"""The commands that run a job in this process: map, grid, fit, evaluate, contour, total, run."""

import gc
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from rbfdask._base.options import checked, nested
from rbfdask._cli import options
from rbfdask._cli.reporting import in_flags, reporting
from rbfdask._mapping.options import (
    ContourOptions,
    EvaluateOptions,
    MapOptions,
    ModelOptions,
    OutputOptions,
    TotalOptions,
)

if TYPE_CHECKING:
    from rbfdask._base.report import Report
    from rbfdask._runtime.choice import ClusterOptions


def _output(help: str, metavar: str = "OUT") -> options.Decorator:
    return click.option("--output", "-o", required=True, metavar=metavar, help=help)


_inputs = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
_map_options = options.group(
    _inputs,
    _output("The grid, as .zarr, .tif, .nc, .csv or .parquet."),
    options.flags_of(MapOptions),
    options.run_options,
)


@click.command("map")
@_map_options
def map_command(**given: Any) -> None:
    """Make the best map that we can of a file, with no options needed.

    This is grid with --kernel auto. Unless a mask is given, nodes about which the data say nothing
    are left empty. A short axis gets a spacing of its own.
    """
    _make_map("map", **given)


@click.command()
@_map_options
def grid(**given: Any) -> None:
    """Fit tables, point clouds or rasters, and write a grid."""
    _make_map("grid", **given)


@click.command()
@_inputs
@_output("Where to write the model.", "MODEL.zarr")
@options.flags_of(ModelOptions)
@options.run_options
def fit(**given: Any) -> None:
    """Fit tables, point clouds or rasters, and save the model."""
    _run_flags("fit", ModelOptions, given)


@click.command()
@click.argument("model", metavar="MODEL.zarr")
@_output("As for grid or, with --at, a .csv, .parquet, .npy or .zarr table.")
@options.flags_of(EvaluateOptions)
@options.run_options
def evaluate(**given: Any) -> None:
    """Evaluate a saved model on a grid or at points."""
    _run_flags("evaluate", EvaluateOptions, given)


@click.command()
@click.argument("model", metavar="MODEL.zarr|GRID")
@_output("Lines as .gpkg or .geojson; a mesh as .ply or .obj.")
@options.flags_of(ContourOptions)
@options.run_options
def contour(**given: Any) -> None:
    """Trace the levels of a saved model or of a grid: as lines in 2-D, and as a mesh in 3-D."""
    _run_flags("contour", ContourOptions, given)


@click.command()
@click.argument("model", metavar="MODEL.zarr")
@click.option("--output", "-o", metavar="TABLE", help="Also write the rows, as .csv or .parquet.")
@options.flags_of(TotalOptions)
@options.run_options
def total(model: str, output: str | None, **given: Any) -> None:
    """Add up a saved model over regions: volumes and amounts, with their errors.

    With --json it prints a list of the rows.
    """
    flags = options.take(given, TotalOptions)
    if given["dry_run"]:
        paths = {"model": model, "output": output or "totals.csv"}
        _run({"kind": "total"} | paths | nested(TotalOptions, flags), **given)
        return
    with _importing():
        from rbfdask._base.questions import asking
        from rbfdask._base.visits import visiting
        from rbfdask._cli.display import totals_listing
        from rbfdask._mapping.totals import add_up_model

    asked = checked(TotalOptions, flags)
    with reporting(given["quiet"]), visiting(), asking(flags):
        found = add_up_model(model, output, asked, take_cluster(given).client)
    if given["as_json"]:
        click.echo(json.dumps(found.rows))
    elif not (given["quiet"] and output):
        click.echo(totals_listing(found.rows, found.units, output))


@click.command()
@click.argument("job_file", metavar="JOB.yaml")
@options.flags_of(OutputOptions)
@options.run_options
def run(job_file: str, overwrite: bool | None, **given: Any) -> None:
    """Run a job file, in YAML or JSON, without a service. Its paths start at the working folder."""
    from rbfdask._base.documents import read_document

    document = read_document(job_file)
    if overwrite and isinstance(document, dict):
        document["overwrite"] = True
    _run(document, **given)


def take_cluster(given: dict[str, Any]) -> "ClusterOptions":
    from rbfdask._runtime.choice import ClusterOptions

    return ClusterOptions(*map(given.pop, ("scheduler", "workers", "memory_limit")))


def _make_map(kind: str, inputs: tuple[str, ...], output: str, **given: Any) -> None:
    flags = options.take(given, MapOptions)
    if given["dry_run"]:
        _run(
            {"kind": kind, "inputs": inputs, "output": output} | nested(MapOptions, flags), **given
        )
        return
    with _importing():
        from rbfdask._mapping.make_map import make_map

    def work(client: Any) -> "Report":
        is_plain = kind == "grid"
        return make_map(
            inputs, output, plain=is_plain, keep_model=False, client=client, **flags
        ).report

    _carry_out(work, output, **given)


def _run_flags(kind: str, group: type, given: dict[str, Any]) -> None:
    """Run the job that a command's flags describe."""
    keys = nested(group, options.take(given, group))
    paths = {name: given.pop(name) for name in ("inputs", "model", "output") if name in given}
    _run({"kind": kind} | paths | keys, **given)


def _run(document: Any, **given: Any) -> None:
    with _importing():
        from rbfdask._jobs.description import parse_job

        job = parse_job(document)
        from rbfdask._cli.display import plan_listing
        from rbfdask._jobs.run import plan_job, run_job

    if not given["dry_run"]:
        _carry_out(partial(run_job, job), job.output, **given)
        return
    with reporting(given["quiet"]):
        plan = plan_job(job, take_cluster(given))
    plan = replace(plan, obstacle=plan.obstacle and in_flags(plan.obstacle))
    click.echo(json.dumps(asdict(plan)) if given["as_json"] else plan_listing(plan))


def _carry_out(
    work: Callable[[Any], "Report"], output: str, quiet: bool, as_json: bool, **given: Any
) -> None:
    """Do the work on the cluster that the flags ask for, with progress bars and a summary."""
    from rbfdask._cli.display import summary
    from rbfdask._cli.starting import starting_quickly

    started = time.perf_counter()
    with reporting(quiet), starting_quickly():
        report = work(take_cluster(given).client)
    if not quiet:
        click.echo(summary(report, output, time.perf_counter() - started), err=as_json)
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
