"""The polynomials that a set of points determines."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.derivatives import derivative_axes
from rbfdask._geometry.frame import bounding_box, enclosing_box
from rbfdask._geometry.runs import Runs

_ROWS_AT_ONCE = 1 << 15
# These are fractions of the extent. Points on a slanting line may stray from it by _FLATNESS when
# written as text, and from any line by _ARITHMETIC. No more than _COARSEST is put down to rounding.
_FLATNESS, _ARITHMETIC, _COARSEST = 1e-7, 1e-13, 1e-3
# A term depends on the earlier terms if projecting them out leaves at most this fraction of it.
_DEPENDENCE = 1e-11


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Products of Chebyshev polynomials in the coordinates ``(x - centre) @ axes``.

    ``exponents`` has a row for each term, in order of degree, and a column for each axis.
    """

    centre: Floats
    axes: Floats
    exponents: Integers

    def __len__(self) -> int:
        return len(self.exponents)

    def __call__(self, points: Floats, along: tuple[int, ...] = ()) -> Floats:
        """Evaluate every term at every point, differentiated along each axis in ``along``."""
        terms = np.ones((len(self), len(points)))
        degree = int(self.exponents.max(initial=0))
        coordinates = self.axes.T @ np.subtract(points.T, self.centre[:, None], order="C")
        for axis, (coordinate, own) in enumerate(zip(coordinates, self.exponents.T, strict=True)):
            if degree <= 1 and axis not in along:  # The usual case needs no table.
                for term in np.flatnonzero(own):
                    terms[term] *= coordinate
                continue
            table = chebyshev.chebvander(coordinate, degree).T
            if axis in along:
                derivatives = chebyshev.chebder(np.eye(degree + 1), along.count(axis))
                table = derivatives.T @ table[: len(derivatives)]
            terms *= table[own]
        return terms.T

    def derivatives(self, points: Floats, coefficients: Floats, order: int) -> Floats:
        """Differentiate along the ``axes``, giving (points, columns, components)."""
        components = derivative_axes(self.axes.shape[1], order)
        out = np.empty((len(points), coefficients.shape[1], len(components)))
        for component, along in enumerate(components):
            out[:, :, component] = self(points, along) @ coefficients
        return out

    @property
    def unit_axes(self) -> Floats:
        return np.ascontiguousarray(self.axes / np.linalg.norm(self.axes, axis=0))


@dataclass(frozen=True, eq=False)
class OrthonormalPolynomials:
    """A basis of polynomials that is orthonormal on the data.

    The basis is ``terms(points) @ mixing``, and ``mixing`` is triangular.
    """

    terms: Polynomials
    mixing: Floats

    def __call__(self, points: Floats) -> Floats:
        return self.terms(points) @ self.mixing

    def on_rows(self, points: Floats, smoothing: Floats) -> Floats:
        """Evaluate the basis on the system's rows, which may include gradients. See ``System``."""
        if smoothing.ndim == 1:
            return self(points)
        axes = self.terms.axes
        along = np.stack([self.terms(points, (axis,)) for axis in range(axes.shape[1])], axis=1)
        rows = np.concatenate([self.terms(points)[:, None], axes @ along], axis=1) @ self.mixing
        rows[np.isnan(smoothing)] = 0.0
        return rows.reshape(smoothing.size, len(self.terms))


def term_count(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree) if degree >= 0 else 0


def graded_exponents(variables: int, degree: int) -> Integers:
    rows = [
        np.bincount(np.array(factors, dtype=np.int64), minlength=variables)
        for total in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(variables), total)
    ]
    return np.array(rows, dtype=np.int64).reshape(len(rows), variables)


def determined_polynomials(
    runs: Runs, degree: int, rounding: Floats, variables: int | None = None
) -> OrthonormalPolynomials:
    """Return the polynomials up to ``degree`` that the points can tell apart.

    Directions in which the points are flat are left out, so the polynomials are constant across a
    line or a plane of points. Terms that depend on earlier ones are left out too, as x^2 + y^2 does
    on a circle. ``rounding`` is the coordinates' rounding error along each axis. With
    ``variables``, the polynomials depend only on that many leading coordinates.
    """
    centre, axes = _principal_axes(runs, rounding, variables)
    terms = Polynomials(centre, axes, graded_exponents(axes.shape[1], degree))
    noise = min(max(_DEPENDENCE, float((rounding @ np.abs(axes)).max(initial=0.0))), _COARSEST)
    return made_orthonormal(runs, terms, noise)[0]


def made_orthonormal(
    runs: Runs, terms: Polynomials, noise: float = _DEPENDENCE
) -> tuple[OrthonormalPolynomials, list[int]]:
    """Return a basis of the terms that the points can tell apart, and those terms' positions."""
    if len(terms) == 0:
        return OrthonormalPolynomials(terms, np.empty((0, 0))), []
    factor = _triangle(*runs.each(_triangle_of_terms, terms))
    kept = _independent_columns(factor, noise * np.sqrt(runs.edges[-1]))
    mixing = np.triu(scipy.linalg.inv(np.linalg.qr(factor[:, kept], mode="r")))
    return OrthonormalPolynomials(replace(terms, exponents=terms.exponents[kept]), mixing), kept


def choose_anchors(runs: Runs, polynomials: OrthonormalPolynomials, terms: Integers) -> Integers:
    """Choose a point for each of these ``terms``, so that the points determine the terms well.

    This is Gaussian elimination with partial pivoting, keeping only the combinations of terms.
    """
    combinations = polynomials.mixing[:, terms].T.copy()
    anchors = np.empty(len(terms), dtype=np.int64)
    for step, combination in enumerate(combinations):
        offers = runs.each(_largest_value, polynomials.terms, combination)
        run = int(np.argmax([size for size, _, _ in offers]))
        _, row, at_anchor = offers[run]
        anchors[step] = runs.edges[run] + row
        for later in combinations[step + 1 :]:
            later -= (later @ at_anchor) / (combination @ at_anchor) * combination
    return anchors


def _largest_value(
    points: Floats, terms: Polynomials, combination: Floats
) -> tuple[float, int, Floats]:
    table = terms(points)
    sizes = np.abs(table @ combination)
    row = int(sizes.argmax())
    return float(sizes[row]), row, table[row].copy()


def _triangle(*blocks: Floats) -> Floats:
    """Return R from the QR factorisation of the stacked blocks.

    Replacing a block by its own R gives the same result.
    """
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def _triangle_of_terms(points: Floats, terms: Polynomials) -> Floats:
    factor: Floats = np.empty((0, len(terms)))
    for start in range(0, len(points), _ROWS_AT_ONCE):
        factor = _triangle(factor, terms(points[start : start + _ROWS_AT_ONCE]))
    return factor


def _sums(points: Floats) -> Floats:
    return np.array([x.sum() for x in points.T])


def _scatter(points: Floats, mean: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
    centred = points - mean
    blocks = np.split(centred, range(_ROWS_AT_ONCE, len(points), _ROWS_AT_ONCE))
    return _triangle(*map(_triangle, blocks)), bounding_box(centred)


def _box_along(points: Floats, mean: Floats, directions: Floats) -> tuple[Floats, Floats]:
    return bounding_box((points - mean) @ directions)


def _principal_axes(runs: Runs, rounding: Floats, variables: int | None) -> tuple[Floats, Floats]:
    """Return a centre and axes that map the points into [-1, 1], omitting flat directions."""
    mean = np.sum(runs.each(_sums), axis=0) / runs.edges[-1]
    triangles, boxes = zip(*runs.each(_scatter, mean), strict=True)
    directions = np.linalg.svd(_triangle(*triangles)[:, :variables], full_matrices=False)[2].T
    directions = np.pad(directions, ((0, len(mean) - len(directions)), (0, 0)))
    low, high = enclosing_box(boxes)
    extents, longest = high - low, (high - low).max()
    # Each axis is judged by its own extent, since axes may be in very different units.
    blur = np.maximum(np.maximum(_FLATNESS * extents, rounding), _ARITHMETIC * longest)
    low, high = enclosing_box(runs.each(_box_along, mean, directions))
    thick = high - low > np.minimum(blur @ np.abs(directions), _COARSEST * longest)
    centre = mean + directions @ (low + high) / 2
    return centre, directions[:, thick] * 2 / (high - low)[thick]


def _independent_columns(matrix: Floats, threshold: float) -> list[int]:
    kept: list[int] = []
    basis = np.empty((len(matrix), 0))
    for index, column in enumerate(matrix.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        length = np.linalg.norm(column)
        if index == 0 or length > threshold:
            kept.append(index)
            basis = np.column_stack([basis, column / length])
    return kept
