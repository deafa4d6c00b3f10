"""A picture of a grid, however large: a curve, a map, or panels of a stack or a volume."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import describe_crs
from rbfdask._base.errors import InputError
from rbfdask._figures import panels, relief
from rbfdask._figures.colours import Scale, colormap_named, scale_of
from rbfdask._figures.options import MOST_PANELS, PictureOptions, parse_cut
from rbfdask._figures.panels import PLAIN_TEXT, View, with_unit
from rbfdask._figures.sheets import edges_of, read_sheets, slicing_of
from rbfdask._io.raster import Raster

if TYPE_CHECKING:
    from rbfdask._figures.canvas import Picture

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
MOST_DOTS = 20_000
_DPI = 140
# The most inches that one panel may take across and up, and that several may take together.
_ROOM_FOR_ONE = 7.0, 6.0
_ROOM_FOR_MANY = 10.0, 7.5
# On a coarser grid than this, unasked shading would show the cells and not the relief.
_FEWEST_SHADED_NODES = 21


def check_picture_suffix(name: str) -> None:
    if not name.lower().endswith(PICTURE_SUFFIXES):
        raise InputError(
            f"A picture's name must end in {', '.join(PICTURE_SUFFIXES)}. Rename {name}."
        )


def check_picture(
    options: PictureOptions, dimension: int, bounds: Sequence[Sequence[float]] | None = None
) -> None:
    """Refuse options that cannot draw a grid of this dimension, and of these bounds, x first."""
    if options.colormap is not None:
        colormap_named(options.colormap)
    axis, positions = parse_cut("z" if options.cut is None else options.cut)
    if options.cut and dimension < 3:
        raise InputError(f"``cut`` slices a volume, and this grid is {dimension}-D. Leave it out.")
    if positions and options.slices:
        raise InputError("``cut`` says where the slices are. Leave out ``slices``.")
    if (count := options.slices or len(positions)) > MOST_PANELS:
        raise InputError(f"A picture holds {MOST_PANELS} slices, not {count}. Ask for fewer.")
    for position in positions:
        if bounds is not None and not bounds[axis][0] <= position <= bounds[axis][1]:
            raise InputError(
                f"``cut`` is at {position:.10g}, outside the grid. Choose a position from "
                f"{bounds[axis][0]:.10g} to {bounds[axis][1]:.10g}."
            )


def draw(
    raster: Raster, suffix: str, options: PictureOptions, points: Floats | None = None
) -> bytes:
    """Draw a raster as the content of a file with this suffix."""
    return figure_of(raster, options, points).as_bytes(suffix)


def figure_of(raster: Raster, options: PictureOptions, points: Floats | None = None) -> "Picture":
    """Draw a raster as a matplotlib figure, with dots at the points, which have x first."""
    bounds = [edges_of(nodes) for nodes in list(raster.axes.values())[:-4:-1]]
    check_picture(options, len(raster.shape), bounds)
    number = variable_number(raster.variables, options.variable, raster.source)
    view = View.of(raster, slicing_of(raster, options))
    sheets = read_sheets(raster, number, view.slicing)
    if points is None or not options.dots or not len(points):
        points = None
    else:
        points = points[:: math.ceil(len(points) / MOST_DOTS)]
    draw_figure = _curve if len(raster.shape) == 1 else _maps
    return draw_figure(view, raster.variables[number], sheets, options, points)


def variable_number(variables: Sequence[str], variable: str | None, source: str) -> int:
    """Find a variable by its name in any case, or else take the first."""
    if variable in variables:
        return variables.index(variable)
    names = [name.casefold() for name in variables]
    if variable is not None and variable.casefold() not in names:
        raise InputError(f"{source} has no variable {variable!r}. It has {', '.join(variables)}.")
    return 0 if variable is None else names.index(variable.casefold())


def _curve(
    view: View, name: str, sheets: Floats, options: PictureOptions, points: Floats | None
) -> "Picture":
    from rbfdask._figures.canvas import Picture

    figure = Picture(figsize=(8, 4.5), dpi=_DPI, layout="constrained")
    plot, attributes = figure.add_subplot(), view.raster.attributes.get(name, {})
    scale = scale_of(sheets, attributes, options)
    style = "." if scale.classes or scale.is_cyclic else "-"
    plot.plot(view.right.even_nodes(sheets.shape[1]), scale.positions(sheets[0]), style)
    if scale.classes:
        plot.set_yticks(range(len(scale.classes)), scale.classes.values(), **PLAIN_TEXT)
    elif options.color_range:
        plot.set_ylim(scale.low, scale.high)
    plot.set_xlabel(view.right.label, **PLAIN_TEXT)
    plot.set_ylabel(with_unit(name, attributes.get("units")), **PLAIN_TEXT)
    plot.grid(color="0.9")
    if points is not None:
        foot, transform = np.full(len(points), 0.02), plot.get_xaxis_transform()
        plot.plot(points[:, 0], foot, "k|", transform=transform, scalex=False, scaley=False)
    return figure


def _maps(
    view: View, name: str, sheets: Floats, options: PictureOptions, points: Floats | None
) -> "Picture":
    attributes, across = view.raster.attributes.get(name, {}), view.slicing.across
    scale, unit = scale_of(sheets, attributes, options), attributes.get("units")
    notes, levels = _notes(view, points), np.empty(0)
    if options.isolines and not scale.classes:
        interval, levels = panels.isoline_levels(sheets, scale, options.isolines)
        notes.append(f"Contour interval {interval:.6g} {unit or ''}".strip())
    is_shaded = options.shade
    if is_shaded is None:
        is_relief = not (view.is_volume or scale.classes or scale.is_cyclic)
        is_relief &= min(sheets.shape[1:]) >= _FEWEST_SHADED_NODES
        is_shaded = is_relief and relief.holds_heights(name, attributes, view.raster.crs)
    # Where depths are positive, the greater value is the lower ground.
    upward = -1 if relief.is_depth(name) and np.nansum(sheets) > 0 else 1
    pixel_shape = view.shape * sheets.shape[2] / sheets.shape[1]

    figure, plots = _empty_panels(view)
    for plot, node, sheet in zip(plots, view.slicing.nodes, sheets, strict=True):
        shadows = relief.shadows(upward * sheet, pixel_shape) if is_shaded else None
        image = panels.draw_sheet(plot, view, sheet, scale, shadows)
        if len(levels):
            panels.draw_isolines(plot, view, sheet, scale, levels)
        if across is not None:
            plot.set_title(view.title(across, node), fontsize="medium", **PLAIN_TEXT)
    if points is not None:
        panels.draw_dots(plots, view, sheets, scale, points)
    _add_colour_bar(figure, plots, image, scale, with_unit(name, unit))
    if notes:
        caption = textwrap.fill("  ·  ".join(notes), int(14 * figure.get_figwidth()))
        figure.supxlabel(caption, fontsize="small", color="0.35", **PLAIN_TEXT)
    return figure


def _notes(view: View, points: Floats | None) -> list[str]:
    """List what a reader needs to know, and cannot see from the panels."""
    raster, across = view.raster, view.slicing.across
    notes = [describe_crs(raster.crs)] if raster.crs else []
    notes += [view.title(axis, size // 2) for axis, size in enumerate(raster.shape[:-3])]
    if across is not None and not view.is_volume and len(view.slicing.nodes) < raster.shape[across]:
        notes.append(f"{len(view.slicing.nodes)} of {raster.shape[across]:,} maps")
    if across is not None and points is not None and points.shape[1] > 2:
        reach = f"{view.slab:g} {(view.axes[across].unit or '').partition(' since ')[0]}".strip()
        notes.append(f"Dots are within {reach} of a slice")
    if view.has_one_unit and not math.isclose(view.shape, view.true_shape):
        stretched = "Vertical exaggeration" if view.is_section else f"{view.up.name} is scaled by"
        notes.append(f"{stretched} {float(f'{view.shape / view.true_shape:.2g}'):g}")
    return notes


def _empty_panels(view: View) -> tuple["Picture", list[Any]]:
    """Lay the panels out in the number of columns that makes them largest."""
    from rbfdask._figures.canvas import Picture

    count = len(view.slicing.nodes)
    across, up = _ROOM_FOR_ONE if count == 1 else _ROOM_FOR_MANY

    def width_with(columns: int) -> float:
        return min(across / columns, up / math.ceil(count / columns) / view.shape)

    columns = max(range(1, count + 1), key=width_with)
    rows, width = math.ceil(count / columns), width_with(columns)
    size = columns * (width + 0.15) + 2, rows * (width * view.shape + 0.35) + 0.9
    figure = Picture(figsize=size, dpi=_DPI, layout="compressed")
    plots = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for number, plot in enumerate(plots):
        plot.tick_params(labelsize="small")
        plot.locator_params("x", nbins=max(int(width / 0.9), 2), steps=[1, 2, 5, 10])
        plot.locator_params("y", nbins=max(int(width * view.shape / 0.7), 3), steps=[1, 2, 5, 10])
        for axis, is_outer in (
            (plot.xaxis, number // columns == rows - 1),
            (plot.yaxis, number % columns == 0),
        ):
            axis.set_tick_params(label1On=is_outer)
            axis.label.set_visible(is_outer)
    return figure, plots


def _add_colour_bar(figure: Any, plots: list[Any], image: Any, scale: Scale, label: str) -> None:
    bar = figure.colorbar(image, ax=plots, extend=scale.extend, aspect=32, pad=0.025)
    bar.set_label(label, **PLAIN_TEXT)
    bar.ax.tick_params(labelsize="small")
    if scale.classes:
        count = len(scale.classes)
        size = min(9, 45 * figure.get_figheight() / count)
        bar.set_ticks(range(count), labels=scale.classes.values(), fontsize=size, **PLAIN_TEXT)
        bar.ax.tick_params(length=0)
        bar.ax.invert_yaxis()
    elif scale.is_cyclic and scale.high - scale.low == 360:
        bar.set_ticks(np.linspace(scale.low, scale.high, 5))
    else:
        bar.formatter.set_useOffset(False)
