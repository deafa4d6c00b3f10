"""``Mask``: the part of a grid that is to have values."""

import hashlib
from dataclasses import dataclass
from typing import Any

from rbfdask._base.checks import true_or_false
from rbfdask._base.errors import InputError
from rbfdask._base.units import Length, check_length


@dataclass(frozen=True, init=False)
class Mask:
    """A node keeps its value if it meets every condition given, and is otherwise NaN.

    A node on the boundary is kept.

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

    def __init__(
        self, *, distance: Length | None = None, hull: bool = False, polygon: Any = None
    ) -> None:
        hull = true_or_false("hull", hull)
        if distance is None and not hull and polygon is None:
            raise InputError("A mask needs a distance, hull=True or a polygon.")
        outline = crs = None
        if polygon is not None:
            from rbfdask._io.polygons import read_polygon

            geometry, crs = read_polygon(polygon)
            outline = geometry.wkb
        distance = None if distance is None else check_length("The mask's distance", distance)
        fields = {
            "distance": distance,
            "hull": hull,
            "_outline": outline,
            "_outline_crs": crs,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        polygon = "..." if self._outline else None
        return f"Mask(distance={self.distance}, hull={self.hull}, polygon={polygon})"

    def _as_data(self) -> list[Any]:
        outline = self._outline and hashlib.sha256(self._outline).hexdigest()
        return [self.distance, self.hull, outline, self._outline_crs]
