"""The panels of a picture: their axes, titles, isolines and dots."""

import math
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import crs_of, is_geographic
from rbfdask._figures.colours import Scale
from rbfdask._figures.relief import is_depth
from rbfdask._figures.sheets import Slicing, edges_of, is_stack
from rbfdask._geometry.sphere import wrapped
from rbfdask._io.raster import Raster

# Names and units come from users' files, and a dollar sign in one is no formula.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# More lines than this would hide the map.
_MOST_ISOLINES = 60
# Lines are traced on at most this many nodes a side, which bounds their vertices on a noisy grid.
_ISOLINE_NODES = 500
# Labels of isolines that are nearer to each other than this would overlap.
_LABEL_INCHES = 0.25
# A position with more characters than this is rounded, to a hundredth of the spacing or finer.
_LONGEST_POSITION = 7
# A slice shows the points within this fraction of the volume's extent, on either side.
_SLAB = 1 / 40


class Axis(NamedTuple):
    name: str
    nodes: Floats
    unit: str | None

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)

    @property
    def length(self) -> float:
        low, high = edges_of(self.nodes)
        return high - low

    def even_nodes(self, count: int) -> Floats:
        return np.linspace(self.nodes[0], self.nodes[-1], count)


class View(NamedTuple):
    """What all the panels of a picture share."""

    raster: Raster
    slicing: Slicing
    axes: list[Axis]

    @classmethod
    def of(cls, raster: Raster, slicing: Slicing) -> "View":
        axes = [
            Axis(name, nodes, raster.attributes.get(name, {}).get("units"))
            for name, nodes in raster.axes.items()
        ]
        if len(axes) > 1 and is_geographic(raster.crs):
            axes[-2] = axes[-2]._replace(name="latitude", unit="°")
            axes[-1] = axes[-1]._replace(name="longitude", unit="°")
        elif len(axes) > 1 and raster.crs:
            unit = crs_of(raster.crs).axis_info[0].unit_name
            axes[-2:] = [axis._replace(unit="m" if unit == "metre" else unit) for axis in axes[-2:]]
        return cls(raster, slicing, axes)

    @property
    def up(self) -> Axis:
        return self.axes[self.slicing.shown[0]]

    @property
    def right(self) -> Axis:
        return self.axes[self.slicing.shown[-1]]

    @property
    def is_section(self) -> bool:
        return self.slicing.shown[0] < len(self.axes) - 2

    @property
    def is_volume(self) -> bool:
        return self.is_section or (len(self.axes) > 2 and not is_stack(self.raster))

    @property
    def has_one_unit(self) -> bool:
        """Whether lengths up a panel can be compared with lengths across it."""
        return not self.is_section or (self.up.name == "z" and not is_geographic(self.raster.crs))

    @property
    def true_shape(self) -> float:
        """A panel's height over its width, if it were drawn to scale."""
        shape = self.up.length / self.right.length
        if is_geographic(self.raster.crs) and not self.is_section:
            shape /= max(math.cos(math.radians(np.mean(edges_of(self.up.nodes)))), 0.2)
        return shape

    @property
    def shape(self) -> float:
        """A panel's height over its width: to scale, unless that would leave only a sliver."""
        if not self.is_section:
            return min(max(self.true_shape, 0.1), 10)
        return min(max(self.true_shape, 0.15), 4) if self.has_one_unit else 0.5

    @property
    def slab(self) -> float:
        """How far from a slice a point may be, and still be marked on it."""
        across, bounds = self.slicing.across, self.raster.bounds
        assert across is not None
        extent = np.ptp(bounds[::-1][across] if bounds else self.axes[across].nodes)
        return float(f"{_SLAB * extent:.2g}")

    def title(self, number: int, node: int) -> str:
        """Name a node of an axis: by its date, its label or its coordinate."""
        axis, name = self.axes[number], list(self.raster.axes)[number]
        text = self.raster.label(name, node)
        if "since" in (axis.unit or ""):
            return text
        if self.is_volume and len(axis.nodes) > 1 and len(text) > _LONGEST_POSITION:
            decimals = max(2 - math.floor(math.log10(np.diff(axis.nodes).min())), 0)
            text = f"{round(float(axis.nodes[node]), decimals) + 0:.12g}"
        return f"{axis.name} = {text} {axis.unit or ''}".strip().replace(" °", "°")


def with_unit(name: str, unit: str | None) -> str:
    """Add the unit to a name, unless the name ends with it or it is CF's 1, for a pure number."""
    is_said = not unit or unit == "1" or name.endswith((f"({unit})", f"[{unit}]"))
    return name if is_said else f"{name} ({unit})"


def draw_sheet(plot: Any, view: View, sheet: Floats, scale: Scale, shadows: Floats | None) -> Any:
    """Draw a sheet in its colours, and label its axes. Return the image."""
    where = {
        "origin": "lower",
        "extent": (*edges_of(view.right.nodes), *edges_of(view.up.nodes)),
        "aspect": view.shape * view.right.length / view.up.length,
        # A blend of two codes or of two angles would be a value that is in neither cell.
        "interpolation_stage": "rgba",
    }
    image = plot.imshow(
        scale.positions(sheet), cmap=scale.colormap, vmin=scale.low, vmax=scale.high, **where
    )
    if shadows is not None:
        plot.imshow(shadows, **where)
    plot.set_autoscale_on(False)
    if view.is_section and is_depth(view.up.name) and view.up.nodes.mean() > 0:
        plot.invert_yaxis()
    plot.set_xlabel(view.right.label, **PLAIN_TEXT)
    plot.set_ylabel(view.up.label, **PLAIN_TEXT)
    plot.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    return image


def isoline_levels(sheets: Floats, scale: Scale, interval: float | str) -> tuple[float, Floats]:
    """Return the interval, widened if it gives too many lines, and its multiples in the data."""
    from matplotlib.ticker import MaxNLocator

    known = sheets[np.isfinite(sheets)]
    if isinstance(interval, str):
        ticks = MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(scale.low, scale.high)
        interval = 30.0 if scale.is_cyclic else float(ticks[1] - ticks[0])
    if not len(known) or np.ptp(known) <= 1e-9 * np.abs(known).max():
        return interval, np.empty(0)
    low, high = known.min(), known.max()
    if (high - low) / interval > _MOST_ISOLINES:
        # Spikes beyond the colours lose their lines before the rest of the map loses any.
        low, high = np.clip([low, high], scale.low, scale.high)
        interval *= max(math.ceil((high - low) / interval / _MOST_ISOLINES), 1)
    levels = interval * np.arange(math.ceil(low / interval), high // interval + 1)
    # A line at the least or the greatest value would only trace the nodes that a limit cut off.
    return interval, levels[(known.min() < levels) & (levels < known.max())]


def draw_isolines(plot: Any, view: View, sheet: Floats, scale: Scale, levels: Floats) -> None:
    rows, columns = (slice(None, None, math.ceil(side / _ISOLINE_NODES)) for side in sheet.shape)
    y, x = view.up.even_nodes(sheet.shape[0])[rows], view.right.even_nodes(sheet.shape[1])[columns]
    sheet = sheet[rows, columns]
    if min(sheet.shape) < 2 or np.isnan(sheet).all():
        return
    if scale.is_cyclic:  # every level would be drawn along the seam, where 360 meets 0
        jumps = [np.abs(np.diff(sheet, axis=axis, append=np.nan)) > 180 for axis in (0, 1)]
        sheet = np.where(jumps[0] | jumps[1], np.nan, sheet)
    inks = np.where(scale.is_dark(levels), "white", "black").tolist()
    lines = plot.contour(
        x, y, sheet, levels, colors=inks, linewidths=0.5, linestyles="solid", alpha=0.65
    )
    _label_isolines(plot, view, lines, levels)


def _label_isolines(plot: Any, view: View, lines: Any, levels: Floats) -> None:
    from matplotlib.patheffects import withStroke

    most_labelled = 8 if len(view.slicing.nodes) == 1 else 4
    step = next(step for step in (1, 2, 5, 10, 20) if len(levels) <= step * most_labelled)
    labelled = levels
    if len(levels) > 1:  # multiples of the wider interval are the rounder numbers
        labelled = levels[np.round(levels / (levels[1] - levels[0])) % step == 0]
    taken: list[Floats] = []
    for label in plot.clabel(lines, labelled, fmt="%.10g", fontsize=7, colors="black"):
        place = plot.transData.transform(label.get_position()) / plot.figure.dpi
        label.set_visible(all(math.dist(place, other) > _LABEL_INCHES for other in taken))
        taken += [place] * label.get_visible()
        label.set(alpha=1, path_effects=[withStroke(linewidth=1.5, foreground="white", alpha=0.8)])


def _dots_of(view: View, points: Floats) -> list[Floats]:
    """Return each panel's dots as (up, right). A slice of a volume gets only the points near it."""
    last, across, nodes = len(view.axes) - 1, view.slicing.across, view.slicing.nodes
    points = np.unique(points, axis=0).astype(float)
    if view.is_section and points.shape[1] < 3:  # they have no place along the third axis
        return [np.empty((0, 2))] * len(nodes)
    if is_geographic(view.raster.crs):
        points[:, 0] = wrapped(points[:, 0], edges_of(view.axes[-1].nodes)[0])
    dots = points[:, [last - axis for axis in view.slicing.shown]]
    is_inside = np.ones(len(dots), bool)
    for along, axis in zip(dots.T, (view.up, view.right), strict=True):
        low, high = edges_of(axis.nodes)
        is_inside &= (low <= along) & (along <= high)
    if across is None or points.shape[1] < 3:
        return [dots[is_inside]] * len(nodes)
    distances = (np.abs(points[:, last - across] - view.axes[across].nodes[node]) for node in nodes)
    return [dots[is_inside & (distance <= view.slab)] for distance in distances]


def draw_dots(plots: list[Any], view: View, sheets: Floats, scale: Scale, points: Floats) -> None:
    """Mark the points, which have x first, in black or white: whichever shows at more of them."""
    dots, grounds = _dots_of(view, points), []
    for sheet, own in zip(sheets, dots, strict=True):
        cells = tuple(
            np.interp(along, edges_of(axis.nodes), (0, side)).astype(int).clip(max=side - 1)
            for along, axis, side in zip(own.T, (view.up, view.right), sheet.shape, strict=True)
        )
        grounds.append(scale.positions(sheet[cells]))
    is_dark = scale.is_dark(np.concatenate(grounds))
    style = {
        "color": "white" if 2 * is_dark.sum() > len(is_dark) else "black",
        "markersize": min(max(60 / math.sqrt(len(is_dark) or 1), 0.8), 4),
        "markeredgewidth": 0,
        # A crowd of dots is faint, so that the map still shows through it.
        "alpha": 0.75 if len(is_dark) < 5000 else 0.4,
    }
    for plot, own in zip(plots, dots, strict=True):
        plot.plot(own[:, 1], own[:, 0], "o", rasterized=True, **style)
