"""The tile tasks of conjugate gradients. Each returns new arrays and changes none.

An iteration maps three things over the tiles: ``advance``, ``update_direction`` and the product.
Q stands for the orthonormal polynomials, and M for the preconditioner.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rbfdask._base.arrays import Floats, Integers, column_dots
from rbfdask._fmm.p2p import direct_sum
from rbfdask._precond.tiled.factor import AnyFactor
from rbfdask._precond.tiled.preconditioner import collect_image
from rbfdask._runtime.halos import Links
from rbfdask._runtime.tiles import Tile
from rbfdask._solvers.cg.iteration import Sums
from rbfdask._system import System


class TileOperators(NamedTuple):
    """A tile's columns of the sparse factor, and Q on the extended rows that they touch."""

    factor: AnyFactor
    links: Links
    polynomials: Floats


class Iterate(NamedTuple):
    """``residual`` is on the preconditioner's extended rows, the others on the tile's own."""

    coefficients: Floats
    residual: Floats
    preconditioned: Floats


# The iterate, the halo of its image, and the tile's share of the Sums.
Preconditioned = tuple[Iterate, Floats, Sums]
# The product, its rows to send, and the tile's shares of its dots with the weights and with Q.
ProductShares = tuple[Floats, Floats, tuple[Floats, Floats]]


def prepare(
    system: System, tile: Tile, factor: AnyFactor, links: Links, received_points: list[Floats]
) -> TileOperators:
    points = links.extend(tile.points, received_points)
    return TileOperators(factor, links, system.polynomials(points))


def polynomial_columns(operators: TileOperators, terms: Integers) -> Floats:
    return np.ascontiguousarray(operators.polynomials[operators.links.own][:, terms])


def gram(columns: Floats, images: Floats) -> Floats:
    return columns.T @ images


def start(tile: Tile, links: Links, received_values: list[Floats]) -> Iterate:
    zeros = np.zeros_like(tile.values)
    return Iterate(zeros, links.extend(tile.values, received_values), zeros)


def advance(
    operators: TileOperators,
    iterate: Iterate,
    direction: Floats,
    product: Floats,
    received_products: list[Floats],
    step: Floats,
    trend: Floats,
) -> Preconditioned:
    """Step along the direction, take the polynomial ``trend`` off the residual, and apply M."""
    links = operators.links
    # Each step is in place, as a new array costs more than the arithmetic.
    residual = links.extend(product, received_products)
    residual *= -step
    residual += operators.polynomials @ trend
    residual += iterate.residual
    coefficients = step * direction
    coefficients += iterate.coefficients
    return precondition(operators, Iterate(coefficients, residual, direction))


def precondition(operators: TileOperators, iterate: Iterate) -> Preconditioned:
    factor, links, polynomials = operators
    coefficients, residual, _ = iterate
    image, energy = factor.apply(residual)
    sums = Sums(
        column_dots(residual[links.own], residual[links.own]),
        column_dots(coefficients, coefficients),
        energy,
        polynomials.T @ image,
    )
    return Iterate(coefficients, residual, image[links.own]), links.halo_of(image), sums


def update_direction(
    links: Links,
    iterate: Iterate,
    halos: list[Floats],
    coarse_image: Floats | None,
    polynomial_images: Floats,
    correction: Floats,
    previous: Floats | None,
    momentum: Floats,
) -> Floats:
    """The next search direction."""
    direction = collect_image(links, iterate.preconditioned, halos, coarse_image)
    if correction.size:
        direction -= polynomial_images @ correction
    if previous is not None:
        direction += momentum * previous
    return direction


def box_averages(matrix: csr_array, iterate: Iterate, links: Links) -> Floats:
    return matrix @ iterate.residual[links.own]


def reduce_product(product: Floats, weights: Floats, operators: TileOperators) -> ProductShares:
    links = operators.links
    dots = column_dots(weights, product), operators.polynomials[links.own].T @ product
    return product, product[links.rows_to_send], dots


def squares(vector: Floats) -> Floats:
    return column_dots(vector, vector)


def coefficients_of(iterate: Iterate) -> Floats:
    return iterate.coefficients


def sample(
    system: System, tile: Tile, links: Links, iterate: Iterate, indices: Integers, targets: Floats
) -> tuple[Floats, Floats]:
    """This tile's share, at the sampled points, of the values less the direct sums, and of CG's
    own residual."""
    left = -direct_sum(system.profile, targets, tile.points, iterate.coefficients)[:, :, 0]
    believed = np.zeros_like(left)
    mine = (indices >= tile.start) & (indices < tile.stop)
    rows = indices[mine] - tile.start
    left[mine] += tile.values[rows] - tile.smoothing[rows, None] * iterate.coefficients[rows]
    believed[mine] = iterate.residual[links.own][rows]
    return left, believed
