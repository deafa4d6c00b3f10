"""The groups' indicators over tiles, and their equations under the preconditioner."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from rbfdask._base.arrays import Floats, Integers
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._precond.coarse import CoarseCorrection
from rbfdask._precond.offsets import Evidence, gram_of, indicators
from rbfdask._precond.tiled.factor import AnyFactor, held
from rbfdask._precond.tiled.preconditioner import Preconditioner
from rbfdask._runtime.halos import Links
from rbfdask._runtime.runtime import PerTile
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._system import System


class Indicators(NamedTuple):
    """Z on a tile's own rows, and on its extended rows."""

    own: csr_array
    extended: csr_array


class GroupEquations(NamedTuple):
    indicators: PerTile
    evidence: Evidence
    # Z'M Z for the whole preconditioner M, with any coarse correction.
    gram: Floats

    @classmethod
    def build(cls, tiling: Tiling, system: System, built: Preconditioner) -> "GroupEquations":
        (runtime, tiles, _), links = tiling, built.exchange.links
        own, sent = runtime.map_tiles_in_parts(2, _columns_of, system, tiles, links)
        given = system.groups, built.factors, links, own, built.exchange.from_owners(sent)
        found, terms = runtime.map_tiles_in_parts(2, _equations_of, *given)
        sparse, sums, squares = runtime.totals(terms)
        fixed = len(squares) - len(system.norms) + system.covariates
        evidence = Evidence.of(gram := sparse.toarray(), sums, squares, fixed, system.count)
        if coarse := built.coarse:
            averages = runtime.map_tiles(_averages, coarse.matrices, found)
            [extra] = runtime.gather([runtime.submit(_coarse_gram, coarse.correction, [*averages])])
            gram += extra.toarray()
        return cls(found, evidence, gram)


def _columns_of(system: System, tile: Tile, links: Links) -> tuple[Floats, dict[int, Floats]]:
    """Return the groups, the values, and the polynomials that the factor does not annihilate."""
    assert tile.groups is not None
    terms = system.polynomials(tile.points)[:, anchoring_of(system).projected]
    table = np.column_stack([tile.groups, tile.values, terms])
    return table, links.to_readers(table)


def _equations_of(
    count: int, factor: AnyFactor, links: Links, own: Floats, received: list[Floats]
) -> tuple[Indicators, tuple[csr_array, Floats, Floats]]:
    table, factor = links.extend(own, received), held(factor)
    groups: Integers = table[:, 0].astype(np.int64)
    found = Indicators(indicators(groups[links.own], count), indicators(groups, count))
    images = factor.apply(table[:, 1:])[0]
    gram = gram_of(factor, found.extended)
    return found, (gram, found.extended.T @ images, table[:, 1:].T @ images)


def _averages(averaging: csr_array, found: Indicators) -> csr_array:
    return averaging @ found.own


def _coarse_gram(correction: CoarseCorrection, averages: list[csr_array]) -> csr_array:
    columns = csr_array(correction.matrix @ vstack(averages))
    runs = zip(correction.factors, pairwise(correction.edges), strict=True)
    return sum(gram_of(factor, columns[start:stop]) for factor, (start, stop) in runs)
