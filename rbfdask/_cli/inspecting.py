"""The commands that look at data and results: validate, compare, info and plot."""

import json
from typing import Any

import click

from rbfdask._analysis.options import FoldOptions
from rbfdask._base.options import checked
from rbfdask._cli import options
from rbfdask._cli.reporting import in_flags, reporting
from rbfdask._cli.running import take_cluster
from rbfdask._figures.options import PictureOptions
from rbfdask._fit.options import ScaleOptions
from rbfdask._io.options import DataOptions, InputOptions, ReadOptions
from rbfdask._mapping.options import OutputOptions, SurveyOptions


def _as_numbers(context: click.Context, flag: click.Parameter, text: str | None) -> Any:
    parts: list[Any] = text.split(",") if text else []
    return [click.FLOAT.convert(part, flag, context) for part in parts] or None


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.flags_of(SurveyOptions)
@options.flags_of(FoldOptions)
@options.cluster_options
@options.quiet_option
@options.json_option
def validate(inputs: tuple[str, ...], quiet: bool, as_json: bool, **given: Any) -> None:
    """Rank kernels by their errors at points left out. --kernel takes several, with commas."""
    from rbfdask._mapping.validating import validate_files, validation_as_data

    fitting = checked(SurveyOptions, options.take(given, SurveyOptions))
    folding = options.take(given, FoldOptions)
    with reporting(quiet):
        validation = validate_files(inputs, fitting, take_cluster(given), **folding)
    click.echo(json.dumps(validation_as_data(validation)) if as_json else validation)


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.flags_of(InputOptions)
@click.option(
    "--kernel",
    metavar="NAME[,...]",
    help="As for fit.  [default: linear,thin_plate_spline,cubic,sobolev,multiquadric]",
)
@options.flags_of(ScaleOptions, "scale")
@click.option("--degree", type=int, help="Of the polynomials.  [default: what every space needs]")
@click.option(
    "--at",
    callback=_as_numbers,
    metavar="X,Y",
    help="[default: places between the points]",
)
@options.quiet_option
@options.json_option
def compare(inputs: tuple[str, ...], quiet: bool, as_json: bool, **given: Any) -> None:
    """Print the power function of each kernel's interpolant on each kernel's native space."""
    from rbfdask._cli.display import comparison_listing
    from rbfdask._mapping.validating import compare_files

    reading = checked(InputOptions, options.take(given, InputOptions))
    scale = checked(ScaleOptions, options.take(given, ScaleOptions)).scale
    with reporting(quiet):
        comparison = compare_files(inputs, reading, scale=scale, **given)
    click.echo(json.dumps(comparison._asdict()) if as_json else comparison_listing(comparison))


@click.command()
@click.argument("path")
@options.flags_of(InputOptions)
@options.flags_of(DataOptions, "values")
@click.option("--norm", is_flag=True, help="Add a model's native norm.")
@click.option("--integral", is_flag=True, help="Add a model's integral over all of space.")
@options.json_option
def info(path: str, as_json: bool, **given: Any) -> None:
    """Describe a model, a grid or an input file."""
    from rbfdask._cli.display import listing
    from rbfdask._mapping.inspection import inspect

    reading = ReadOptions.of(checked(DataOptions, options.take(given, DataOptions)))
    description = inspect(path, reading, **given)
    for key in filter(description.get, ("to_fit", "remarks")):
        description[key] = in_flags(description[key])
    click.echo(json.dumps(description) if as_json else listing(description))


@click.command()
@click.argument("source", metavar="GRID")
@click.option("--output", "-o", required=True, metavar="MAP.png", help="Or .jpg, .pdf or .svg.")
@options.flags_of(PictureOptions)
@click.option("--points", metavar="FILE", help="Mark the places of this input file or model.")
@options.flags_of(DataOptions, "coords")
@options.flags_of(OutputOptions)
@options.quiet_option
def plot(quiet: bool, overwrite: bool | None, **given: Any) -> None:
    """Draw a grid or a model as a map, a curve, or slices of a volume."""
    from rbfdask._figures.plotting import plot_file

    with reporting(quiet):
        asked = checked(PictureOptions, options.take(given, PictureOptions))
        plot_file(overwrite=bool(overwrite), options=asked, **given)
