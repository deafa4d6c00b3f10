"""The condition that a node is within a mask's polygon, or outside one.

The nodes go to the polygon's CRS, and not the polygon to theirs. So its edges stay straight, and
the antimeridian and the poles are no special cases.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._base.crs import (
    are_alike,
    converted_or_nan,
    is_geographic,
    tell_of_shift_near,
)
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._io.reprojection import (
    NamedCrs,
    box_around,
    converted_box,
    converted_lattice,
    could_be_degrees,
    period_of,
    settled_crs,
)
from rbfdask._model.grid.conditions import Patch
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.nodes import Bounds
from rbfdask._model.surface import Surface

if TYPE_CHECKING:
    from rbfdask._io.polygons import Outline

# A projection may fold the far side of the Earth onto its map. A node that does not come back
# from it to within so many degrees is of that side.
_ROUND_TRIP = 0.1
# A box round the Earth may leave a seam of this fraction of the data's width.
_SEAM = 0.02


class InPolygon(NamedTuple):
    # As WKB, since a prepared geometry may not be shared by threads. None keeps every node.
    kept: bytes | None
    blanked: bytes | None
    # The CRSs of the nodes and of the polygon, if they differ.
    conversion: tuple[str, str] | None
    # What is added to a node's x, to try it against the polygon.
    shifts: tuple[float, ...]
    crosses_antimeridian: bool = False

    @classmethod
    def of(
        cls, outline: "Outline", bounds: Bounds, own: str | None, name: str = "The mask's polygon"
    ) -> "InPolygon":
        """``bounds`` are those of the data, and ``own`` is their CRS."""
        import shapely

        box = np.transpose(bounds[:2])
        places = shapely.get_coordinates([outline.geometry, outline.blanked])
        named = NamedCrs(outline.crs, outline.assumes_crs)
        crs = settled_crs(name, places, named, own, lambda: box)
        conversion = (own, crs) if own and crs and not are_alike(own, crs) else None
        if conversion:
            tell_of_shift_near(conversion[1], conversion[0], *box.mean(axis=0))
            if is_geographic(crs) and not could_be_degrees(places / 2):
                raise InputError(f"{name} is not in degrees, as its CRS says. Mend that.")
            box = converted_box(*conversion, box)
        crosses = False
        if own and is_geographic(crs) and outline.short_way and _goes_the_short_way(outline, box):
            emit(Notice(f"{name} is taken to cross the antimeridian"))
            outline, crosses = outline.short_way, True
        period = period_of(crs) if own and crs else None
        kept, blanked = (area.wkb if area else None for area in (outline.geometry, outline.blanked))
        return cls(kept, blanked, conversion, (0.0, -period, period) if period else (0.0,), crosses)

    def box_of_parts_at(self, bounds: Bounds) -> Floats | None:
        """Bound the polygon's parts that meet the data's ``bounds``, in the data's CRS."""
        import shapely

        box = np.transpose(bounds[:2])
        box = converted_box(*self.conversion, box) if self.conversion else box
        parts, boxes = shapely.get_parts(shapely.from_wkb(self.kept)), []
        for shift in ([shift, 0] for shift in self.shifts):
            met = parts[shapely.intersects(parts, _spanned(box + shift))]
            boxes.append(shapely.bounds(met).reshape(-1, 2) - shift)
        if not len(corners := np.vstack(boxes)):
            return None
        if not self.conversion:
            return box_around(corners)
        found = converted_box(*self.conversion[::-1], box_around(corners))
        if is_geographic(self.conversion[0]):
            found[:, 0] -= 360 * np.round((found[:, 0].mean() - np.mean(bounds[0])) / 360)
        return found if np.isfinite(found).all() else None

    def may_hold(self, patch: Patch) -> bool:
        import shapely

        if self.kept is None:
            return True
        box = np.array([patch.low[:2], patch.high[:2]])
        if self.conversion:
            lattice = converted_lattice(*self.conversion, box)
            if np.isnan(lattice).any():
                return True
            # Where the patch holds a pole or a cut, the steps are long, and so the margin is wide.
            steps = [np.abs(np.diff(lattice, axis=axis)).max(axis=(0, 1)) for axis in (0, 1)]
            box = box_around(lattice.reshape(-1, 2)) + np.outer([-2, 2], np.sum(steps, axis=0))
        boxes = [_spanned(box + np.array([shift, 0])) for shift in self.shifts]
        return bool(shapely.intersects(shapely.from_wkb(self.kept), boxes).any())

    def holds(self, surface: Surface | None, patch: Patch | None, targets: Floats) -> Booleans:
        nodes = targets[:, :2]
        places = converted_or_nan(*self.conversion, nodes) if self.conversion else nodes
        is_kept = self._within(self.kept, nodes, places) if self.kept else np.ones(len(nodes), bool)
        return is_kept & ~self._within(self.blanked, nodes, places) if self.blanked else is_kept

    def _within(self, area: bytes, nodes: Floats, places: Floats) -> Booleans:
        import shapely

        shapely.prepare(geometry := shapely.from_wkb(area))
        with np.errstate(invalid="ignore"):
            x, y = places.T
            found = np.any([shapely.intersects_xy(geometry, x + s, y) for s in self.shifts], axis=0)
        if self.conversion and is_geographic(self.conversion[0]):
            east, north = (converted_or_nan(*self.conversion[::-1], places[found]) - nodes[found]).T
            east = ((east + 180) % 360 - 180) * np.cos(np.radians(nodes[found, 1]))
            found[found] = np.hypot(east, north) < _ROUND_TRIP
        return found


class OutsidePolygon(NamedTuple):
    inside: InPolygon

    def may_hold(self, patch: Patch) -> bool:
        return True

    def holds(self, surface: Surface | None, patch: Patch | None, targets: Floats) -> Booleans:
        return ~self.inside.holds(surface, patch, targets)


def polygon_conditions(
    mask: Mask, bounds: Bounds, crs: str | None
) -> list[InPolygon | OutsidePolygon]:
    """List the conditions of the mask's polygons, which need no model."""
    if not (mask._outline or mask._excluded):
        return []
    import shapely

    from rbfdask._io.polygons import Outline

    conditions: list[InPolygon | OutsidePolygon] = []
    if mask._outline:
        outline = mask._polygon or Outline(shapely.from_wkb(mask._outline), mask._outline_crs)
        conditions.append(InPolygon.of(outline, bounds, crs))
    if mask._excluded:
        inside = InPolygon.of(mask._excluded, bounds, crs)
        if inside.kept is None:  # a file of Surfer's that already blanks these areas
            inside = inside._replace(kept=inside.blanked, blanked=None)
        conditions.append(OutsidePolygon(inside))
    return conditions


def _goes_the_short_way(outline: "Outline", box: Floats) -> bool:
    """Tell whether an edge from 178 to -178 is 4 degrees long, for data in a box of degrees.

    It is if that reaches the data, unless it is the side of a box that takes in nearly all of them.
    """
    import shapely

    from rbfdask._io.polygons import jumps_along_parallels

    assert outline.short_way
    drawn, short = (own.geometry or own.blanked for own in (outline, outline.short_way))
    width, gap = np.ptp(box[:, 0]), 360 - np.ptp(drawn.bounds[::2])
    if jumps_along_parallels(drawn) and (width > 180 or gap < _SEAM * width):
        return False
    boxes = [_spanned(box + np.array([turn, 0])) for turn in (0, -360, 360)]
    return bool(shapely.intersects(short, boxes).any())


def _spanned(corners: Floats) -> Any:
    """Return the box between two corners, or the line or the point if it has no area."""
    import shapely

    pair = shapely.MultiPoint(corners)
    return pair.envelope if pair.envelope.area else pair.convex_hull
