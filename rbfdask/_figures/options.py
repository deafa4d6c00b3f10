"""The options of a picture."""

from dataclasses import dataclass
from typing import Annotated

from rbfdask._base.checks import finite_number
from rbfdask._base.errors import InputError
from rbfdask._base.option_kinds import Auto, Positive, Span, Switch, Text, Whole, Within
from rbfdask._base.options import Options, option

MOST_PANELS = 25


def parse_cut(cut: str) -> tuple[int, list[float]]:
    """Return the axis of a cut such as "x=120,150", with x as 0, and its positions."""
    name, equals, listed = str(cut).partition("=")
    try:
        positions = [finite_number("cut", float(each)) for each in listed.split(",") if equals]
        return ["x", "y", "z"].index(name.strip().lower()), positions
    except ValueError:
        raise InputError(
            f"``cut`` must be x, y or z, alone or with positions as in x=120,150, not {cut!r}."
        ) from None


@dataclass(frozen=True, kw_only=True)
class PictureOptions(Options):
    """How a grid is drawn. None of these changes the grid itself."""

    variable: Text | None = option(
        None, "The variable to draw.", metavar="NAME", otherwise="the first", in_identity=False
    )
    colormap: Text | None = option(
        None,
        "The name of one of matplotlib's colour maps, such as magma or RdBu_r.",
        metavar="NAME",
        otherwise="viridis",
        in_identity=False,
    )
    color_range: Span | None = option(
        None,
        "The values at the ends of the colour bar. An open end is empty or inf, as in 0,inf.",
        otherwise="all but the outer 0.5% of the values",
        in_identity=False,
    )
    isolines: Positive | Auto | None = option(
        None,
        "Draw contours on the picture at this interval.",
        metavar="INTERVAL|auto",
        in_identity=False,
    )
    shade: Switch | None = option(
        None, "Shade the relief.", otherwise="only for heights", in_identity=False
    )
    dots: Switch = option(True, "Mark the places of the data.", in_identity=False)
    cut: Text | None = option(
        None,
        "Slice a volume across this axis: x and y give vertical sections. x=120 says where.",
        metavar="x|y|z[=AT,...]",
        otherwise="z",
        in_identity=False,
    )
    slices: Annotated[Whole, Within(ge=1, le=MOST_PANELS)] | None = option(
        None,
        f"How many slices of a volume, or maps of a stack, to draw: up to {MOST_PANELS}.",
        otherwise="6, or all if there are up to 12",
        in_identity=False,
    )
