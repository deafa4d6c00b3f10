"""The options of a grid: where its nodes are, which of them are kept, and what is written there."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, Any, Literal, get_args

from rbfdask._base.errors import InputError
from rbfdask._base.option_kinds import (
    LISTED,
    FileOrData,
    Length,
    NumbersOrRows,
    Step,
    Switch,
    Whole,
    Within,
    as_list,
)
from rbfdask._base.options import Options, option
from rbfdask._base.times import in_seconds

LayerName = Literal["slope", "laplacian", "std", "gradient", "hessian", "power", "lower", "upper"]
LAYER_NAMES = get_args(LayerName)
# The layer of a threshold is this, followed by the number.
ABOVE = "above_"
MOST_REALISATIONS = 100_000
_MOST_THRESHOLDS = 100
# A bound that was given as a time is in seconds since 1970, and so nearly always beyond this.
_LEAST_STAMP = 3e7


def _flattened(bounds: list[Any]) -> list[float]:
    is_nested = bool(bounds) and isinstance(bounds[0], list)
    if not bounds or (is_nested and {*map(len, bounds)} != {2}):
        raise ValueError("must have a low and a high end for each axis")
    return [end for pair in bounds for end in pair] if is_nested else bounds


def _with_times(bounds: Any) -> Any:
    return in_seconds(as_list(bounds) if isinstance(bounds, str) else bounds)


def _with_durations(spacing: Any) -> Any:
    if isinstance(spacing, list | tuple):
        return list(map(_with_durations, spacing))
    is_duration = isinstance(spacing, timedelta) or type(spacing).__name__ == "timedelta64"
    return f"{in_seconds(spacing)}s" if is_duration else spacing


def _one_for_all(spacing: Any) -> Any:
    listed = as_list(_with_durations(spacing))
    return listed[0] if isinstance(listed, list) and len(listed) == 1 else listed


def _as_names(layers: Any) -> Any:
    listed = as_list(layers)
    return [name for name in listed if name != ""] if isinstance(listed, list) else listed


def _as_numbers(numbers: Any) -> Any:
    listed = [] if numbers is None else as_list(numbers)
    return listed if isinstance(listed, list) else [listed]


def _as_dtype(dtype: Any) -> Any:
    name = dtype.__name__ if isinstance(dtype, type) else str(dtype)
    return "float64" if dtype is float else name


_Bounds = Annotated[
    NumbersOrRows,
    Step("before", _with_times),
    Step("after", _flattened),
]
_Lengths = Annotated[list[Length], Within(min_length=1)]
_Counts = Annotated[list[Annotated[int, Within(ge=1)]], Within(min_length=1), LISTED]
_Layers = Annotated[
    tuple[LayerName, ...],
    Within(max_length=20),
    Step("before", _as_names),
    Step("after", lambda names: tuple(dict.fromkeys(names))),
]
Thresholds = Annotated[
    tuple[float, ...],
    Within(max_length=_MOST_THRESHOLDS),
    Step("before", _as_numbers),
    Step("after", lambda numbers: tuple(dict.fromkeys(numbers))),
]
Seed = Annotated[Whole, Within(ge=0, lt=2**63)]


@dataclass(frozen=True, kw_only=True)
class AreaOptions(Options):
    """The bounds and the masks, which a total takes too."""

    bounds: _Bounds | None = option(
        None,
        "The low and the high end of each axis. Those of time may be as in 2024-05-01T06:00.",
        metavar="X0,X1,Y0,Y1",
        otherwise="around the data",
    )
    mask_distance: Length | None = option(None, "Keep the nodes within this of the data.")
    mask_hull: Switch = option(False, "Keep the nodes within the data's convex hull.")
    mask_polygon: FileOrData | None = option(
        None, "Keep the nodes within the polygons of this file."
    )
    exclude_polygon: FileOrData | None = option(
        None, "Leave out the nodes within the polygons of this file, such as land."
    )


@dataclass(frozen=True, kw_only=True)
class GridOptions(AreaOptions):
    """The nodes and the mask. What is left out is chosen from the data."""

    spacing: Annotated[_Lengths | Length, Step("before", _one_for_all)] | None = option(
        None,
        "The distance between nodes: one, or one for each axis. It may have a unit: 20km, or 6h.",
        metavar="S",
        otherwise="about a node for each point",
    )
    shape: _Counts | None = option(
        None, "The number of nodes along each axis, in place of a spacing.", metavar="NX,NY"
    )
    registration: Literal["node", "cell"] | None = option(
        None,
        "Whether the bounds are the outer nodes or the outer edges of cells.",
        otherwise="node",
    )
    snap: Switch = option(False, "Move the bounds out to multiples of the spacing.")
    like: FileOrData | None = option(
        None, "Take the nodes and the CRS of this raster or curvilinear grid.", metavar="RASTER"
    )
    mask_footprint: Switch = option(
        False, "Keep the input raster's cells and fill its enclosed holes, but no others."
    )

    @property
    def counts_time(self) -> bool:
        """Whether a third axis has plain numbers, which are then in its own unit."""
        steps, bounds = self.spacing if isinstance(self.spacing, list) else [], self.bounds or []
        has_step = len(steps) > 2 and not isinstance(steps[-1], str)
        return has_step or (len(bounds) > 4 and max(map(abs, bounds[-2:])) < _LEAST_STAMP)  # type: ignore[arg-type]

    @property
    def places_nodes(self) -> bool:
        return bool(self.bounds or self.spacing or self.shape or self.registration or self.snap)

    def check(self) -> None:
        super().check()
        if self.spacing and self.shape:
            raise InputError("Give either a spacing or a shape, not both.")
        if self.mask_footprint and self.mask_polygon is not None:
            raise InputError("Give either ``mask_footprint`` or ``mask_polygon``, not both.")
        if self.like is not None and self.places_nodes:
            raise InputError(
                "``like`` fixes the nodes, so give no bounds, spacing or registration."
            )


@dataclass(frozen=True, kw_only=True)
class LayerOptions(Options):
    """What is written at the nodes. ``GridRequest`` inherits them."""

    layers: _Layers = option(
        (), f"Also write any of {', '.join(LAYER_NAMES)}.", metavar="NAME[,...]"
    )
    dtype: Annotated[Literal["float64", "float32"], Step("before", _as_dtype)] = option(
        "float64", "The precision of the output."
    )
    exceeds: Thresholds = option(
        (),
        "Also write the probability that the surface is above each of these, as NAME_above_T.",
        metavar="T[,...]",
    )
    cell_means: Switch = option(
        False, "Write the mean over each cell. The std, interval and exceedance are then its own."
    )
    realisations: Annotated[Whole, Within(ge=1, le=MOST_REALISATIONS)] | None = option(
        None, "Write so many surfaces that the data allow, in place of the best one."
    )
    seed: Seed = option(0, "The seed of the realisations.")

    @property
    def all_layers(self) -> tuple[str, ...]:
        return *self.layers, *(f"{ABOVE}{threshold:.15g}" for threshold in self.exceeds)

    def check(self) -> None:
        super().check()
        if self.seed and not self.realisations:
            raise InputError("``seed`` is that of ``realisations``. Give that too.")
        if self.cell_means and (others := set(self.layers) - {"std", "lower", "upper"}):
            raise InputError(
                f"A cell's mean has no {min(others)}. Leave that out of ``layers`` with "
                "``cell_means``."
            )
