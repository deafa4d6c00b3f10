"""``Isosurface``: contour lines or a mesh."""

from dataclasses import dataclass

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.errors import InputError

_FACES_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class Isosurface:
    """Where a model has one value, from ``Model.isosurface``.

    Attributes
    ----------
    level : float
        That value.
    vertices : (v, d) array
        Each is there once.
    faces : (f, d) array of int
        In 3-D triangles, anticlockwise as seen from the higher values. In 2-D segments, with the
        higher values on their left. With ``close``, triangles are anticlockwise as seen from
        outside, and segments have the inside on their left.

    Examples
    --------
    >>> import numpy as np
    >>> import rbfdask
    >>> points = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    >>> model = rbfdask.fit(points, np.linalg.norm(points, axis=1))
    >>> ball = model.isosurface(rbfdask.Grid([(-1, 1)] * 3, spacing=0.1), level=0.7)
    >>> len(ball.vertices) - len(ball.faces) // 2  # Euler's number
    2
    """

    __module__ = "rbfdask"

    level: float
    vertices: Floats
    faces: Integers

    @property
    def volume(self) -> float | None:
        """What a mesh encloses. It is None if the mesh is open, and for lines."""
        if self.vertices.shape[1] != 3:
            return None
        if not len(self.faces):
            return 0.0
        # In a closed mesh, each edge is also met the other way round.
        starts, ends = self.faces.astype(np.int64), np.roll(self.faces, 1, axis=1).astype(np.int64)
        count = len(self.vertices)
        if (np.sort(starts * count + ends, None) != np.sort(ends * count + starts, None)).any():
            return None
        vertices, volume = self.vertices - self.vertices[0], 0.0
        for start in range(0, len(self.faces), _FACES_AT_ONCE):
            a, b, c = vertices[self.faces[start : start + _FACES_AT_ONCE].T]
            volume += float(np.vdot(a, np.cross(b, c))) / 6
        return abs(volume)

    @property
    def lines(self) -> list[Floats]:
        """In 2-D, the segments joined into lines, (k, 2) each. A closed one ends as it begins."""
        import shapely

        if self.vertices.shape[1] != 2:
            raise InputError("A mesh in 3-D has no lines. Use its vertices and faces.")
        if not len(self.faces):
            return []
        # The vertices' numbers serve as coordinates, so that only a shared vertex joins segments.
        segments = shapely.linestrings(np.stack([self.faces, 0 * self.faces], axis=2))
        joined = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(segments), True))
        return [self.vertices[shapely.get_coordinates(line)[:, 0].astype(int)] for line in joined]
