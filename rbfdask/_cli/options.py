"""The options that several commands share. Their names are the keys of a job's document."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


class Numbers(click.ParamType):
    name = "numbers"

    def __init__(self, kind: Callable[[str], Any]) -> None:
        self._kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return [self._kind(part) for part in value.split(",")]
        except ValueError:
            whole = "whole " if self._kind is int else ""
            self.fail(f"{value!r} is not {whole}numbers with commas between them.", param, ctx)


def _open_or_float(text: str) -> float | None:
    return None if not text.strip() or math.isinf(float(text)) else float(text)


def _number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


def group(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


coords_option = click.option(
    "--coords", metavar="X,Y", help="Coordinate columns, by name or 1-based number."
)
values_option = click.option(
    "--values", metavar="Z[,...]", help="Value columns, by name or 1-based number."
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the report alone, as JSON, on standard output."
)

quiet_option = click.option("--quiet", "-q", is_flag=True, help="Show only warnings and errors.")
scale_option = click.option(
    "--scale",
    type=_number_or_auto,
    metavar="LENGTH",
    help="The kernel's scale, if it has one.  [default: auto]",
)
layers_option = click.option(
    "--layers",
    default="",
    callback=lambda _, __, text: list(filter(None, map(str.strip, text.split(",")))),
    metavar="NAME[,...]",
    help="Also write any of slope, laplacian, std, gradient, hessian and power.",
)

limits_option = click.option(
    "--limits",
    type=Numbers(_open_or_float),
    metavar="LOW,HIGH",
    help="Cut the surface off at these. An end may be empty or inf, as in 0,inf.",
)
input_options = group(
    coords_option,
    click.option(
        "--nodata",
        type=Numbers(float),
        metavar="N[,...]",
        help="Markers of missing data, such as -9999.",
    ),
    click.option(
        "--classes",
        type=Numbers(int),
        metavar="N[,...]",
        help="Those to keep of LAS or LAZ; 2 is the ground.",
    ),
    click.option(
        "--encoding", metavar="cp1250", help="Of text that is not in Unicode.  [default: cp1252]"
    ),
    click.option(
        "--sheet", metavar="NAME", help="Of a workbook.  [default: the first with numbers]"
    ),
    click.option("--crs", metavar="EPSG:N", help="That of the input.  [default: its own, if any]"),
)

fit_options = group(
    input_options,
    values_option,
    click.option("--weights", metavar="COLUMN", help="Each divides its point's smoothing."),
    click.option("--errors", metavar="COLUMN", help="Standard errors: weights of 1 / error^2."),
    click.option("--to-crs", metavar="EPSG:N", help="Convert the points to this CRS first."),
    click.option(
        "--geographic/--no-geographic",
        default=None,
        help="Fit longitude and latitude on the sphere.  [default: as the input says]",
    ),
    click.option(
        "--block-size", type=float, metavar="LENGTH", help="First reduce each block's rows to one."
    ),
    click.option(
        "--block-method", type=click.Choice(["mean", "median"]), default="mean", show_default=True
    ),
    click.option(
        "--log", is_flag=True, help="Fit the values' logarithms, so that the surface is positive."
    ),
    limits_option,
    click.option(
        "--kernel",
        metavar="NAME",
        help="linear, thin_plate_spline, cubic, quintic, sobolev, wendland, gaussian, "
        "multiquadric, inverse_multiquadric, inverse_quadratic or bspline; or with parameters, as "
        "in 'sobolev(nu=2)'.  [default: cubic in 1-D, thin_plate_spline in 2-D, linear above]",
    ),
    scale_option,
    click.option(
        "--degree", type=int, help="Of the polynomial, -1 for none.  [default: the kernel's least]"
    ),
    click.option(
        "--smoothing",
        type=_number_or_auto,
        metavar="NUMBER|auto",
        help="Added to the diagonal; 0 interpolates.  [default: 0, or auto with weights]",
    ),
    click.option(
        "--criterion",
        type=click.Choice(["auto", "likelihood", "loo"]),
        default="auto",
        show_default=True,
        help="By which a scale or a smoothing that is auto is chosen.",
    ),
    click.option(
        "--max-condition",
        type=float,
        help="Choose instead the largest scale within this condition number.",
    ),
    click.option("--tol", default=1e-6, show_default=True, help="The relative residual to reach."),
    click.option(
        "--solver",
        type=click.Choice(["auto", "cg", "cholesky"]),
        default="auto",
        show_default=True,
    ),
    click.option(
        "--duplicates",
        type=click.Choice(["mean", "first", "error"]),
        default="mean",
        show_default=True,
        help="What to do with repeated places.",
    ),
    click.option(
        "--anisotropy",
        type=Numbers(float),
        metavar="LX,LY",
        help="A length scale for each axis, or a matrix row by row.",
    ),
)

grid_options = group(
    click.option(
        "--bounds", type=Numbers(float), metavar="X0,X1,Y0,Y1", help="[default: around the data]"
    ),
    click.option(
        "--spacing",
        type=Numbers(float),
        metavar="S",
        help="One, or one for each axis.  [default: about a node for each point]",
    ),
    click.option("--shape", type=Numbers(int), metavar="NX,NY", help="In place of a spacing."),
    click.option(
        "--registration",
        type=click.Choice(["node", "cell"]),
        help="Whether the bounds are the outer nodes or the outer edges of cells.  [default: node]",
    ),
    click.option("--snap", is_flag=True, help="Move the bounds out to multiples of the spacing."),
    click.option("--like", metavar="RASTER", help="Take the nodes and the CRS of this raster."),
    click.option(
        "--mask-distance",
        type=float,
        metavar="LENGTH",
        help="Keep the nodes within this of the data.",
    ),
    click.option("--mask-hull", is_flag=True, help="Keep those within the data's convex hull."),
    click.option(
        "--mask-polygon",
        metavar="FILE",
        help="Keep those within this GeoJSON, WKT or list of vertices.",
    ),
    click.option(
        "--dtype", type=click.Choice(["float64", "float32"]), default="float64", show_default=True
    ),
    click.option("--plot", metavar="MAP.png", help="Also draw a picture of the grid."),
)

fold_options = group(
    click.option(
        "--method",
        type=click.Choice(["loo", "kfold", "blocked"]),
        default="loo",
        show_default=True,
        help="Leave out one place at a time, random folds, or folds of whole blocks.",
    ),
    click.option("--folds", default=5, show_default=True),
    click.option(
        "--fold-size",
        type=float,
        metavar="LENGTH",
        help="The side of a block.  [default: about ten blocks to a fold]",
    ),
    click.option("--seed", default=0, show_default=True, help="Of the folds."),
)

memory_limit_option = click.option(
    "--memory-limit", metavar="2GB", help="For each of the --workers."
)
cluster_options = group(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Run on N local worker processes.  [default: threads in this process]",
    ),
    memory_limit_option,
)

overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace the output, once the new one is whole."
)
run_options = group(
    cluster_options,
    click.option("--dry-run", is_flag=True, help="Print the plan, and do nothing else."),
    quiet_option,
    json_option,
)
