"""The CRS of a mask or a constraint, and its shapes in the CRS of the points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import WGS84, as_wkt, converted_or_nan, crs_of, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit

# An edge that spans more degrees of longitude, but not all, goes the short way round.
LONGEST_EDGE = 240.0
# A converted edge is halved until it strays by under this fraction of its whole length.
_STRAY = 1e-5
# A piece that still strays after so many halvings spans a cut in the map.
_MOST_HALVINGS = 14
# A shape below this fraction of the data's size is too small to be meant in the data's units.
_SPECK = 1e-4
# A box is converted by way of a lattice with so many places along each side.
_LATTICE_SIDE = 17


class NamedCrs(NamedTuple):
    crs: str | None
    # Whether it is only what the format implies, where the file names none.
    is_assumed: bool = False


def could_be_degrees(places: Floats) -> bool:
    return not (np.abs(places[:, :2]) > [360, 90]).any()


def settled_crs(
    name: str,
    places: Floats,
    named: NamedCrs,
    own: str | None,
    box: Callable[[], Floats],
) -> str | None:
    """Return the CRS of a side file's places, for points in ``own`` that fill a ``box``.

    If the file names none, numbers that could be degrees or the points' own units are whichever
    puts them at the points. If both do, they are whichever comes nearer to the points' extent.
    """
    crs, is_assumed = named
    if crs and not is_assumed:
        if own is None and is_geographic(crs) and not _could_be_alike(places, box()):
            raise InputError(
                f"{name} is in longitude and latitude, and the points are not. Say what they are "
                "in, with ``crs``."
            )
        return crs
    if own is None or crs_of(own).geodetic_crs is None or not could_be_degrees(places):
        return own
    if is_geographic(own):
        return crs or own
    if not len(places := places[np.isfinite(places[:, :2]).all(axis=1), :2]):
        return own
    extent, data = box_around(places), box()
    in_degrees = converted_box(own, WGS84, data)
    size, data_size, degrees_size = (
        np.ptp(each, axis=0).max() for each in (extent, data, in_degrees)
    )
    fits_as_given = _is_near(extent, data)
    fits_as_degrees = any(_is_near(extent, in_degrees + np.array([t, 0])) for t in (0, -360, 360))
    if fits_as_given and fits_as_degrees:
        is_degrees = size**2 <= data_size * degrees_size
    elif fits_as_given:
        is_degrees = is_assumed and 0 < size < _SPECK * data_size
    else:
        is_degrees = is_assumed or fits_as_degrees
    if is_degrees and not is_assumed:
        emit(Notice(f"{name} is taken to be in longitude and latitude (WGS 84)"))
    if is_assumed and not is_degrees:
        emit(Notice(f"{name} names no CRS, and is taken to be in that of the points"))
    return as_wkt(WGS84) if is_degrees else own


def box_around(places: Floats) -> Floats:
    """Return the lower and the upper corner as rows. They are NaN if no place is known."""
    return np.array([ends.reduce(places[:, :2], initial=np.nan) for ends in (np.fmin, np.fmax)])


def converted_lattice(source: str, target: str, box: Floats) -> Floats:
    """Convert places that are spread evenly over a box. Return (rows, columns, 2)."""
    lattice = np.stack(np.meshgrid(*np.linspace(box[0], box[1], _LATTICE_SIDE).T), axis=-1)
    return converted_or_nan(source, target, lattice.reshape(-1, 2)).reshape(lattice.shape)


def converted_box(source: str, target: str, box: Floats) -> Floats:
    """Bound a box in another CRS. Across the antimeridian, its longitudes run past 180."""
    places = converted_lattice(source, target, box).reshape(-1, 2)
    boxes = [box_around(places)]
    if is_geographic(target):
        boxes.append(box_around(np.column_stack([places[:, 0] % 360, places[:, 1]])))
    return min(boxes, key=lambda own: np.ptp(own[:, 0]).round(6))


def period_of(crs: str) -> float | None:
    """Return the change in x that goes once round the Earth, if that is so at every latitude."""
    if is_geographic(crs):
        return 360.0
    if crs_of(crs).geodetic_crs is None:
        return None
    x = converted_or_nan(WGS84, crs, np.array([[10.0, 0], [11, 0], [10, 50], [11, 50]]))[:, 0]
    is_cylindrical = np.allclose(x[:2], x[2:], rtol=1e-12, atol=1e-6)
    return 360 * float(x[1] - x[0]) if is_cylindrical else None


def unwrapped(vertices: Floats) -> Floats:
    """Return a line whose longitudes run on past the antimeridian, where they jumped back."""
    steps = np.diff(vertices[:, 0], prepend=vertices[:1, 0])
    is_jump = (np.abs(steps) > LONGEST_EDGE) & (np.abs(steps) < 360)
    turns = np.cumsum(np.sign(steps) * is_jump)
    return np.column_stack([vertices[:, 0] - 360 * turns, vertices[:, 1:]])


def converted_lines(lines: list[Floats], convert: Callable[[Floats], Floats]) -> list[Floats]:
    """Convert lines, with more vertices where their edges curve. Any heights are interpolated.

    A line is parted where it leaves the map on one side and comes back on the other.
    """
    given = np.vstack(lines)
    found = convert(given)
    # For each vertex, whether an edge follows it, and how far that edge may stray.
    is_joined = np.ones(len(given), dtype=bool)
    is_joined[np.cumsum([len(line) for line in lines]) - 1] = False
    allowed = _STRAY * np.linalg.norm(np.roll(found, -1, axis=0) - found, axis=1)
    allowed += 1e-9 * np.abs(found).max(axis=1)
    edges = np.flatnonzero(is_joined)
    for _ in range(_MOST_HALVINGS):
        middles = (given[edges] + given[edges + 1]) / 2
        moved = convert(middles)
        strays = np.linalg.norm(moved - (found[edges] + found[edges + 1]) / 2, axis=1)
        edges, middles, moved = (a[strays > allowed[edges]] for a in (edges, middles, moved))
        if not len(edges):
            break
        given = np.insert(given, edges + 1, middles, axis=0)
        found = np.insert(found, edges + 1, moved, axis=0)
        allowed = np.insert(allowed, edges + 1, allowed[edges])
        is_joined = np.insert(is_joined, edges + 1, True)
        edges = ((edges + np.arange(len(edges)))[:, None] + [0, 1]).ravel()
    # Each of the pairs that are left has one short half, and one that spans the cut.
    lengths = np.linalg.norm(found[edges + 1] - found[edges], axis=1).reshape(-1, 2)
    is_joined[edges[(lengths > 100 * lengths[:, ::-1]).ravel()]] = False
    is_cut = not is_joined[edges].all()
    pieces = np.split(np.column_stack([found, given[:, 2:]]), np.flatnonzero(~is_joined)[:-1] + 1)
    return [piece for piece in pieces if len(piece) > 1 or not is_cut]


def _could_be_alike(places: Floats, data: Floats) -> bool:
    """Tell whether places that are said to be degrees could be in the units of the data's box."""
    if could_be_degrees(data) or not could_be_degrees(places):
        return True
    return _is_near(box_around(places), data)


def _is_near(box: Floats, data: Floats) -> bool:
    gap = np.maximum(box[0] - data[1], data[0] - box[1]).max()
    return bool(gap <= np.ptp(data, axis=0).max())
