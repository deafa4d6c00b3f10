"""A picture of a stored grid."""

import io
import math
from typing import Any

import numpy as np
import zarr

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.codecs import refuse_pickles
from rbfdask._base.locations import Location

_PIXELS = 800
# Along an axis. A chunk must be read whole, so a grid of more is drawn from some of its chunks.
_MOST_CHUNKS = 40


def draw_grid(store: Location, variable: str) -> bytes:
    """As PNG: a curve in 1-D, a shaded map in 2-D, and the middle slice of anything more."""
    from matplotlib.colors import LightSource
    from matplotlib.figure import Figure

    group = zarr.open_group(**store.for_zarr, mode="r")
    names = [
        name for name in _array(group, variable, store).attrs["_ARRAY_DIMENSIONS"] if name in group
    ]
    heights, axes = _thinned(
        _array(group, variable, store), [_array(group, n, store) for n in names[-2:]]
    )
    figure = Figure(figsize=(7, 5.2), dpi=120, layout="constrained")
    plot = figure.add_subplot()
    plot.set_xlabel(names[-1], parse_math=False)
    plot.set_ylabel(variable if len(axes) == 1 else names[-2], parse_math=False)
    if len(axes) == 1:
        plot.plot(axes[0], heights)
    else:
        extent = (*_edges(axes[1]), *_edges(axes[0]))
        is_long = not 0.1 < (extent[1] - extent[0]) / (extent[3] - extent[2]) < 10
        where: dict[str, Any] = {
            "origin": "lower",
            "extent": extent,
            "aspect": "auto" if is_long else "equal",
        }
        image = plot.imshow(heights, cmap="viridis", **where)
        steps = np.abs(np.diff(heights))
        if min(heights.shape) > 2 and np.isfinite(heights).all() and steps.any():
            shade = LightSource(315, 45).hillshade(heights, 0.5 / steps.mean(), dy=-1)
            plot.imshow(shade, cmap="gray", alpha=0.25, **where)
        figure.colorbar(image).set_label(variable, parse_math=False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _array(group: Any, name: str, store: Location) -> Any:
    refuse_pickles(group[name], store)
    return group[name]


def _thinned(array: Any, axes: list[Any]) -> tuple[Floats, list[Floats]]:
    leading = tuple(size // 2 for size in array.shape[: -len(axes)])
    sides = zip(array.shape[-len(axes) :], array.chunks[-len(axes) :], strict=True)
    rows = [_sampled(size, chunk) for size, chunk in sides]
    even = [np.linspace(axis[0], axis[-1], len(own)) for axis, own in zip(axes, rows, strict=True)]
    return array.oindex[(*leading, *rows)], even


def _sampled(size: int, chunk: int) -> Integers:
    rows = np.linspace(0, size - 1, min(size, _PIXELS)).round().astype(np.int64)
    span = chunk * math.ceil(size / chunk / _MOST_CHUNKS)
    return np.minimum(rows, rows // span * span + chunk - 1)


def _edges(nodes: Floats) -> tuple[float, float]:
    half = (nodes[1] - nodes[0]) / 2 if len(nodes) > 1 else 0.5
    return nodes[0] - half, nodes[-1] + half
