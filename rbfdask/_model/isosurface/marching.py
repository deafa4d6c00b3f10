"""One tile's piece of an isosurface, by marching squares (contourpy) or cubes (scikit-image).

A vertex is named after the edge of the whole grid that it lies on, by which tiles are joined.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers

# A vertex keeps this share of its edge from a node, so that no two coincide.
_CLEARANCE = 1e-6
# An edge's name is its first node's number times this, plus its axis. The last is for the inside.
_NAMES_PER_NODE = 4


class Piece(NamedTuple):
    names: Integers
    # In steps of the grid.
    vertices: Floats
    faces: Integers


def march(heights: Floats, corner: Integers, shape: tuple[int, ...], unit: float) -> Piece:
    """``corner`` is the tile's first node in a grid of this shape; ``unit``, a typical height."""
    is_above = heights >= 0
    if is_above.all() or not is_above.any():
        return empty_piece(heights.ndim)
    # A root keeps the vertices clear of the nodes, so that their edges can be told. It leaves the
    # choice at an ambiguous face as it was, and so the same in the two tiles that share it.
    sizes = np.clip(np.abs(heights) / unit, 1e-16, 1e8).astype(np.float32)
    squashed = np.where(is_above, 1, -1).astype(np.float32) * np.sqrt(np.sqrt(np.sqrt(sizes)))
    places, faces = _squares(squashed) if heights.ndim == 2 else _cubes(squashed)

    is_between = np.abs(places - np.rint(places)) > 1e-4
    nodes = np.where(is_between, np.floor(places), np.rint(places)).astype(np.int64)
    is_inside, axes = is_between.sum(axis=1) > 1, is_between.argmax(axis=1)
    steps = np.eye(heights.ndim, dtype=np.int64)[axes]
    first, second = heights[tuple(nodes.T)], heights[tuple((nodes + steps).T)]
    with np.errstate(all="ignore"):
        shares = np.clip(np.nan_to_num(first / (first - second)), _CLEARANCE, 1 - _CLEARANCE)
    vertices = np.where(is_inside[:, None], places, nodes + shares[:, None] * steps) + corner
    numbers = np.ravel_multi_index(tuple((nodes + corner).T), shape)
    names = _NAMES_PER_NODE * numbers + np.where(is_inside, _NAMES_PER_NODE - 1, axes)
    return Piece(names, vertices.astype(np.float64), faces.astype(np.int32))


def within_mask(piece: Piece, is_kept: Callable[[Integers], Booleans]) -> Piece:
    """Keep the faces whose cells have every corner within the mask. The vertices all stay."""
    if not len(piece.faces):
        return piece
    dimension = piece.vertices.shape[1]
    middles = piece.vertices[piece.faces].mean(axis=1)
    # A face may lie in a side of its cell, and then has only that side's corners.
    ends = np.stack([np.floor(middles), np.ceil(middles)]).astype(np.int64)
    choices = np.indices((2,) * dimension).reshape(dimension, -1).T
    corners = np.vstack([ends[each, :, np.arange(dimension)].T for each in choices])
    nodes, places = np.unique(corners, axis=0, return_inverse=True)
    is_whole = is_kept(nodes)[places.ravel()].reshape(len(choices), -1).all(axis=0)
    return piece._replace(faces=piece.faces[is_whole])


def empty_piece(dimension: int) -> Piece:
    return Piece(
        np.empty(0, np.int64), np.empty((0, dimension)), np.empty((0, dimension), np.int32)
    )


def _squares(heights: np.ndarray) -> tuple[Floats, Integers]:
    from contourpy import contour_generator

    lines: list[Any] = list(contour_generator(z=heights.T, line_type="Separate").lines(0.0))
    places = np.vstack(lines)
    starts = np.delete(np.arange(len(places)), np.cumsum([len(line) for line in lines]) - 1)
    return places, np.column_stack([starts, starts + 1])


def _cubes(heights: np.ndarray) -> tuple[Floats, Integers]:
    from skimage.measure import marching_cubes

    places, faces, _, _ = marching_cubes(heights, 0.0, gradient_direction="descent")
    return places.astype(np.float64), faces
