"""Longitude and latitude as points in space.

The sphere's radius is a radian in degrees, so that a short chord is as long as its arc in degrees.
"""

import math

import numpy as np
from scipy.special import cosdg, sindg

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError

RADIUS = 180 / math.pi

_LARGEST_LONGITUDE, _LARGEST_LATITUDE = 720.0, 90 + 1e-9


def check_degrees(largest: Floats, subject: str) -> None:
    """Refuse impossible degrees, given the ``largest`` absolute longitude and latitude."""
    longitude, latitude = largest
    if latitude <= _LARGEST_LATITUDE and longitude <= _LARGEST_LONGITUDE:
        return
    name, size = (
        ("latitude", latitude) if latitude > _LARGEST_LATITUDE else ("longitude", longitude)
    )
    remedy = (
        "Check that longitude comes first."
        if longitude <= 90 and latitude <= 360
        else "They look projected: give their ``crs``, or ``geographic=False``. If that "
        "number marks missing data, read it with ``nodata=``."
    )
    raise InputError(f"{subject} have a {name} of size {size:.7g}, which no place has. {remedy}")


def embed(points: Floats) -> Floats:
    longitudes, latitudes = points.T
    across = RADIUS * cosdg(latitudes)
    return np.column_stack(
        [across * cosdg(longitudes), across * sindg(longitudes), RADIUS * sindg(latitudes)]
    )


def degrees_of(points: Floats) -> Floats:
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def chord(arc: float) -> float:
    return 2 * RADIUS * float(sindg(min(arc, 180.0) / 2))


def local_axes(points: Floats) -> Floats:
    """Return the unit vectors east, north and up at each point, as rows."""
    (cos_lon, cos_lat), (sin_lon, sin_lat) = cosdg(points.T), sindg(points.T)
    rows = [
        [-sin_lon, cos_lon, np.zeros(len(points))],
        [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
        [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
    ]
    return np.moveaxis(np.array(rows), -1, 0)


def wrapped(longitudes: Floats, west: float) -> Floats:
    """Wrap longitudes into [west, west + 360). Those already in range are not rounded."""
    return longitudes - 360 * np.floor((longitudes - west) / 360)


def gradient_by_degrees(points: Floats, gradient: Floats) -> Floats:
    """Convert a gradient along the ``local_axes``, (points, columns, 3), to one per degree."""
    return gradient[..., :2] * _step_lengths(points)[:, None]


def hessian_by_degrees(points: Floats, gradient: Floats, hessian: Floats) -> Floats:
    """Convert a Hessian along the ``local_axes`` to one in degrees.

    The gradient enters because the coordinates curve.
    """
    steps, (east, north, up) = _step_lengths(points), np.moveaxis(gradient, -1, 0) / RADIUS
    cos, sin = cosdg(points[:, 1:]), sindg(points[:, 1:])
    bends = np.array([[cos * (sin * north - cos * up), -sin * east], [-sin * east, -up]])
    straight = hessian[..., :2, :2] * steps[:, None, :, None] * steps[:, None, None, :]
    return straight + np.moveaxis(bends, (0, 1), (2, 3))


def surface_laplacian(gradient: Floats, hessian: Floats) -> Floats:
    """Return the Laplace-Beltrami operator, from derivatives along the ``local_axes``."""
    return hessian[..., 0, 0] + hessian[..., 1, 1] - 2 / RADIUS * gradient[..., 2]


def _step_lengths(points: Floats) -> Floats:
    return np.column_stack([cosdg(points[:, 1]), np.ones(len(points))])
