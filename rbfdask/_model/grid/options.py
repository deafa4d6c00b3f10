"""The options of a grid, as flags and jobs give them."""

from dataclasses import dataclass
from typing import Annotated, Any

from rbfdask._base.option_kinds import (
    LENGTH,
    NUMBERS_OR_ROWS,
    READ_PATH,
    SWITCH,
    WRITTEN_PATH,
    Within,
    choice,
    numbers,
    several_of,
)
from rbfdask._base.options import option
from rbfdask._base.units import Length, parse_length

_LENGTH: Any = LENGTH.in_jobs
CONTOUR_NODES = ("bounds", "spacing", "shape", "snap")
LAYER_NAMES = ("slope", "laplacian", "std", "gradient", "hessian", "power", "lower", "upper")


@dataclass(frozen=True, kw_only=True)
class NodeOptions:
    """They make a ``Grid`` and a ``Mask``, through which they enter the digest."""

    bounds: Any = option(
        None,
        NUMBERS_OR_ROWS,
        "The low and the high end of each axis.",
        metavar="X0,X1,Y0,Y1",
        otherwise="around the data",
    )
    spacing: Any = option(
        None,
        numbers(
            _LENGTH | Annotated[list[_LENGTH], Within(min_length=1)], parse_length, metavar="S"
        ),
        "The distance between nodes: one, or one for each axis. It may have a unit, as in 20km.",
        otherwise="about a node for each point",
    )
    shape: Any = option(
        None,
        numbers(Annotated[list[Annotated[int, Within(ge=1)]], Within(min_length=1)], int),
        "The number of nodes along each axis, in place of a spacing.",
        metavar="NX,NY",
    )
    registration: str | None = option(
        None,
        choice("node", "cell"),
        "Whether the bounds are the outer nodes or the outer edges of cells.",
        otherwise="node",
    )
    snap: bool = option(False, SWITCH, "Move the bounds out to multiples of the spacing.")
    like: str | None = option(
        None,
        READ_PATH,
        "Take the nodes and the CRS of this raster or curvilinear grid.",
        metavar="RASTER",
    )
    mask_distance: Length | None = option(None, LENGTH, "Keep the nodes within this of the data.")
    mask_hull: bool = option(False, SWITCH, "Keep the nodes within the data's convex hull.")
    mask_polygon: str | None = option(
        None, READ_PATH, "Keep the nodes within this vector file or list of vertices."
    )
    mask_footprint: bool = option(
        False, SWITCH, "Keep the input raster's cells and fill its enclosed holes, but no others."
    )


@dataclass(frozen=True, kw_only=True)
class LayerOptions:
    """What is written at the nodes. ``GridRequest`` inherits them."""

    layers: tuple[str, ...] = option(
        (), several_of(*LAYER_NAMES), f"Also write any of {', '.join(LAYER_NAMES)}."
    )
    dtype: str = option("float64", choice("float64", "float32"), "The precision of the output.")
    plot: str | None = option(
        None, WRITTEN_PATH, "Also draw a picture of the grid.", metavar="MAP.png", in_digest=False
    )
