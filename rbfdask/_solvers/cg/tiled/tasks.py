"""The tile tasks of conjugate gradients. Each returns new arrays and changes none.

An iteration is ``advance``, and the product between ``update_direction`` and ``reduce_product``.
Q stands for the orthonormal polynomials, and M for the preconditioner.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array

from rbfdask._base.arrays import Floats, Integers, column_dots
from rbfdask._fmm.hermite import direct_hermite_sum
from rbfdask._fmm.p2p import direct_sum
from rbfdask._precond.tiled.factor import AnyFactor
from rbfdask._precond.tiled.preconditioner import collect_image
from rbfdask._runtime.halos import Links
from rbfdask._runtime.tiles import Tile
from rbfdask._solvers.cg.iteration import Sums
from rbfdask._system import System

# A spike differs from its surroundings by this many times the median difference.
_SPIKE = 10


@dataclass(frozen=True)
class TileOperators:
    """A tile's columns of the sparse factor, and Q on the extended rows that they touch."""

    factor: AnyFactor
    links: Links
    polynomials: Floats
    # Averages the tile's rows over its boxes, if there is a coarse correction.
    averaging: csr_array | None

    def __sizeof__(self) -> int:
        # Dask has counted the factor already. Counted twice, it would be spilled for no reason.
        return self.polynomials.nbytes


class Iterate(NamedTuple):
    """``residual`` is on the preconditioner's extended rows, the others on the tile's own."""

    coefficients: Floats
    residual: Floats
    preconditioned: Floats
    # The direction of the step that led here.
    direction: Floats | None = None


# The iterate, the tile's terms of the Sums, its box averages, and M residual on its halo.
Preconditioned = tuple[Iterate, Sums, Floats | None, dict[int, Floats]]
# The direction and its product; the tile's terms of the product's dots with the direction and with
# Q; and the rows to send.
Multiplied = tuple[tuple[Floats, Floats], tuple[Floats, Floats], dict[int, Floats]]


def polynomial_rows(system: System, tile: Tile, links: Links) -> tuple[Floats, dict[int, Floats]]:
    terms = system.polynomials.on_rows(tile.points, tile.smoothing)
    return terms, links.to_readers(terms)


def prepare(
    factor: AnyFactor,
    links: Links,
    averaging: csr_array | None,
    terms: Floats,
    received_terms: list[Floats],
) -> TileOperators:
    return TileOperators(factor, links, links.extend(terms, received_terms), averaging)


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
    multiplied: tuple[Floats, Floats],
    received_products: list[Floats],
    step: Floats,
    trend: Floats,
) -> Preconditioned:
    """Take a step, and apply M."""
    given = multiplied, received_products, step, trend
    return precondition(operators, stepped(operators, iterate, *given))


def stepped(
    operators: TileOperators,
    iterate: Iterate,
    multiplied: tuple[Floats, Floats],
    received_products: list[Floats],
    step: Floats,
    trend: Floats,
) -> Iterate:
    """Step along the direction, and take the polynomial ``trend`` off the residual."""
    links, (direction, product) = operators.links, multiplied
    # Each step is in place, as a new array costs more than the arithmetic.
    residual = links.extend(product, received_products)
    residual *= -step
    residual += operators.polynomials @ trend
    residual += iterate.residual
    coefficients = step * direction
    coefficients += iterate.coefficients
    return Iterate(coefficients, residual, np.empty(0), direction)


def precondition(operators: TileOperators, iterate: Iterate) -> Preconditioned:
    factor, links = operators.factor, operators.links
    polynomials, averaging = operators.polynomials, operators.averaging
    coefficients, residual = iterate.coefficients, iterate.residual
    image, energy = factor.apply(residual)
    sums = Sums(
        column_dots(residual[links.own], residual[links.own]),
        column_dots(coefficients, coefficients),
        energy,
        polynomials.T @ image,
        column_dots(image, image),
    )
    averages = None if averaging is None else averaging @ residual[links.own]
    return iterate._replace(preconditioned=image[links.own]), sums, averages, links.to_owners(image)


def update_direction(
    operators: TileOperators,
    iterate: Iterate,
    halos: list[Floats],
    box_images: list[Floats] | None,
    polynomial_images: Floats,
    correction: Floats,
    momentum: Floats,
) -> Floats:
    """Return the next search direction."""
    links, averaging = operators.links, operators.averaging
    direction = collect_image(links, iterate.preconditioned, halos, averaging, box_images)
    if correction.size:
        direction -= polynomial_images @ correction
    if iterate.direction is not None:
        direction += momentum * iterate.direction
    return direction


def reduce_product(product: Floats, weights: Floats, operators: TileOperators) -> Multiplied:
    links = operators.links
    dots = column_dots(weights, product), operators.polynomials[links.own].T @ product
    return (weights, product), dots, links.to_readers(product)


def squares(vector: Floats) -> Floats:
    return column_dots(vector, vector)


def coefficients_of(iterate: Iterate) -> Floats:
    return iterate.coefficients


def residual_dots(links: Links, iterate: Iterate, direction: Floats) -> Floats:
    return column_dots(iterate.residual[links.own], direction)


def residual_spikes(links: Links, iterate: Iterate, least: Floats) -> Floats:
    """Return the residual less its running median along the curve, at the spikes only."""
    residual = iterate.residual[links.own]
    spikes = residual - np.column_stack(
        [scipy.ndimage.median_filter(column, 9) for column in residual.T]
    )
    least = np.maximum(least, _SPIKE * np.median(np.abs(spikes), axis=0))
    return np.where(np.abs(spikes) > least, spikes, 0.0)


def sample(
    system: System,
    tile: Tile,
    operators: TileOperators,
    iterate: Iterate,
    indices: Integers,
    targets: Floats,
    polynomial: Floats,
) -> tuple[Floats, Floats]:
    """Return the tile's terms of the residual at sampled points, by direct sums and from CG."""
    width, own, coefficients = system.rows_per_point, operators.links.own, iterate.coefficients
    if system.has_gradients:
        weights = coefficients.reshape(-1, width)
        left = -direct_hermite_sum(system.profile, targets, tile.points, weights).reshape(-1, 1)
    else:
        left = -direct_sum(system.profile, targets, tile.points, coefficients)[:, :, 0]
    believed, all_rows = np.zeros_like(left), (width * indices[:, None] + np.arange(width)).ravel()
    mine = (all_rows >= width * tile.start) & (all_rows < width * tile.stop)
    rows = all_rows[mine] - width * tile.start
    left[mine] += tile.values[rows] - tile.smoothing.ravel()[rows, None] * coefficients[rows]
    left[mine] -= operators.polynomials[own][rows] @ polynomial
    believed[mine] = iterate.residual[own][rows]
    return left, believed
