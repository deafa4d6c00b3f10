"""Longitude and latitude as points in space.

The sphere's radius is a radian in degrees, so that a short chord is as long as its arc in degrees.
Any further coordinates, such as depth or time, follow those of space unchanged.
"""

import math

import numpy as np
from scipy.special import cosdg, sindg

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError

# The longitude and the latitude at which a plane touches the sphere.
Tangent = tuple[float, float]

RADIUS = 180 / math.pi
# A survey within so many degrees of its centre may go to the tangent plane there, which shortens
# lengths at its edge by up to a tenth.
REGION_DEGREES = 25

_LARGEST_LONGITUDE, _LARGEST_LATITUDE = 720.0, 90 + 1e-9


def check_degrees(largest: Floats, subject: str) -> None:
    """Refuse impossible degrees, given the ``largest`` absolute longitude and latitude."""
    longitude, latitude = largest[:2]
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
    longitudes, latitudes, *further = points.T
    across, up = RADIUS * cosdg(latitudes), RADIUS * sindg(latitudes)
    return np.column_stack([across * cosdg(longitudes), across * sindg(longitudes), up, *further])


def degrees_of(points: Floats) -> Floats:
    x, y, z, *further = points.T
    angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return np.column_stack([*angles, *further])


def tangent_of(low: Floats, high: Floats) -> Tangent | None:
    """Return the centre of a box of degrees, or None if the box is too large for a plane."""
    edges = np.meshgrid(*(np.linspace(low[axis], high[axis], 9) for axis in (0, 1)))
    places, middle = embed(np.stack(edges, axis=-1).reshape(-1, 2)), (low[:2] + high[:2]) / 2
    for centre in (middle, np.array([0.0, math.copysign(90, middle[1])])):
        if (places @ embed(centre[None])[0]).min() >= RADIUS**2 * cosdg(REGION_DEGREES):
            return float(centre[0]), float(centre[1])
    return None


def turning(centre: Tangent, dimension: int) -> Floats:
    """Return the rotation of a space of this dimension to east, north and up at the centre."""
    matrix = np.eye(dimension)
    matrix[:3, :3] = local_axes(np.array([centre]))[0]
    return matrix


def projection(centre: Tangent, dimension: int) -> Floats:
    """Return the matrix that takes space to the tangent plane, as seen from far above."""
    return np.delete(turning(centre, dimension), 2, axis=0)


def on_plane(in_space: Floats, centre: Tangent) -> Floats:
    """Project points. The far side is unfolded outwards, so that it does not cover the near."""
    east, north, up, *further = (
        sum(entry * column for entry, column in zip(row, in_space.T, strict=True) if entry)
        for row in turning(centre, in_space.shape[1])
    )
    if (is_far := np.less(up, 0)).any():
        bearings, radii = np.arctan2(north, east), 2 * RADIUS - np.hypot(east, north)
        east = np.where(is_far, radii * np.cos(bearings), east)
        north = np.where(is_far, radii * np.sin(bearings), north)
    return np.column_stack([east, north, *further])


def off_plane(places: Floats, centre: Tangent) -> Floats:
    """Take places on the near side back to space."""
    up = np.sqrt(np.maximum(RADIUS**2 - (places[:, :2] ** 2).sum(axis=1), 0.0))
    return np.insert(places, 2, up, axis=1) @ turning(centre, places.shape[1] + 1)


def chord(arc: float) -> float:
    return 2 * RADIUS * float(sindg(min(arc, 180.0) / 2))


def local_axes(points: Floats) -> Floats:
    """Return the unit vectors east, north, along any further axes, and up, as rows."""
    (cos_lon, cos_lat), (sin_lon, sin_lat) = cosdg(points.T[:2]), sindg(points.T[:2])
    rows = [
        [-sin_lon, cos_lon, np.zeros(len(points))],
        [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
        [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
    ]
    axes = np.zeros((len(points), points.shape[1] + 1, points.shape[1] + 1))
    axes[:, [0, 1, -1], :3] = np.moveaxis(np.array(rows), -1, 0)
    axes[:, 2:-1, 3:] = np.eye(points.shape[1] - 2)
    return axes


def east_and_north(points: Floats, vectors: Floats) -> Floats:
    return np.einsum("ncd,nd->nc", local_axes(points)[:, :2], vectors)


def wrapped(longitudes: Floats, west: float) -> Floats:
    """Wrap longitudes into [west, west + 360). Those already in range are not rounded."""
    return longitudes - 360 * np.floor((longitudes - west) / 360)


def gradient_by_degrees(points: Floats, gradient: Floats) -> Floats:
    """Convert a gradient along the ``local_axes``, (points, columns, axes), to one per degree."""
    return gradient[..., :-1] * _step_lengths(points)[:, None]


def hessian_by_degrees(points: Floats, gradient: Floats, hessian: Floats) -> Floats:
    """Convert a Hessian along the ``local_axes`` to one in degrees.

    The gradient enters because the coordinates curve.
    """
    steps, (east, north, *_, up) = _step_lengths(points), np.moveaxis(gradient, -1, 0) / RADIUS
    cos, sin = cosdg(points[:, 1:2]), sindg(points[:, 1:2])
    bends = np.array([[cos * (sin * north - cos * up), -sin * east], [-sin * east, -up]])
    straight = hessian[..., :-1, :-1] * steps[:, None, :, None] * steps[:, None, None, :]
    straight[..., :2, :2] += np.moveaxis(bends, (0, 1), (2, 3))
    return straight


def surface_laplacian(gradient: Floats, hessian: Floats) -> Floats:
    """Return the Laplace-Beltrami operator, from derivatives along the ``local_axes``."""
    return hessian[..., 0, 0] + hessian[..., 1, 1] - 2 / RADIUS * gradient[..., -1]


def _step_lengths(points: Floats) -> Floats:
    return np.column_stack([cosdg(points[:, 1]), np.ones_like(points[:, 1:])])
