"""What the sparse factor says about the offsets of groups.

With Z the groups' indicators and K the matrix without offsets, B B' stands for the inverse of K. So
B'Z, which is sparse, gives the offsets' equations, their likelihood and their errors.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array

from rbfdask._base.arrays import Floats, Integers
from rbfdask._jit.compiler import compiled
from rbfdask._precond.factor import SparseFactor

# Bounds on the offsets' variance, over that with which the data would measure a usual offset.
_VARIANCES = 1e-4, 1e15
# The offsets' errors are kept as so many independent causes. With more groups, half are the
# largest, and half are random mixtures of the rest.
_CAUSES = 64


def indicators(groups: Integers, count: int) -> csr_array:
    """Return Z. A row of no group is empty."""
    has_group = groups >= 0
    edges = np.append(0, np.cumsum(has_group))
    return csr_array((np.ones(edges[-1]), groups[has_group], edges), shape=(len(groups), count))


def gram_of(factor: SparseFactor, columns: csr_array) -> csr_array:
    """Return X'B B'X for sparse columns X."""
    edges, members, rows = factor.stencils
    own = columns.indptr.astype(np.int64), columns.indices.astype(np.int64), columns.data
    found, touched = _touched_columns(edges, rows, *own[:2], columns.shape[1])
    starts = np.append(0, np.cumsum(np.repeat(np.diff(touched), members)))
    entries, indices = np.zeros(starts[-1]), np.empty(starts[-1], dtype=np.int32)
    slots = np.empty(columns.shape[1], dtype=np.int64)
    _contrasts_of(edges, members, rows, *factor[1:], *own, found, touched, slots, entries, indices)
    contrasts = csr_array((entries, indices, starts), shape=(len(starts) - 1, columns.shape[1]))
    return csr_array(contrasts.T @ contrasts)


class Evidence(NamedTuple):
    """The normal equations of the offsets, once the polynomial and any covariates are gone."""

    # Z'B B'Z; Z'B B'f for each column f; and f'B B'f.
    gram: Floats
    sums: Floats
    squares: Floats
    freedom: int

    @classmethod
    def of(cls, gram: Floats, sums: Floats, squares: Floats, fixed: int, count: int) -> "Evidence":
        """Eliminate the last ``fixed`` of the dense columns. ``squares`` is their whole matrix."""
        free = len(squares) - fixed
        sizes = np.sqrt(np.maximum(squares.diagonal()[free:], 1e-300))
        inverse = np.linalg.pinv(squares[free:, free:] / np.outer(sizes, sizes), hermitian=True)
        inverse /= np.outer(sizes, sizes)
        of_groups, of_values = sums[:, free:], squares[:free, free:]
        return cls(
            gram - of_groups @ inverse @ of_groups.T,
            sums[:, :free] - of_groups @ inverse @ of_values.T,
            (squares[:free, :free] - of_values @ inverse @ of_values.T).diagonal(),
            max(count - fixed, 1),
        )

    def likeliest_variance(self) -> tuple[float, float]:
        """Return the offsets' variance, and what twice the log likelihood gains by it."""
        unit = abs(1 / (float(self.gram.diagonal().mean()) or 1.0))
        bounds = np.log(np.multiply(_VARIANCES, unit))
        best = scipy.optimize.minimize_scalar(self._cost, bounds=bounds, options={"xatol": 0.1})
        return math.exp(best.x), -float(best.fun)

    def offsets(self, variance: float) -> Floats:
        return scipy.linalg.cho_solve(factorised(self.gram, variance), self.sums)

    def errors(self, variance: float) -> Floats:
        """Return L, with L L' the offsets' covariance. With many groups, its diagonal is exact."""
        upper = np.triu(factorised(self.gram, variance)[0])
        root = scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0]
        if len(root) <= _CAUSES:
            return root
        probes = np.random.default_rng(0).standard_normal((len(root), _CAUSES))
        largest, mixtures = np.hsplit(probes, 2)
        for _ in range(4):
            largest = np.linalg.qr(root.T @ (root @ largest))[0]
        mixtures = (mixtures - largest @ (largest.T @ mixtures)) / math.sqrt(_CAUSES / 2)
        first, rest = root @ largest, root @ mixtures
        left = np.maximum(np.einsum("ij,ij->i", root, root) - (first**2).sum(axis=1), 0.0)
        return np.hstack([first, rest * np.sqrt(left / (rest**2).sum(axis=1))[:, None]])

    def _cost(self, log_variance: float) -> float:
        try:
            upper, _ = factorised(self.gram, math.exp(log_variance))
        except np.linalg.LinAlgError:  # Rounding has swamped the prior.
            return 1e100
        explained = scipy.linalg.solve_triangular(upper, self.sums, "T", check_finite=False)
        varies = self.squares > 0
        left = 1 - (explained**2).sum(axis=0)[varies] / self.squares[varies]
        misfit = np.log(np.maximum(left, 1e-15)).sum() / max(len(left), 1)
        determinant = len(upper) * log_variance + 2 * np.log(upper.diagonal()).sum()
        return float(determinant + self.freedom * misfit)


def factorised(gram: Floats, variance: float) -> tuple[Floats, bool]:
    """Add the offsets' prior to their equations, and return the upper Cholesky factor."""
    matrix = gram.copy().T
    matrix[np.diag_indices(len(gram))] += 1 / variance
    return scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)


@compiled
def _touched_columns(
    edges: Integers, rows: Integers, starts: Integers, columns: Integers, count: int
) -> tuple[Integers, Integers]:
    """List the columns that have an entry in each stencil, and the edges of those lists."""
    touched, last = np.zeros(len(edges), dtype=np.int64), np.full(count, -1, dtype=np.int64)
    found, size = np.empty(4 * len(edges) + count, dtype=np.int64), 0
    for stencil in range(len(edges) - 1):
        if size + count > len(found):
            longer = np.empty(2 * len(found), dtype=np.int64)
            for i in range(size):
                longer[i] = found[i]
            found = longer
        for row in rows[edges[stencil] : edges[stencil + 1]]:
            for column in columns[starts[row] : starts[row + 1]]:
                if last[column] != stencil:
                    found[size], last[column] = column, stencil
                    size += 1
        touched[stencil + 1] = size
    return found, touched


@compiled
def _contrasts_of(
    edges: Integers,
    members: Integers,
    rows: Integers,
    precise: Integers,
    doubles: Floats,
    singles: np.ndarray,
    starts: Integers,
    columns: Integers,
    values: Floats,
    found: Integers,
    touched: Integers,
    slots: Integers,
    entries: Floats,
    indices: Integers,
) -> None:
    """Fill in the rows of B'X, each with the columns that its stencil touches."""
    double = single = first = 0
    for stencil in range(len(members)):
        own, head = found[touched[stencil] : touched[stencil + 1]], precise[stencil]
        size = edges[stencil + 1] - edges[stencil]
        for slot in range(len(own)):
            slots[own[slot]] = slot
        for _ in range(members[stencil]):
            for slot in range(len(own)):
                indices[first + slot] = own[slot]
            for j in range(size):
                weight = doubles[double + j] if j < head else singles[single + j - head]
                row = rows[edges[stencil] + j]
                for entry in range(starts[row], starts[row + 1]):
                    entries[first + slots[columns[entry]]] += weight * values[entry]
            double, single, first = double + head, single + size - head, first + len(own)
