"""The tasks that add up a region: sums over its blocks, and the variance of a linear total."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.errors import InputError
from rbfdask._io.covariates import Covariate
from rbfdask._model.grid.conditions import Condition, Patch, are_kept
from rbfdask._model.grid.nearness import Near
from rbfdask._model.quantities import Limits, Quantities
from rbfdask._model.surface import Surface
from rbfdask._model.totals.quadrature import Block
from rbfdask._model.totals.variance import variances_of_sums
from rbfdask._runtime.choice import on_this_thread
from rbfdask._runtime.runtime import Runtime

# So many of a block's nodes show how much of it lies beyond the data.
_NODES_FOR_COVERAGE = 1024


class Term(NamedTuple):
    """What goes with one of the models: the first, or the one that is taken from it."""

    covariates: Sequence[Covariate]
    # Where its data say something, and where it is to be added up.
    coverage: Sequence[Condition]
    mask: Sequence[Condition]


class Integrand(NamedTuple):
    terms: Sequence[Term]
    # What is taken from the model, or from the two models' difference.
    level: float
    # Each part of a region is where the integrand times a sign is above a cut-off.
    parts: Sequence[tuple[float, float]]

    def may_keep(self, surfaces: Sequence[Surface], patch: Patch) -> bool:
        """Return False only if the masks keep nothing of a patch."""
        pairs = [
            (s, own) for s, term in zip(surfaces, self.terms, strict=True) for own in term.mask
        ]
        return all(own.may_hold(patch) for _, own in pairs) and all(
            own.reaches(surface, patch) for surface, own in pairs if isinstance(own, Near)
        )

    def nodes(self, surfaces: Sequence[Surface], block: Block) -> tuple[Floats, Floats]:
        """Return the block's nodes within the masks, and their weights."""
        nodes, weights = block.nodes(surfaces[0].record.crs)
        for surface, term in zip(surfaces, self.terms, strict=True):
            is_kept = are_kept(term.mask, surface, nodes)
            nodes, weights = nodes[is_kept], weights[is_kept]
        return nodes, weights


class Sums(NamedTuple):
    size: float
    size_beyond: float
    # The integral of the map, for each column.
    value: Floats
    # For the whole and each part, its size and its integral: (1 + parts, 2, draws, columns).
    draws: Floats


def sums_over(surfaces: Sequence[Surface], integrand: Integrand, blocks: list[Block]) -> list[Sums]:
    """Add up each block. Neighbours are evaluated together, so that they share the fast sum."""
    rules = [integrand.nodes(surfaces, block) for block in blocks]
    nodes, edges = np.vstack([own for own, _ in rules]), np.cumsum([0, *(len(w) for _, w in rules)])
    first, *others = (
        _quantities(surface, term, nodes)
        for surface, term in zip(surfaces, integrand.terms, strict=True)
    )
    values = first.mean - sum(other.mean for other in others) - integrand.level
    drawn = np.empty((len(nodes), 0, values.shape[1]))
    if surfaces[0].errors:
        drawn = _with_mirror_images(first, surfaces[0].record.limits) - integrand.level
        for other in others:
            drawn -= _with_mirror_images(other, surfaces[1].record.limits)
    beyond = _shares_beyond(surfaces, integrand, rules)
    found = []
    for (_, weights), start, stop, share in zip(rules, edges, edges[1:], beyond, strict=False):
        own, size = drawn[start:stop], float(weights.sum())
        parts = [[np.full(own.shape[1:], size), np.tensordot(weights, own, 1)]]
        for sign, cutoff in integrand.parts:
            is_within = sign * own > cutoff
            within = is_within, np.where(is_within, sign * own, 0.0)
            parts.append([np.tensordot(weights, each, 1) for each in within])
        found.append(Sums(size, share * size, weights @ values[start:stop], np.array(parts)))
    return found


def variance_over(
    runtime: Runtime, surfaces: Sequence[Surface], integrand: Integrand, blocks: list[Block]
) -> Floats:
    """Return the variance of one region's integral. Two surveys err independently."""
    nodes, weights = map(
        np.concatenate, zip(*(integrand.nodes(surfaces, b) for b in blocks), strict=True)
    )
    variance = np.zeros(len(surfaces[0].record.spreads))
    for surface, term in zip(surfaces, integrand.terms, strict=True) if len(nodes) else ():
        quantities = _quantities(surface, term, nodes)
        scaled = weights[:, None] * quantities.error_unit
        variance += variances_of(
            runtime, surface, nodes[None], weights[None, :, None], scaled[None], quantities
        )[0]
    return variance


def variances_in_a_task(
    surfaces: Sequence[Surface], integrand: Integrand, regions: list[list[Block]]
) -> list[Floats]:
    with on_this_thread() as runtime:
        return [variance_over(runtime, surfaces, integrand, blocks) for blocks in regions]


def variances_of(
    runtime: Runtime,
    surface: Surface,
    nodes: Floats,
    weights: Floats,
    scaled: Floats,
    quantities: Quantities,
) -> Floats:
    """Return the variance of each sum of what was fitted: (sums, columns).

    The nodes are (sums, q, d), and ``quantities`` are at them. The weights are (sums, q, columns),
    or have one column for all. ``scaled`` are the weights times the ``error_unit``.
    """
    leading, record = nodes.shape[:2], surface.record
    # Without a local variance, the columns' errors differ only by a factor.
    own = weights if record.roughness is None else scaled
    framed = record.frame(nodes.reshape(-1, nodes.shape[2])).reshape(*leading, -1)
    shares = ratio(own, own.sum(axis=1, keepdims=True))
    of_means = variances_of_sums(runtime, surface, framed, shares)
    slope_errors = quantities.slope_errors.reshape(*leading, quantities.slope_errors.shape[1])
    of_slopes = np.square(scaled.mT @ slope_errors).sum(axis=2)
    return of_means * scaled.sum(axis=1) ** 2 + of_slopes


def _quantities(surface: Surface, term: Term, nodes: Floats) -> Quantities:
    columns = [covariate.at(nodes) for covariate in term.covariates]
    for covariate, column in zip(term.covariates, columns, strict=True):
        if len(missing := nodes[np.isnan(column)]):
            place = ", ".join(f"{coordinate:.8g}" for coordinate in missing[0])
            raise InputError(
                f"The covariate {covariate.name} has no value at ({place}), which is within a "
                "region. Give a raster that covers the regions, or a mask that leaves that out."
            )
    return Quantities(surface, np.column_stack([nodes, *columns]))


def _with_mirror_images(quantities: Quantities, limits: Limits) -> Floats:
    """Return each realisation, and the one with the opposite error. That costs no further solve."""
    errors = quantities.drawn_errors
    drawn = quantities.realised(np.concatenate([errors, -errors], axis=1))
    if not limits:
        return drawn
    # Cutting them off at a limit moves their mean away from it, and a part would then hold more
    # than the whole. So each node's are drawn in towards that limit, until their mean is the map.
    wanted, mean = quantities.mean, drawn.mean(axis=1)
    ends = np.where(mean > wanted, *limits)
    ends = np.where(np.isfinite(ends), ends, mean)
    shrink = np.where(ends == mean, 1.0, ratio(wanted - ends, mean - ends))
    return ends[:, None] + (drawn - ends[:, None]) * shrink[:, None]


def _shares_beyond(
    surfaces: Sequence[Surface], integrand: Integrand, rules: Sequence[tuple[Floats, Floats]]
) -> Floats:
    generator = np.random.default_rng(0)
    chosen = [generator.permutation(len(own))[:_NODES_FOR_COVERAGE] for _, own in rules]
    nodes, weights = (
        np.concatenate([rule[i][rows] for rule, rows in zip(rules, chosen, strict=True)])
        for i in (0, 1)
    )
    owners = np.repeat(np.arange(len(rules)), list(map(len, chosen)))
    pairs = zip(surfaces, integrand.terms, strict=True)
    is_covered = np.all([are_kept(term.coverage, own, nodes) for own, term in pairs], axis=0)
    sizes = np.zeros((len(rules), 2))
    np.add.at(sizes, owners, np.column_stack([weights * ~is_covered, weights]))
    return ratio(sizes[:, 0], sizes[:, 1])
