"""The commands that look at data and results: validate, compare, info and plot."""

import json
from typing import TYPE_CHECKING, Any

import click

from rbfdask._cli import options
from rbfdask._cli.reporting import reporting
from rbfdask._cli.running import take_cluster, take_keys

if TYPE_CHECKING:
    from rbfdask._jobs.description import InputOptions


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.fit_options
@options.fold_options
@options.cluster_options
@options.quiet_option
@options.json_option
def validate(inputs: tuple[str, ...], quiet: bool, as_json: bool, **given: Any) -> None:
    """Rank kernels by their errors at points left out. --kernel takes several, with commas."""
    from rbfdask._base.documents import validated
    from rbfdask._jobs.assessment import validate_files, validation_as_data
    from rbfdask._jobs.description import FitOptions

    fitting = validated(FitOptions.model_validate, take_keys(given, FitOptions.model_fields))
    with reporting(quiet):
        validation = validate_files(inputs, fitting, take_cluster(given), **given)
    click.echo(json.dumps(validation_as_data(validation)) if as_json else validation)


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.input_options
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

    with reporting(quiet):
        comparison = compare_files(inputs, _take_input_options(given), **given)
    click.echo(json.dumps(comparison._asdict()) if as_json else comparison_listing(comparison))


@click.command()
@click.argument("path")
@options.input_options
@options.values_option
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
    click.echo(json.dumps(description) if as_json else listing(description))


@click.command()
@click.argument("source", metavar="GRID")
@click.option("--output", "-o", required=True, metavar="MAP.png", help="Or .jpg, .pdf or .svg.")
@click.option("--variable", metavar="NAME", help="[default: the first]")
@click.option("--points", metavar="FILE", help="Mark the places of this input file or model.")
@options.coords_option
@click.option(
    "--slices", type=click.IntRange(1, 25), default=6, show_default=True, help="Of a 3-D grid."
)
@options.overwrite_option
@options.quiet_option
def plot(quiet: bool, **given: Any) -> None:
    """Draw a grid or a model as a shaded map."""
    from rbfdask._jobs.plotting import plot_file

    with reporting(quiet):
        plot_file(**given)


def _take_input_options(given: dict[str, Any]) -> "InputOptions":
    from rbfdask._base.documents import validated
    from rbfdask._jobs.description import InputOptions

    return validated(InputOptions.model_validate, take_keys(given, InputOptions.model_fields))
