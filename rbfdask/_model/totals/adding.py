"""Adding up a model over regions: choosing the nodes, running the tasks, and joining their sums.

A total that is linear in the data has an exact variance. Cut and fill, amounts above a cut-off and
the totals of transformed values are not linear, and come from realisations.
"""

import itertools
import operator
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import are_alike, describe_crs, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.events import Stage
from rbfdask._base.units import metres_in
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.sphere import wrapped
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._model import costs
from rbfdask._model.grid.conditions import Condition
from rbfdask._model.grid.covariates import for_regions
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.masking import check_mask, conditions_of
from rbfdask._model.grid.nearness import within_survey
from rbfdask._model.quantities import freedom_of
from rbfdask._model.simulation.errors import check_can_simulate, check_has_errors, with_realisations
from rbfdask._model.surface import POWER, VALUE, Surface
from rbfdask._model.totals import summing
from rbfdask._model.totals.options import PartOptions
from rbfdask._model.totals.quadrature import Block, Region, blocks_of
from rbfdask._model.totals.regions import box_region
from rbfdask._model.totals.result import Estimate, Total
from rbfdask._model.totals.summing import Integrand, Sums, Term
from rbfdask._runtime.planning import Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime

# A region in the plane has at least so many nodes, and up to the second count it has 16 a point.
_LEAST_NODES, _AMPLE_NODES, _AMPLE_PER_POINT = 1024, 4096, 16
# A mask's edge is followed only as closely as the nodes lie, so it takes so many times as many.
_MORE_WITH_MASK = 16
# So many of the points show how many lie in each region.
_SAMPLED_POINTS = 1 << 16
# A lattice may have so many nodes, to find a sparse mask or a thin polygon within its box.
_MOST_LATTICE_NODES = 1 << 26
# A task evaluates about so many nodes, or so many values of realisations.
_NODES_PER_TASK, _NUMBERS_PER_TASK = 1 << 16, 1 << 22
# The variance of a region with up to so many points is one task. A larger one has all the workers.
_POINTS_PER_TASK = 30_000
# Beyond so many points in a region, one process could not hold its nodes, so realisations serve.
_MOST_POINTS_FOR_EXACT = 2_000_000
# Unasked, the realisations are as many as have this many points in all, within these counts.
_POINTS_OF_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 2_000_000, 32, 256


@dataclass(frozen=True, eq=False)
class Adding:
    """What is to be added up. ``of`` checks it."""

    # The model, and any other that is taken from it.
    surfaces: Sequence[Surface]
    regions: Sequence[Region]
    integrand: Integrand
    options: PartOptions
    has_minus: bool

    @classmethod
    def of(
        cls,
        runtime: Runtime,
        surface: Surface,
        regions: Sequence[Region] | Floats | None,
        options: PartOptions,
        minus: Surface | float | None = None,
        covariates: Any = None,
        mask: Mask | None = None,
        is_within_survey: bool = False,
    ) -> "Adding":
        """``regions`` may be one box. Without any, it is all that the survey or the mask covers."""
        surfaces = [surface, minus] if isinstance(minus, Surface) else [surface]
        for each in surfaces:
            check_has_errors(each, "totals")
            _check_alike(surface, each)
        check_mask(mask, len(surface.record.bounds))
        if regions is None:
            is_within_survey = not (mask and (mask.distance or mask.hull or mask._outline))
        if regions is None or isinstance(regions, np.ndarray):
            regions = [box_region(regions, surface.record, mask)]
        terms, rasters = [], for_regions([each.record for each in surfaces], covariates)
        for each, own in zip(surfaces, rasters, strict=True):
            coverage = _coverage_of(each, runtime)
            kept = conditions_of(mask, each, runtime) + (coverage if is_within_survey else [])
            terms.append(Term(own, [] if is_within_survey else coverage, kept))
        parts = [] if minus is None else [(1.0, 0.0), (-1.0, 0.0)]
        parts += [(1.0, cutoff) for cutoff in options.cutoffs]
        level = 0.0 if minus is None or isinstance(minus, Surface) else minus
        adding = cls(surfaces, regions, Integrand(terms, level, parts), options, minus is not None)
        for each in surfaces if adding.realisations else ():
            check_can_simulate(each)
        return adding

    @cached_property
    def realisations(self) -> int:
        """How many are drawn of each model."""
        if self._is_linear and not self.integrand.parts and self._are_exact.all():
            return 0
        affordable = _POINTS_OF_DRAWS // max(each.centres.count for each in self.surfaces)
        usual = min(max(affordable - affordable % _FEWEST_DRAWS, _FEWEST_DRAWS), _MOST_DRAWS)
        return self.options.realisations or usual

    def plan(self, resources: Resources) -> Plan:
        record, points = self.surfaces[0].record, sum(each.centres.count for each in self.surfaces)
        nodes, columns = round(self._node_counts.sum()), len(record.spreads)
        sizes = nodes, -(-nodes // _NODES_PER_TASK), points, len(record.frame.origin), columns
        cost = costs.evaluation_cost(*sizes, ["std"], realisations=self.realisations)
        cost = cost._replace(written=0.0, working=min(cost.working, 50.0 * _NUMBERS_PER_TASK))
        return make_plan(resources, points, targets=nodes, evaluation=cost)

    def totals(self, runtime: Runtime) -> list[Total]:
        surfaces, count = list(self.surfaces), self.realisations
        numbers = 2 * count * len(surfaces[0].record.spreads)
        per_task = min(_NODES_PER_TASK, _NUMBERS_PER_TASK // max(numbers, 1))
        blocks = [self._blocks(number, per_task) for number in range(len(self.regions))]
        integrand, variances = runtime.put(self.integrand), {}
        if self._is_linear:
            variances = self._variances(runtime, integrand, blocks)
        if count:
            seed = self.options.seed
            surfaces = [
                with_realisations(runtime, s, count, seed, i) for i, s in enumerate(surfaces)
            ]
        held = [surface.share(runtime, [VALUE]) for surface in surfaces]
        batches = list(_in_batches(_along_the_curve([*itertools.chain(*blocks)]), per_task))
        handles = (
            runtime.submit(summing.sums_over, held, integrand, b, place=None) for b in batches
        )
        nothing = np.zeros(
            (1 + len(self.integrand.parts), 2, 2 * count, len(surfaces[0].record.spreads))
        )
        sums = [Sums(0.0, 0.0, np.zeros(nothing.shape[-1]), nothing)] * len(blocks)
        found = runtime.in_order(Stage.SUMMING, handles, len(batches))
        for block, own in zip(
            itertools.chain(*batches), itertools.chain.from_iterable(found), strict=True
        ):
            sums[block.region] = Sums(*map(operator.add, sums[block.region], own))
        return [self._total(own, variances.get(number)) for number, own in enumerate(sums)]

    @property
    def _is_linear(self) -> bool:
        return not any(surface.record.fitted_as for surface in self.surfaces)

    @property
    def _are_exact(self) -> np.ndarray:
        return self._point_counts <= _MOST_POINTS_FOR_EXACT

    @cached_property
    def _point_counts(self) -> Floats:
        """About how many points lie in each region, of the model that has the most there."""
        return np.max([_points_in(self.regions, surface) for surface in self.surfaces], axis=0)

    @cached_property
    def _node_counts(self) -> Floats:
        """With two nodes to a spacing along each axis, a variance is a few percent too large."""
        dimension, points = len(self.surfaces[0].record.bounds), self._point_counts
        factor = 4 if dimension > 2 else 1
        factor *= _MORE_WITH_MASK if any(term.mask for term in self.integrand.terms) else 1
        ample = np.clip(_AMPLE_PER_POINT * points, _LEAST_NODES, _AMPLE_NODES)
        return np.maximum(factor * ample, 2 ** min(dimension, 3) * points)

    def _blocks(self, number: int, per_block: int) -> list[Block]:
        region, record = self.regions[number], self.surfaces[0].record
        if not region.extent:
            return []
        nodes = self._node_counts[number]
        of_box = _share_of_boxes(region) * _MOST_LATTICE_NODES
        wanted = nodes / self._share_kept(number) if region.area is None else nodes
        return blocks_of(number, region, record, min(wanted, max(of_box, nodes / 64)), per_block)

    def _share_kept(self, number: int) -> float:
        """Estimate how much of a box the masks keep, on ever finer lattices until it shows."""
        if not any(term.mask for term in self.integrand.terms):
            return 1.0
        count, record = _AMPLE_NODES, self.surfaces[0].record
        while True:
            blocks = blocks_of(number, self.regions[number], record, count, _NODES_PER_TASK)
            kept = sum(len(self.integrand.nodes(self.surfaces, block)[1]) for block in blocks)
            if kept >= 64 or count >= _MOST_LATTICE_NODES:
                break
            count *= 16
        if not kept:
            raise InputError(
                "The mask leaves nothing to add up. Check its units and its CRS, the bounds, and "
                "that two surveys overlap."
            )
        return min(kept / count, 1.0)

    def _variances(
        self, runtime: Runtime, integrand: Any, blocks: list[list[Block]]
    ) -> dict[int, Floats]:
        numbers = [number for number, own in enumerate(blocks) if own and self._are_exact[number]]
        held, counts = [each.share(runtime, [POWER]) for each in self.surfaces], self._point_counts
        small = [blocks[number] for number in numbers if counts[number] <= _POINTS_PER_TASK]
        step = min(max(len(small) // (8 * runtime.resources.threads), 1), 16)
        batches = [small[start : start + step] for start in range(0, len(small), step)]
        task = summing.variances_in_a_task
        found = runtime.map_chunks(Stage.WEIGHING_ERRORS, task, batches, held, integrand)
        variances = dict(
            zip((own[0].region for own in small), itertools.chain(*found), strict=True)
        )
        for number in sorted(set(numbers) - set(variances)):
            given = self.surfaces, self.integrand, blocks[number]
            variances[number] = summing.variance_over(runtime, *given)
        return variances

    def _total(self, sums: Sums, variance: Floats | None) -> Total:
        record, size = self.surfaces[0].record, float(sums.size)
        beyond = float(sums.size_beyond) / size if size else 0.0
        low, high = record.limits or (0.0 if record.fitted_as else -np.inf, np.inf)
        limits = (size * low, size * high) if size and not self.has_minus else (-np.inf, np.inf)
        (_, draws), *of_parts = sums.draws
        if variance is not None or not size:
            freedom = max(min(freedom_of(each.record) for each in self.surfaces), 1)
            std = 0 * sums.value if variance is None else np.sqrt(variance)
            whole = Estimate(sums.value, std, freedom, limits=limits)
        else:
            # A map of medians would add up to too little.
            is_median = any(each.record.log for each in self.surfaces)
            whole = Estimate.of_draws(draws, limits, None if is_median else sums.value)
        parts = [
            Total(
                Estimate.of_draws(sizes, (0.0, size)),
                Estimate.of_draws(amounts, (0.0 if cutoff >= 0 else -np.inf, np.inf)),
                record.value_shape,
                beyond,
            )
            for (sizes, amounts), (_, cutoff) in zip(of_parts, self.integrand.parts, strict=True)
        ]
        exact = Estimate(np.full_like(sums.value, size), np.zeros_like(sums.value))
        above = dict(zip(self.options.cutoffs, parts[2 * self.has_minus :], strict=True))
        total = Total(exact, whole, record.value_shape, beyond, above=above)
        return replace(total, cut=parts[0], fill=parts[1]) if self.has_minus else total


def _check_alike(first: Surface, second: Surface) -> None:
    ours, theirs = first.record, second.record
    if (len(ours.bounds), ours.value_shape) != (len(theirs.bounds), theirs.value_shape):
        raise InputError("The model in ``minus`` must have as many coordinates and value columns.")
    if ours.crs and theirs.crs and not are_alike(ours.crs, theirs.crs):
        raise InputError(
            f"The model is in {describe_crs(ours.crs)}, and that in ``minus`` in "
            f"{describe_crs(theirs.crs)}. Fit one of them again, with ``to_crs``."
        )
    for unit, other in zip(ours.units or (), theirs.units or (), strict=False):
        if unit and other and (metres_in(unit) or unit) != (metres_in(other) or other):
            raise InputError(
                f"The model's values are in {unit}, and those in ``minus`` in {other}. Convert one "
                "survey, and fit it again."
            )


def _coverage_of(surface: Surface, runtime: Runtime) -> list[Condition]:
    """Return a map's mask or, for a model that was not validated, the hull of its points."""
    if surface.record.reach is not None:
        return within_survey(surface, runtime, None)
    if len(surface.record.bounds) <= LARGEST_TREE_DIMENSION:
        with suppress(InputError):  # Points all round the globe have no hull, and no outside.
            return conditions_of(Mask(hull=True), surface, runtime)
    return []


def _points_in(regions: Sequence[Region], surface: Surface) -> Floats:
    import shapely

    places, counts = surface.some_places(_SAMPLED_POINTS), np.zeros(len(regions))
    axes = np.ascontiguousarray(places.T)
    for number, (_, bounds, area) in enumerate(regions):
        own = (
            [wrapped(axes[0], bounds[0, 0]), *axes[1:]]
            if is_geographic(surface.record.crs)
            else axes
        )
        is_inside = np.all([(x >= a) & (x <= b) for x, (a, b) in zip(own, bounds, strict=True)], 0)
        if area is not None:
            is_inside = shapely.intersects_xy(area, own[0][is_inside], own[1][is_inside])
        counts[number] = is_inside.sum()
    return counts * surface.centres.count / len(places)


def _share_of_boxes(region: Region) -> float:
    """Return the share that a region takes of its parts' bounding boxes."""
    import shapely

    if region.area is None:
        return 1.0
    return float(
        region.area.area / shapely.area(shapely.envelope(shapely.get_parts(region.area))).sum()
    )


def _along_the_curve(blocks: list[Block]) -> list[Block]:
    if not blocks:
        return blocks
    corners = np.array([[own[0] for own in block.edges] for block in blocks])
    corners = (corners - corners.min(axis=0)) / (2 * np.ptp(corners, axis=0) + 1e-300)
    return [blocks[index] for index in sort_along_curve(corners)[0]]


def _in_batches(blocks: list[Block], nodes: int) -> Iterator[list[Block]]:
    starts = np.cumsum([0, *(block.most_nodes for block in blocks)]) // nodes
    for _, own in itertools.groupby(zip(starts, blocks, strict=False), lambda pair: pair[0]):
        yield [block for _, block in own]
