"""The tile tasks of conjugate gradients. Each returns new arrays and changes none.

An iteration is three waves: ``advance``, ``aim`` and the product. Q stands for the orthonormal
polynomials, M for B B', to which heavy smoothing adds a part that comes from averages.
"""

from typing import NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers, column_dots
from rbfdask._cluster.halos import Links
from rbfdask._cluster.tiles import Tile
from rbfdask._solvers.cg import Sums
from rbfdask._solvers.system import System
from rbfdask._summation.near import direct_sum


class Applicable(Protocol):
    """A basis, in memory or not."""

    def precondition(self, residual: Floats) -> tuple[Floats, Floats]: ...


class Preconditioner(NamedTuple):
    """A tile's columns of B, and Q on the extended rows that they touch."""

    basis: Applicable
    links: Links
    polynomials: Floats


class Iterate(NamedTuple):
    """``residual`` is on the preconditioner's extended rows, the others on the tile's own."""

    coefficients: Floats
    residual: Floats
    preconditioned: Floats


# The iterate, the halo of its image, and the tile's share of the Sums.
Preconditioned = tuple[Iterate, Floats, Sums]
# The matrix product, its rim, and shares of its dots with the weights and with Q.
Product = tuple[Floats, Floats, tuple[Floats, Floats]]


def prepare(
    system: System, tile: Tile, basis: Applicable, links: Links, rims: list[Floats]
) -> Preconditioner:
    return Preconditioner(basis, links, system.polynomials(links.extend(tile.points, rims)))


def precondition_polynomials(
    preconditioner: Preconditioner, projected: Integers
) -> tuple[Floats, Floats, Floats]:
    """M Q for the terms that B does not annihilate: own rows, halo, and a share of Q'M Q."""
    basis, links, polynomials = preconditioner
    terms = np.ascontiguousarray(polynomials[:, projected])
    images, _ = basis.precondition(terms)
    return images[links.own], links.halo_of(images), terms.T @ images


def collect(links: Links, own: Floats, halos: list[Floats], from_averages: Floats | None) -> Floats:
    """The whole image under M on the tile's own rows."""
    image = links.collect(own, halos)
    return image if from_averages is None else image + from_averages


def export_points(tile: Tile, links: Links) -> Floats:
    return tile.points[links.rim]


def export_values(tile: Tile, links: Links) -> Floats:
    return tile.values[links.rim]


def start(tile: Tile, links: Links, value_rims: list[Floats]) -> Iterate:
    zeros = np.zeros_like(tile.values)
    return Iterate(zeros, links.extend(tile.values, value_rims), zeros)


def advance(
    preconditioner: Preconditioner,
    iterate: Iterate,
    direction: Floats,
    product: Floats,
    product_rims: list[Floats],
    step: Floats,
    trend: Floats,
) -> Preconditioned:
    """Step along the direction, take the polynomial ``trend`` off the residual, and apply M."""
    links = preconditioner.links
    # Each step is in place, as a new array costs more than the arithmetic.
    residual = links.extend(product, product_rims)
    residual *= -step
    residual += preconditioner.polynomials @ trend
    residual += iterate.residual
    coefficients = step * direction
    coefficients += iterate.coefficients
    return precondition(preconditioner, Iterate(coefficients, residual, direction))


def precondition(preconditioner: Preconditioner, iterate: Iterate) -> Preconditioned:
    basis, links, polynomials = preconditioner
    coefficients, residual, _ = iterate
    image, energy = basis.precondition(residual)
    sums = Sums(
        column_dots(residual[links.own], residual[links.own]),
        column_dots(coefficients, coefficients),
        energy,
        polynomials.T @ image,
    )
    return Iterate(coefficients, residual, image[links.own]), links.halo_of(image), sums


def aim(
    links: Links,
    iterate: Iterate,
    halos: list[Floats],
    from_averages: Floats | None,
    polynomial_images: Floats,
    correction: Floats,
    previous: Floats | None,
    momentum: Floats,
) -> Floats:
    """The next search direction."""
    direction = collect(links, iterate.preconditioned, halos, from_averages)
    if correction.size:
        direction -= polynomial_images @ correction
    if previous is not None:
        direction += momentum * previous
    return direction


def finish_product(
    preconditioner: Preconditioner, tile: Tile, weights: Floats, kernel_sums: Floats
) -> Product:
    product = tile.smoothing[:, None] * weights
    product += kernel_sums
    polynomials = preconditioner.polynomials[preconditioner.links.own]
    dots = column_dots(weights, product), polynomials.T @ product
    return product, product[preconditioner.links.rim], dots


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
