"""Completing a grid's options from the data."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._jobs.description import GridOptions
from rbfdask._library.grid import Grid, spacing_per_axis

Bounds = Sequence[tuple[float, float]]

# An automatic grid has about a node for each point, and never too few to show a surface.
_FEWEST_NODES = 10_000
_ROUND_STEPS = ("5", "2.5", "2", "1")


def choose_grid(options: GridOptions, data_bounds: Bounds, point_count: int) -> Grid:
    dimension = len(data_bounds)
    bounds = data_bounds if options.bounds is None else _pairs(options.bounds, dimension)
    chosen = [] if options.bounds else ["bounds"]
    spacing = None
    if options.spacing:
        spacing = spacing_per_axis(options.spacing, dimension)
    elif not options.shape:
        spacing = _round_spacing(bounds, point_count)
        chosen.append("spacing")
    if options.bounds is None and spacing:
        bounds = [_snap(*pair, step) for pair, step in zip(bounds, spacing, strict=True)]
    grid = Grid(bounds, spacing, options.shape, options.registration)
    origin = f" ({' and '.join(chosen)} chosen from the data)" if chosen else ""
    emit(Notice(f"Grid: {describe(grid)}{origin}"))
    warn_if_apart("The grid", grid.bounds, data_bounds, "that --bounds is X0,X1,Y0,Y1")
    return grid


def warn_if_apart(subject: str, bounds: Bounds, data_bounds: Bounds, order: str) -> None:
    """Swapped axes or other units put the targets far off, where any model gives nonsense."""
    size = max(high - low for low, high in data_bounds)
    gaps = [max(a - d, c - b) for (a, b), (c, d) in zip(bounds, data_bounds, strict=True)]
    if max(gaps) > size:
        shown = ",".join(f"{bound:.12g}" for pair in data_bounds for bound in pair)
        message = f"{subject} lies far outside the data ({shown}). Check the units, and {order}."
        warn_of_accuracy(message)


def describe(grid: Grid) -> str:
    steps = grid.spacing[:1] if len(set(grid.spacing)) == 1 else grid.spacing
    return (
        f"{' x '.join(map(str, grid.shape))} {grid.registration}s, "
        f"bounds {','.join(f'{bound:.12g}' for pair in grid.bounds for bound in pair)}, "
        f"spacing {','.join(f'{step:.12g}' for step in steps)}"
    )


def _pairs(numbers: Sequence[Any], dimension: int) -> Bounds:
    if len(numbers) != 2 * dimension:
        raise InputError(
            f"The data are {dimension}-D, so --bounds needs {2 * dimension} numbers "
            f"(x0,x1,y0,y1,...), not {len(numbers)}."
        )
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def _round_spacing(bounds: Bounds, point_count: int) -> list[float]:
    """One round step for all the axes, but for those shorter than it, which get their own."""
    nodes = max(point_count, _FEWEST_NODES)
    extents = [high - low if 0 < high - low < math.inf else 0.0 for low, high in bounds]
    spanned, step = sorted(filter(None, extents)), 1.0
    while spanned:
        step = math.exp((sum(map(math.log, spanned)) - math.log(nodes)) / len(spanned))
        if step <= spanned.pop(0):
            break
    return [_round_down(min(step, extent or step)) for extent in extents]


def _round_down(step: float) -> float:
    step *= 1 + 1e-9  # a round number that arithmetic left a little short
    candidates = (float(f"{digits}e{math.floor(math.log10(step))}") for digits in _ROUND_STEPS)
    return next((candidate for candidate in candidates if candidate <= step), step)


def _snap(low: float, high: float, step: float) -> tuple[float, float]:
    """Out to multiples of the step, so that grids of overlapping data share their nodes."""
    unit = Decimal(repr(step))  # in decimals, 0.3 is a multiple of 0.1
    first, last = math.floor(Decimal(repr(low)) / unit), math.ceil(Decimal(repr(high)) / unit)
    return float(first * unit), float(max(last, first + 1) * unit)
