"""A picture of a grid, however large."""

import io
import itertools
import math
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats, Integers, run_edges
from rbfdask._base.crs import crs_of, describe_crs, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._geometry.sphere import wrapped
from rbfdask._io.raster import Raster

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
PIXELS, MOST_DOTS = 1000, 20_000
# Along an axis. A chunk must be read whole, so a grid of more is drawn from some of its chunks.
_MOST_CHUNKS, _READ_AT_ONCE = 48, 2048
_NO_MATH: dict[str, Any] = {"parse_math": False}


def draw(
    raster: Raster,
    suffix: str = ".png",
    variable: str | None = None,
    points: Floats | None = None,
    slices: int = 6,
) -> bytes:
    """A curve in 1-D, a shaded map in 2-D, and level slices of anything more."""
    from matplotlib.figure import Figure

    number, shape = _number_of(raster, variable), raster.shape
    levels = _levels(shape[-3], slices) if len(shape) > 2 else [0]
    columns = math.ceil(math.sqrt(len(levels)))
    pixels, middle = PIXELS // columns, [size // 2 for size in shape[:-3]]
    sheets = [
        _thinned(raster, number, [*middle, level][: len(shape[:-2])], pixels) for level in levels
    ]
    size = (8, 6.4) if len(levels) == 1 else (11, 3.2 * math.ceil(len(levels) / columns) + 0.6)
    figure = Figure(figsize=size, dpi=120, layout="compressed")
    plots = figure.subplots(math.ceil(len(levels) / columns), columns, squeeze=False).ravel()
    for spare in plots[len(levels) :]:
        spare.remove()
    if len(shape) == 1:
        _draw_curve(plots[0], raster, raster.variables[number], sheets[0], points)
    else:
        colours = _colour_range(np.array(sheets))
        for plot, level, sheet in zip(plots, levels, sheets, strict=False):
            image = _draw_map(plot, raster, sheet, colours)
            _draw_dots(plot, raster, _near_level(plot, raster, points, level, levels))
        beyond = [
            bool(np.any(test(sheets, end)))
            for test, end in zip((np.less, np.greater), colours, strict=True)
        ]
        extend = ["neither", "max", "min", "both"][2 * beyond[0] + beyond[1]]
        bar = figure.colorbar(image, ax=list(plots[: len(levels)]), extend=extend)
        bar.set_label(raster.variables[number], **_NO_MATH)
    if raster.crs:
        figure.suptitle(describe_crs(raster.crs), fontsize="medium", **_NO_MATH)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=suffix[1:], bbox_inches="tight")
    return buffer.getvalue()


def _number_of(raster: Raster, variable: str | None) -> int:
    names = [name.casefold() for name in raster.variables]
    if variable is not None and variable.casefold() not in names:
        raise InputError(
            f"{raster.source} has no variable {variable!r}. It has {', '.join(raster.variables)}."
        )
    return 0 if variable is None else names.index(variable.casefold())


def _levels(size: int, slices: int) -> list[int]:
    return sorted({int((number + 0.5) * size / slices) for number in range(slices)})


def _thinned(raster: Raster, variable: int, leading: list[int], pixels: int) -> Floats:
    sides = list(zip(raster.shape, raster.chunks, strict=True))[-2:]
    picks = [_sampled(size, chunk, pixels) for size, chunk in sides]
    sheet = np.empty([len(own) for own in picks])
    groups = [
        itertools.starmap(slice, itertools.pairwise(run_edges(own // _READ_AT_ONCE).tolist()))
        for own in picks
    ]
    for parts in itertools.product(*groups):
        rows = [own[part] for own, part in zip(picks, parts, strict=True)]
        window = *(slice(i, i + 1) for i in leading), *(slice(r[0], r[-1] + 1) for r in rows)
        block = raster.read(variable, window)[(0,) * len(leading)]
        sheet[parts] = block[np.ix_(*(r - r[0] for r in rows))]
    return np.where(np.isfinite(sheet), sheet, np.nan)


def _sampled(size: int, chunk: int, pixels: int) -> Integers:
    rows = np.linspace(0, size - 1, min(size, pixels)).round().astype(np.int64)
    chunk = max(chunk, _READ_AT_ONCE)
    span = chunk * math.ceil(size / chunk / _MOST_CHUNKS)
    return np.minimum(rows, rows // span * span + chunk - 1)


def _colour_range(sheets: Floats) -> tuple[float, float]:
    """A few spikes must not take all the colours."""
    if not len(known := sheets[np.isfinite(sheets)]):
        return 0.0, 1.0
    low, high = np.percentile(known, [0.5, 99.5] if len(known) > 1000 else [0, 100]).tolist()
    margin = (abs(low) or 1.0) * 1e-6 * (high - low <= 1e-9 * abs(low))
    return low - margin, high + margin


def _draw_curve(
    plot: Any, raster: Raster, label: str, curve: Floats, points: Floats | None
) -> None:
    [(name, nodes)] = raster.axes.items()
    plot.plot(np.linspace(nodes[0], nodes[-1], len(curve)), curve, scalex=True)
    plot.set_xlabel(name, **_NO_MATH)
    plot.set_ylabel(label, **_NO_MATH)
    if points is not None:
        along_the_foot = {"transform": plot.get_xaxis_transform(), "scalex": False, "scaley": False}
        plot.plot(points[:, 0], np.full(len(points), 0.02), "k|", **along_the_foot)


def _draw_map(plot: Any, raster: Raster, sheet: Floats, colours: tuple[float, float]) -> Any:
    (y_name, y), (x_name, x) = list(raster.axes.items())[-2:]
    if raster.spacing is None:  # the picture's pixels are even, and these nodes are not
        sheet = sheet[np.ix_(_evened(y, sheet.shape[0]), _evened(x, sheet.shape[1]))]
    west, east, south, north = extent = (*_edges(x), *_edges(y))
    stretch = 1.0
    if is_geographic(raster.crs):
        stretch, x_name, y_name = (
            1 / max(math.cos(math.radians((south + north) / 2)), 0.2),
            "longitude",
            "latitude",
        )
    elif raster.crs:
        unit = crs_of(raster.crs).axis_info[0].unit_name
        x_name, y_name = f"{x_name} ({unit})", f"{y_name} ({unit})"
    is_long = not 0.1 < stretch * (north - south) / (east - west) < 10
    where = {"origin": "lower", "extent": extent, "aspect": "auto" if is_long else stretch}
    image = plot.imshow(sheet, cmap="viridis", vmin=colours[0], vmax=colours[1], **where)
    if min(sheet.shape) > 20:
        plot.imshow(_shadows(sheet), **where)
    plot.set_xlabel(x_name, **_NO_MATH)
    plot.set_ylabel(y_name, **_NO_MATH)
    plot.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    plot.locator_params(nbins=5 if len(raster.shape) == 2 else 2)
    return image


def _shadows(sheet: Floats) -> Floats:
    """Shade the relief as RGBA: white where a slope faces north-west, black where it faces away."""
    northward, eastward = np.nan_to_num(np.gradient(sheet))
    facing = eastward - northward
    typical = np.abs(facing[facing != 0]).mean() if facing.any() else 1.0
    light = np.tanh(facing / (3 * typical))
    return np.stack([*[light > 0] * 3, np.abs(light) * np.where(light > 0, 0.3, 0.55)], axis=-1)


def _near_level(
    plot: Any, raster: Raster, points: Floats | None, level: int, levels: list[int]
) -> Floats | None:
    """Title a slice, and give the points that are nearer to it than to any other."""
    if len(raster.shape) < 3:
        return points
    name, nodes = list(raster.axes.items())[-3]
    plot.set_title(f"{name} = {raster.label(name, level)}", fontsize="medium", **_NO_MATH)
    if points is None or points.shape[1] < 3:
        return points
    return points[np.abs(points[:, 2:3] - nodes[levels]).argmin(axis=1) == levels.index(level)]


def _draw_dots(plot: Any, raster: Raster, points: Floats | None) -> None:
    if points is None or not len(points):
        return
    x = wrapped(points[:, 0], plot.get_xlim()[0]) if is_geographic(raster.crs) else points[:, 0]
    style = {"markersize": min(max(60 / len(points) ** 0.5, 0.7), 4), "markeredgewidth": 0}
    plot.plot(
        x, points[:, 1], "ko", alpha=0.7, rasterized=True, scalex=False, scaley=False, **style
    )


def _evened(nodes: Floats, count: int) -> Integers:
    even = np.linspace(nodes[0], nodes[-1], PIXELS)
    return np.interp(even, nodes, np.linspace(0, count - 1, len(nodes))).round().astype(np.int64)


def _edges(nodes: Floats) -> tuple[float, float]:
    half = float(nodes[-1] - nodes[0]) / (len(nodes) - 1) / 2 if len(nodes) > 1 else 0.5
    return float(nodes[0]) - half, float(nodes[-1]) + half
