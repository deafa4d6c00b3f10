"""The components of a derivative, listed with each mixed derivative once."""

import itertools

import numpy as np

from rbfdask._base.arrays import Floats


def derivative_axes(dimension: int, order: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(range(dimension), order))


def through_matrix(components: Floats, order: int, matrix: Floats) -> Floats:
    """Convert a derivative's components in y = matrix @ x to its full tensor in x."""
    if order == 0:
        return components[..., 0]
    if order == 1:
        return components @ matrix
    position = np.zeros((len(matrix),) * 2, dtype=np.int64)
    rows, columns = np.triu_indices(len(matrix))
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return np.einsum("...ij,ia,jb->...ab", components[..., position], matrix, matrix, optimize=True)
