"""Shapes on named layers, as drawings and the XML formats have them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.formats.archives import choose_named
from rbfdask._io.formats.vector.features import Features, Purpose, text_fields
from rbfdask.findings import Finding, ShapesAtZero

# The dimensions of the geometries that serve each purpose, the best first.
_DIMENSIONS = {
    "points": [{0, 1, 2}],
    "faults": [{1, 2}],
    "breaklines": [{1, 2}],
    "mask": [{2}, {1}],
}
_NOUNS = {"points": "points or lines", "mask": "outlines"}
_KINDS = ("points", "lines", "polygons")
# Within this fraction of their range from the other heights, zero may well be a height too.
_NEAR = 0.25
# Beyond so many times their range, it is not.
_FAR = 2


class Shape(NamedTuple):
    layer: str
    # One of shapely's, or None.
    geometry: Any
    fields: Mapping[str, str] | None = None


def layers_of(shapes: Sequence[Shape]) -> list[str]:
    return list(dict.fromkeys(shape.layer for shape in shapes))


def listed(layers: Sequence[str]) -> str:
    return ", ".join(layers[:40]) + ", ..." * (len(layers) > 40)


def on_layers(file: Location, shapes: list[Shape], sheet: str | int | None) -> list[Shape]:
    """Keep the layers that ``sheet`` names or numbers, with commas between them."""
    if sheet is None:
        return shapes
    layers = {name: name for name in layers_of(shapes)}
    is_one = str(sheet).casefold() in map(str.casefold, layers)
    keys = [str(sheet)] if is_one else str(sheet).split(",")
    chosen = {choose_named(file, layers, key.strip(), "layer") for key in keys}
    return [shape for shape in shapes if shape.layer in chosen]


def suited_to(purpose: Purpose, file: Location, shapes: list[Shape], hint: str = "") -> list[Shape]:
    """Keep the shapes that serve a purpose. ``hint`` follows the error if there are none."""
    import shapely

    dimensions = shapely.get_dimensions(np.array([shape.geometry for shape in shapes], object))
    for wanted in _DIMENSIONS[purpose]:
        if wanted & set(dimensions.tolist()):
            return [
                s for s, own in zip(shapes, dimensions, strict=True) if own in wanted or own < 0
            ]
    remedy = hint or "Check that it is the right file."
    raise InputError(f"{file} has no {_NOUNS.get(purpose, 'lines')}. {remedy}")


def features_of(shapes: Sequence[Shape], purpose: Purpose) -> Features:
    """Return them as features. Points whose heights are all zero were drawn without any."""
    import shapely

    geometries = np.array([shape.geometry for shape in shapes], object)
    heights = shapely.get_coordinates(geometries, include_z=True)[:, 2]
    if purpose == "points" and not np.nan_to_num(heights).any():
        geometries = shapely.force_2d(geometries)
    return Features(geometries, text_fields([shape.fields or {} for shape in shapes]))


def without_flat(file: Location, shapes: list[Shape]) -> tuple[list[Shape], tuple[Finding, ...]]:
    """Leave out the shapes that were drawn in 2-D among others in 3-D. Also return any finding.

    Such shapes lie wholly at zero. Less is needed to suspect all of a layer's points, or all of its
    lines, than to suspect some of them.
    """
    import shapely

    geometries = np.array([shape.geometry for shape in shapes], object)
    vertices, owners = shapely.get_coordinates(geometries, include_z=True, return_index=True)
    is_raised, has_zero = (
        np.bincount(owners, flags, len(shapes)) > 0
        for flags in (np.abs(vertices[:, 2]) > 0, vertices[:, 2] == 0)
    )
    is_flat, heights = has_zero & ~is_raised, vertices[is_raised[owners], 2]
    levels = np.unique(heights[np.isfinite(heights)])
    if not (is_flat.any() and len(levels)):
        return shapes, ()
    kinds = shapely.get_dimensions(geometries).clip(0)
    groups = np.array([f"the {_KINDS[k]} of {s.layer}" for s, k in zip(shapes, kinds, strict=True)])
    is_suspect = is_flat & ~np.isin(groups, groups[is_raised])
    suspects = list(dict.fromkeys(groups[is_suspect].tolist()))
    gap, span = max(levels[0], -levels[-1]), np.ptp(levels)
    if gap > _FAR * span > 0:
        counts = Counter(groups[is_flat & ~is_suspect].tolist())
        suspects += [f"{count:,} of {group}" for group, count in counts.items()]
        is_suspect = is_flat
    if not suspects:
        return shapes, ()
    is_next_contour = np.isclose(np.diff(levels)[:1], gap).any() and kinds[is_suspect].all()
    is_kept = gap <= _NEAR * span or is_next_contour
    kept = [shape for shape, own in zip(shapes, is_suspect, strict=True) if is_kept or not own]
    return kept, (ShapesAtZero(files=(str(file),), shapes=tuple(suspects), are_kept=bool(is_kept)),)
