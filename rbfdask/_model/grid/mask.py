"""``Mask``: the part of a grid that is to have values."""

import hashlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import true_or_false
from rbfdask._base.errors import InputError
from rbfdask._base.units import Length, check_length
from rbfdask._geometry.outlines import as_area

if TYPE_CHECKING:
    from rbfdask._io.polygons import Outline


@dataclass(frozen=True, init=False)
class Mask:
    """A node keeps its value if it meets every condition given, and is otherwise NaN.

    A node on the boundary is kept, unless that is of an area that Surfer's BLN blanks.

    Parameters
    ----------
    distance : float or str, optional
        Within this of a point of the data, in the coordinates' units; on the sphere, in degrees
        of arc. If the model has a CRS it may have a unit, as in ``"20km"``. Any anisotropy does
        not count.
    hull : bool
        Within the data's convex hull.
    polygon : path, (n, 2) vertices or a geometry such as shapely's, optional
        Within this, by the first two coordinates. A file is in a vector format, or lists vertices.
    exclude : as ``polygon``, optional
        Not within this, nor on its boundary. It is for land, say, or for buildings.

    Examples
    --------
    >>> import rbfdask
    >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
    >>> grid = rbfdask.Grid([(0, 3), (1, 2)], spacing=1)
    >>> model.grid(grid, mask=rbfdask.Mask(hull=True))["values"].values[0].round(6)
    array([ 1.,  3.,  5., nan])
    """

    __module__ = "rbfdask"

    distance: Length | None
    hull: bool
    # As WKB, and the CRS that its file names.
    _outline: bytes | None
    _outline_crs: str | None
    # The whole outline, if it also blanks areas, assumes its CRS or may cross the antimeridian.
    _polygon: "Outline | None" = None
    _excluded: "Outline | None" = None

    def __init__(
        self,
        *,
        distance: Length | None = None,
        hull: bool = False,
        polygon: Any = None,
        exclude: Any = None,
    ) -> None:
        hull = true_or_false("hull", hull)
        if distance is None and not hull and polygon is None and exclude is None:
            raise InputError("A mask needs a distance, hull=True, a polygon or one to exclude.")
        read, excluded = _read(polygon), _read(exclude)
        outline, crs = (
            (read.geometry.wkb, None if read.assumes_crs else read.crs) if read else (None, None)
        )
        distance = None if distance is None else check_length("The mask's distance", distance)
        fields = {
            "distance": distance,
            "hull": hull,
            "_outline": outline,
            "_outline_crs": crs,
            "_polygon": read if read and any(read[2:]) else None,
            "_excluded": excluded,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        polygon = "..." if self._outline else None
        exclude = ", exclude=..." if self._excluded else ""
        return f"Mask(distance={self.distance}, hull={self.hull}, polygon={polygon}{exclude})"

    @property
    def _identity(self) -> dict[str, Any]:
        polygon: Any = self._outline and [_hash(self._outline), self._outline_crs]
        if polygon and (read := self._polygon):
            polygon += [read.assumes_crs, *_hashes(read)[1:]]
        excluded = self._excluded and [self._excluded.crs, *_hashes(self._excluded)]
        masks = {"mask_distance": self.distance, "mask_hull": self.hull, "mask_polygon": polygon}
        return masks | {"exclude_polygon": excluded}


def shore_of(rings: Floats | None) -> "Outline | None":
    """Return the outline of a model's shore, which is in the model's own coordinates."""
    from rbfdask._io.polygons import Outline

    return None if rings is None else Outline(as_area(rings), None)


def _read(polygon: Any) -> "Outline | None":
    if polygon is None:
        return None
    from rbfdask._io.polygons import read_polygon

    return read_polygon(polygon)


def _hashes(outline: "Outline") -> list[str | None]:
    areas = outline.geometry, outline.blanked, outline.short_way and outline.short_way.geometry
    return [_hash(area.wkb) if area else None for area in areas]


def _hash(wkb: bytes) -> str:
    return hashlib.sha256(wkb).hexdigest()
