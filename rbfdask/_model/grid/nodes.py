"""``Grid``: regularly spaced targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats
from rbfdask._base.checks import one_of, positive_number, true_or_false, whole_number
from rbfdask._base.errors import InputError
from rbfdask._base.locations import PathLike
from rbfdask._base.times import in_seconds
from rbfdask._io.arrays import as_floats
from rbfdask._io.opening import open_raster
from rbfdask._io.raster import Raster

# The low and the high end of each axis.
Bounds = Sequence[tuple[float, float]]

REGISTRATIONS = ("node", "cell")

_MOST_NODES_ON_AN_AXIS = 10**9
_MOST_NODES = 10**15
# An extent within this many steps of a whole number is one, whatever decimals rounding has lost.
_STEP_SLACK = 1e-6


@dataclass(frozen=True, init=False)
class Grid:
    """A regular grid, given by its bounds and either its spacing or its shape.

    Parameters
    ----------
    bounds : [(x0, x1), (y0, y1), ...]
        The low and the high end of each axis. Those of time may be times, and its spacing a
        duration. They become seconds since 1970.
    spacing : float, or one for each axis
        It is kept exactly. If it does not divide an extent, the upper bound moves out to the
        next whole step.
    shape : (nx, ny, ...)
        The number of nodes along each axis, x first.
    registration : {"node", "cell"}
        Whether the bounds are the outer nodes, or the outer edges of cells centred on the nodes.
    snap : bool
        Move the bounds out to multiples of the spacing, so that grids share their nodes.

    Notes
    -----
    The first four are attributes afterwards, the first three with an entry for each axis.

    Examples
    --------
    >>> import rbfdask
    >>> grid = rbfdask.Grid([(0, 100), (0, 45)], spacing=10)
    >>> grid.shape, grid.bounds
    ((11, 6), ((0.0, 100.0), (0.0, 50.0)))
    >>> rbfdask.Grid([(0, 100)], shape=[4], registration="cell").axes
    (array([12.5, 37.5, 62.5, 87.5]),)
    """

    __module__ = "rbfdask"

    bounds: tuple[tuple[float, float], ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    registration: str

    def __init__(
        self,
        bounds: Any,
        spacing: float | Sequence[float] | None = None,
        shape: Sequence[int] | None = None,
        registration: str = "node",
        *,
        snap: bool = False,
    ) -> None:
        spare = int(one_of("registration", registration, REGISTRATIONS) == "node")
        limits = check_bounds(bounds)
        if (spacing is None) == (shape is None):
            raise InputError("A grid needs either a spacing or a shape, and not both.")
        if true_or_false("snap", snap) and spacing is None:
            raise InputError("Snapping moves the bounds to multiples of a spacing. Give one.")
        if shape is None:
            steps = spacing_per_axis(spacing, len(limits))
            if snap:
                limits = [snapped(*pair, step) for pair, step in zip(limits, steps, strict=True)]
            axes = [
                _by_spacing(*pair, step, spare) for pair, step in zip(limits, steps, strict=True)
            ]
        else:
            counts = [whole_number("shape", n, 1) for n in _per_axis("shape", shape, len(limits))]
            axes = [_by_count(*pair, n, spare) for pair, n in zip(limits, counts, strict=True)]
        for name, value in zip(
            ("bounds", "spacing", "shape"), zip(*axes, strict=True), strict=True
        ):
            object.__setattr__(self, name, value)
        object.__setattr__(self, "registration", registration)
        self._check_size()

    @classmethod
    def like(cls, path: PathLike) -> "Grid":
        """Take the grid of a raster.

        Parameters
        ----------
        path : path or URL
            GeoTIFF, NetCDF, zarr or Esri's ASCII format.

        Returns
        -------
        Grid
            With the raster's nodes and registration.

        Examples
        --------
        >>> import rbfdask
        >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
        >>> model.write_grid(rbfdask.Grid([(0, 2), (0, 1)], spacing=0.5), "plane.tif")
        >>> rbfdask.Grid.like("plane.tif").shape
        (5, 3)
        """
        return grid_of(open_raster(path))

    @property
    def axes(self) -> tuple[Floats, ...]:
        """The coordinates of the nodes along each axis, x first, ascending."""
        start = 0.0 if self.registration == "node" else 0.5
        axes = []
        for (low, high), step, count in zip(self.bounds, self.spacing, self.shape, strict=True):
            nodes = low + (np.arange(count) + start) * step
            if self.registration == "node":
                nodes[-1] = high
            axes.append(nodes)
        return tuple(axes)

    def _check_size(self) -> None:
        if max(self.shape) > _MOST_NODES_ON_AN_AXIS or math.prod(self.shape) > _MOST_NODES:
            raise _too_large(" x ".join(f"{count:,}" for count in self.shape))
        for (low, high), step in zip(self.bounds, self.spacing, strict=True):
            if high > low and step < 4 * EPSILON * max(abs(low), abs(high)):
                raise InputError(
                    f"A spacing of {step:g} is lost in rounding at coordinates near {high:g}. "
                    "Use a larger one."
                )


def grid_of(raster: Raster) -> Grid:
    if raster.bounds is None or raster.spacing is None:
        raise InputError(
            f"The nodes of {raster.source} are not evenly spaced, as a grid's must be."
        )
    if all(raster.spacing):
        grid = Grid(raster.bounds, raster.spacing, registration=raster.registration)
        if grid.shape == raster.shape[::-1]:
            return grid
    return Grid(raster.bounds, shape=raster.shape[::-1], registration=raster.registration)


def snapped(low: float, high: float, step: float) -> tuple[float, float]:
    unit = Decimal(repr(step))  # in decimals, 0.3 is a multiple of 0.1
    slack = Decimal(_STEP_SLACK)
    first = math.floor(Decimal(repr(low)) / unit + slack)
    last = math.ceil(Decimal(repr(high)) / unit - slack)
    return float(first * unit), float(max(last, first + 1) * unit)


def spacing_per_axis(spacing: Any, dimension: int) -> list[float]:
    spacing = in_seconds(spacing)
    steps = [spacing] * dimension if np.ndim(spacing) == 0 else spacing
    return [positive_number("spacing", step) for step in _per_axis("spacing", steps, dimension)]


def _per_axis(name: str, given: Any, dimension: int) -> list[Any]:
    entries = [given] if np.ndim(given) == 0 else list(given)
    if len(entries) != dimension:
        raise InputError(
            f"The grid is {dimension}-D, so its {name} needs {dimension} entries, not {given!r}."
        )
    return entries


def check_bounds(bounds: Any) -> list[tuple[float, float]]:
    table = as_floats("bounds", in_seconds(bounds))
    if table.ndim != 2 or table.shape[1] != 2 or not len(table):
        raise InputError(f"``bounds`` must be a (low, high) pair for each axis, not {bounds!r}.")
    pairs = [(low, high) for low, high in table.tolist()]
    if not all(0 <= high - low < math.inf for low, high in pairs):
        raise InputError(f"``bounds`` must be finite, each with its low end first, not {pairs}.")
    return pairs


Axis = tuple[tuple[float, float], float, int]


def _by_spacing(low: float, high: float, step: float, spare: int) -> Axis:
    if high == low:
        raise _no_extent(low)
    exact = (high - low) / step
    if exact > _MOST_NODES:
        raise _too_large(f"over {_MOST_NODES:.0e}")
    slack = _STEP_SLACK + 4 * EPSILON * max(abs(low), abs(high)) / step
    steps = max(math.ceil(exact - min(slack, 0.01)), 1)
    return (low, high if abs(steps - exact) <= slack else low + steps * step), step, steps + spare


def _by_count(low: float, high: float, count: int, spare: int) -> Axis:
    if high == low and count == spare:  # a single node, as for a slice of a volume
        return (low, high), 0.0, 1
    if high == low:
        raise _no_extent(low)
    if count == spare:
        raise InputError(
            f"One node cannot be both bounds, {low:g} and {high:g}. Give the shape 2 or more, "
            "or use cell registration."
        )
    return (low, high), (high - low) / (count - spare), count


def _no_extent(bound: float) -> InputError:
    return InputError(
        f"Both bounds of an axis are {bound:g}. Widen them or, for a slice, give it a shape of 1."
    )


def _too_large(nodes: str) -> InputError:
    return InputError(
        f"A grid of {nodes} nodes is too large. Check that the spacing and the bounds are in the "
        "units of the coordinates."
    )
