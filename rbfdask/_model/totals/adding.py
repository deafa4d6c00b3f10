"""Adding up a model over regions: choosing the nodes, running the tasks, and joining their sums.

A total that is linear in the data has an exact variance. Cut and fill, amounts above a cut-off and
the totals of transformed values are not linear, and come from realisations.
"""

import itertools
import operator
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import are_alike, describe_crs, is_geographic
from rbfdask._base.errors import InputError, warn_of_accuracy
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
from rbfdask._model.totals.regions import area_of_map, box_region
from rbfdask._model.totals.result import Estimate, Total
from rbfdask._model.totals.summing import Integrand, Sums, Term
from rbfdask._runtime.planning import Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime
from rbfdask.findings import EmptyRegions, RegionsBeyondData

# A region in the plane has at least so many nodes, and up to the second count it has 16 a point.
_LEAST_NODES, _AMPLE_NODES, _AMPLE_PER_POINT = 1024, 4096, 16
# A mask's edge is followed only as closely as the nodes lie, so it takes more.
_LEAST_NODES_WITH_MASK = 1 << 14
# So many of the points show how many lie in each region.
_SAMPLED_POINTS = 1 << 16
# So many nodes are tried in all, to find how much of the regions a mask keeps.
_MOST_TRIED_NODES = 1 << 22
# A finer lattice would be lost in the rounding of its coordinates.
_FINEST_LATTICE = 1e15
# A task evaluates about so many nodes, or so many values of realisations.
_NODES_PER_TASK, _NUMBERS_PER_TASK = 1 << 16, 1 << 22
# The variance of a region with up to so many points is one task. A larger one has all the workers.
_POINTS_PER_TASK = 30_000
# Beyond so many points in a region, one process could not hold its nodes, so realisations serve.
_MOST_POINTS_FOR_EXACT = 2_000_000
# Unasked, the realisations are as many as have this many points in all, within these counts.
_POINTS_OF_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 2_000_000, 32, 256
# Regions that are farther beyond the data than this share are likely to be misplaced.
_NEARLY_ALL = 0.999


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
        if regions is None and not (mask and (mask.distance or mask.hull or mask._outline)):
            regions, is_within_survey = area_of_map(surface.record)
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
        nodes = sum(block.most_nodes for own in self._blocks for block in own)
        columns, tasks = len(record.spreads), -(-nodes // self._nodes_per_task)
        sizes = nodes, tasks, points, len(record.frame.origin), columns
        cost = costs.evaluation_cost(*sizes, ["std"], realisations=self.realisations)
        # Each region keeps a size and an amount for each part and draw, and then a copy of them.
        draws = 2 * self.realisations * columns * len(self.regions)
        kept = 32.0 * (1 + len(self.integrand.parts)) * draws
        working = min(cost.working, 50.0 * _NUMBERS_PER_TASK)
        working += kept / min(tasks, resources.threads_per_worker)
        cost = cost._replace(written=0.0, working=working)
        return make_plan(resources, points, targets=nodes, evaluation=cost)

    def totals(self, runtime: Runtime) -> list[Total]:
        surfaces, count = list(self.surfaces), self.realisations
        self.plan(runtime.resources).refuse_if_too_large()
        blocks, per_task = self._blocks, self._nodes_per_task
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
        parts, columns = 1 + len(self.integrand.parts), len(surfaces[0].record.spreads)
        nothing = Sums(0.0, 0.0, np.zeros(columns), np.zeros((parts, 2, 2 * count, columns)))
        sums = [nothing] * len(blocks)
        found = itertools.chain.from_iterable(
            runtime.in_order(Stage.SUMMING, handles, len(batches))
        )
        for block, own in zip(itertools.chain(*batches), found, strict=True):
            sums[block.region] = Sums(*map(operator.add, sums[block.region], own))
        self._warn_of(sums)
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
        ample = np.clip(_AMPLE_PER_POINT * points, _LEAST_NODES, _AMPLE_NODES)
        ample = np.full_like(ample, _LEAST_NODES_WITH_MASK) if self._is_masked else ample
        return np.maximum((4 if dimension > 2 else 1) * ample, 2 ** min(dimension, 3) * points)

    @property
    def _is_masked(self) -> bool:
        return any(term.mask for term in self.integrand.terms)

    @property
    def _nodes_per_task(self) -> int:
        numbers = 2 * self.realisations * len(self.surfaces[0].record.spreads)
        return max(min(_NODES_PER_TASK, _NUMBERS_PER_TASK // max(numbers, 1)), 1)

    @cached_property
    def _blocks(self) -> list[list[Block]]:
        """Those of each region."""
        blocks = []
        for number, nodes in enumerate(self._node_counts):
            share = self._share_kept(number) if self.regions[number].extent else 0.0
            blocks.append(
                self._lattice(number, nodes / share, self._nodes_per_task) if share else []
            )
        if not any(blocks):
            raise InputError(
                "The bounds and the mask leave nothing to add up. Check their units and their CRS, "
                "and that two surveys overlap."
            )
        return blocks

    def _lattice(self, number: int, nodes: float, per_block: int) -> list[Block]:
        given = number, self.regions[number], self.surfaces[0].record, nodes, per_block
        return list(blocks_of(*given, partial(self.integrand.may_keep, self.surfaces)))

    def _share_kept(self, number: int) -> float:
        """Estimate how much of a region the masks keep, on ever finer lattices until it shows."""
        count, most = _LEAST_NODES, max(_MOST_TRIED_NODES // len(self.regions), _NODES_PER_TASK)
        while self._is_masked:
            blocks = self._lattice(number, count, _AMPLE_NODES)
            kept = sum(len(self.integrand.nodes(self.surfaces, block)[1]) for block in blocks)
            tried = sum(block.most_nodes for block in blocks)
            if kept >= 64 or not 0 < 16 * tried <= most or count > _FINEST_LATTICE:
                return kept and min(max(kept, 16) / count, 1.0)
            count *= 16
        return 1.0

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

    def _warn_of(self, sums: Sequence[Sums]) -> None:
        pairs = list(zip(self.regions, sums, strict=True))
        if empty := [region.name for region, own in pairs if not own.size]:
            warn_of_accuracy(EmptyRegions(regions=tuple(empty)))
        data = self.surfaces[0].record.bounds
        # A region may rightly lie just past the survey's edge.
        around = np.add(data, np.ptp(data, axis=1).max() * np.array([-1, 1]))
        are_misplaced = [
            own.size_beyond > _NEARLY_ALL * own.size
            and (np.clip(region.bounds.T, *around.T) != region.bounds.T).any()
            for region, own in pairs
            if own.size
        ]
        if are_misplaced and all(are_misplaced):
            warn_of_accuracy(RegionsBeyondData(data_bounds=data))

    def _total(self, sums: Sums, variance: Floats | None) -> Total:
        record, size = self.surfaces[0].record, float(sums.size)
        beyond = float(sums.size_beyond) / size if size else np.nan
        if not size:  # A total of zero would pass for a finding.
            sums = sums._replace(value=np.nan * sums.value, draws=np.nan * sums.draws)
        low, high = record.limits or (0.0 if record.fitted_as else -np.inf, np.inf)
        limits = (size * low, size * high) if size and not self.has_minus else (-np.inf, np.inf)
        (_, draws), *of_parts = sums.draws
        if variance is not None or not size:
            freedom = max(min(freedom_of(each.record) for each in self.surfaces), 1)
            std = 0 * sums.value if variance is None else np.sqrt(variance)
            whole = Estimate(sums.value, std, freedom, limits=limits)
        else:
            whole = Estimate.of_draws(draws, limits, sums.value)
        parts = [
            Total(
                Estimate.of_draws(sizes, (0.0, size)),
                Estimate.of_draws(amounts, (0.0 if cutoff >= 0 else -np.inf, np.inf)),
                record.value_shape,
                beyond,
            )
            for (sizes, amounts), (_, cutoff) in zip(of_parts, self.integrand.parts, strict=True)
        ]
        exact = Estimate(np.full(len(sums.value), size), np.zeros(len(sums.value)))
        above = dict(zip(self.options.cutoffs, parts[2 * self.has_minus :], strict=True))
        total = Total(exact, whole, record.value_shape, beyond, above=above)
        return replace(total, cut=parts[0], fill=parts[1]) if self.has_minus else total


def _check_alike(first: Surface, second: Surface) -> None:
    ours, theirs = first.record, second.record
    if (len(ours.bounds), ours.value_shape) != (len(theirs.bounds), theirs.value_shape):
        raise InputError(
            f"The model is {len(ours.bounds)}-D with {', '.join(ours.column_names)}, and that in "
            f"``minus`` is {len(theirs.bounds)}-D with {', '.join(theirs.column_names)}. Give two "
            "surveys of the same kind."
        )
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
    axes, has_longitude = np.ascontiguousarray(places.T), is_geographic(surface.record.crs)
    for number, (_, bounds, area) in enumerate(regions):
        own = [wrapped(axes[0], bounds[0, 0]) if has_longitude else axes[0], *axes[1:]]
        is_inside = np.all([(x >= a) & (x <= b) for x, (a, b) in zip(own, bounds, strict=True)], 0)
        if area is not None:
            is_inside = shapely.intersects_xy(area, own[0][is_inside], own[1][is_inside])
        counts[number] = is_inside.sum()
    return counts * surface.centres.count / len(places)


def _along_the_curve(blocks: list[Block]) -> list[Block]:
    corners = np.array([[own[0] for own in block.edges] for block in blocks])
    corners = (corners - corners.min(axis=0)) / (2 * np.ptp(corners, axis=0) + 1e-300)
    return [blocks[index] for index in sort_along_curve(corners)[0]]


def _in_batches(blocks: list[Block], nodes: int) -> Iterator[list[Block]]:
    starts = np.cumsum([0, *(block.most_nodes for block in blocks)]) // nodes
    for _, own in itertools.groupby(zip(starts, blocks, strict=False), lambda pair: pair[0]):
        yield [block for _, block in own]
