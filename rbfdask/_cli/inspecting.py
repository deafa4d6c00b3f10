"""The commands that look at data and results: validate, compare, info and plot."""

import json
from typing import Any

import click

from rbfdask._analysis.options import FoldOptions
from rbfdask._base.option_kinds import NUMBERS_OR_ROWS
from rbfdask._base.options import options_of
from rbfdask._cli import options
from rbfdask._cli.reporting import in_flags, reporting
from rbfdask._cli.running import take_cluster, take_keys
from rbfdask._fit.options import ConstraintOptions, FileFitOptions
from rbfdask._io.options import ReadOptions


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.fit_options
@options.flags_of(ConstraintOptions, "faults")
@options.fold_options
@options.cluster_options
@options.quiet_option
@options.json_option
def validate(inputs: tuple[str, ...], quiet: bool, as_json: bool, **given: Any) -> None:
    """Rank kernels by their errors at points left out. --kernel takes several, with commas."""
    from rbfdask._base.documents import validated
    from rbfdask._jobs.assessment import validate_files, validation_as_data
    from rbfdask._jobs.description import FitKeys

    fitting = validated(FitKeys.model_validate, take_keys(given, FitKeys.model_fields))
    folding = take_keys(given, options_of(FoldOptions))
    with reporting(quiet):
        validation = validate_files(inputs, fitting, take_cluster(given), **folding)
    click.echo(json.dumps(validation_as_data(validation)) if as_json else validation)


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.input_options
@click.option(
    "--kernel",
    metavar="NAME[,...]",
    help="As for fit.  [default: linear,thin_plate_spline,cubic,sobolev,multiquadric]",
)
@options.flags_of(FileFitOptions, "scale")
@click.option("--degree", type=int, help="Of the polynomials.  [default: what every space needs]")
@click.option(
    "--at",
    type=options.Parsed(NUMBERS_OR_ROWS),
    metavar="X,Y",
    help="[default: places between the points]",
)
@options.quiet_option
@options.json_option
def compare(inputs: tuple[str, ...], quiet: bool, as_json: bool, **given: Any) -> None:
    """Print the power function of each kernel's interpolant on each kernel's native space."""
    from rbfdask._cli.display import comparison_listing
    from rbfdask._jobs.assessment import compare_files

    with reporting(quiet):
        comparison = compare_files(inputs, _take_input_options(given), **given)
    click.echo(json.dumps(comparison._asdict()) if as_json else comparison_listing(comparison))


@click.command()
@click.argument("path")
@options.input_options
@options.flags_of(ReadOptions, "values")
@click.option("--norm", is_flag=True, help="Add a model's native norm.")
@click.option("--integral", is_flag=True, help="Add a model's integral over all of space.")
@options.json_option
def info(path: str, as_json: bool, **given: Any) -> None:
    """Describe a model, a grid or an input file."""
    from rbfdask._cli.display import listing
    from rbfdask._jobs.fit_choice import read_options
    from rbfdask._jobs.inspection import inspect

    reading = read_options(_take_input_options(given), values=given.pop("values"))
    description = inspect(path, reading, **given)
    for key in filter(description.get, ("to_fit", "remarks")):
        description[key] = in_flags(description[key])
    click.echo(json.dumps(description) if as_json else listing(description))


@click.command()
@click.argument("source", metavar="GRID")
@click.option("--output", "-o", required=True, metavar="MAP.png", help="Or .jpg, .pdf or .svg.")
@click.option("--variable", metavar="NAME", help="[default: the first]")
@click.option("--points", metavar="FILE", help="Mark the places of this input file or model.")
@options.flags_of(ReadOptions, "coords")
@click.option(
    "--slices", type=click.IntRange(1, 25), default=6, show_default=True, help="Of a 3-D grid."
)
@options.overwrite_option
@options.quiet_option
def plot(quiet: bool, overwrite: bool | None, **given: Any) -> None:
    """Draw a grid or a model as a shaded map."""
    from rbfdask._jobs.plotting import plot_file

    with reporting(quiet):
        plot_file(overwrite=bool(overwrite), **given)


def _take_input_options(given: dict[str, Any]) -> Any:
    from rbfdask._base.documents import validated
    from rbfdask._jobs.description import InputKeys

    return validated(InputKeys.model_validate, take_keys(given, InputKeys.model_fields))
