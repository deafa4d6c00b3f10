"""Places on the sphere, and a smooth field there."""

import numpy as np
from scipy.spatial.transform import Rotation


def in_space(points):
    lon, lat = np.radians(points).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def in_degrees(vectors):
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def cap(count, radius, centre=(0, 90), seed=0):
    """Places within so many degrees of a centre, and their offsets from it in degrees."""
    turn, share = np.random.default_rng(seed).random((2, count))
    arc = 2 * np.degrees(np.arcsin(np.sqrt(share) * np.sin(np.radians(radius) / 2)))
    polar = in_space(np.column_stack([360 * turn, 90 - arc]))
    rotation = Rotation.from_euler("yz", [90 - centre[1], centre[0]], degrees=True)
    return in_degrees(rotation.apply(polar)), np.degrees(polar[:, :2])


def field(points):
    x, y, z = in_space(points).T
    return np.sin(3 * x + y) + np.exp(z) * y
