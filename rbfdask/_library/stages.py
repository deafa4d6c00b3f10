"""A fit from its rows to its model, in stages that a shelf lets a rerun skip."""

import math
import time
from functools import cached_property
from itertools import pairwise

import numpy as np

from rbfdask._base.arrays import Floats, Integers, column_dots, join_columns
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import Location
from rbfdask._base.report import Report
from rbfdask._cluster.resources import Resources
from rbfdask._cluster.runtime import PerTile, Runtime, place_of
from rbfdask._cluster.tiled_probes import gather_probes
from rbfdask._cluster.tiles import Tile
from rbfdask._intake.blocks import in_blocks
from rbfdask._intake.census import digest_rows, take_census
from rbfdask._intake.problem import Problem, check_census, pose, warn_of_doubts
from rbfdask._intake.settings import Settings
from rbfdask._intake.shelving import recall_problem, shelve_problem
from rbfdask._intake.sources import Source
from rbfdask._library import costs
from rbfdask._library.grid_request import GridRequest
from rbfdask._library.planning import Plan, make_plan
from rbfdask._library.solving import first_solver, solve
from rbfdask._solvers.condition import estimate_condition
from rbfdask._solvers.system import Solution
from rbfdask._store import model_layout
from rbfdask._store.model_layout import ModelRecord
from rbfdask._store.runs import digest
from rbfdask._store.shelf import Shelf
from rbfdask._summation.terms import HeldTerms


class Fitting:
    """Making one reads and checks the rows. Without ``keep`` they are only counted, for a plan."""

    def __init__(
        self, runtime: Runtime, source: Source, settings: Settings, keep: bool = True
    ) -> None:
        self._started = time.perf_counter()
        self._runtime, self._source, self.settings = runtime, source, settings
        self.columns = math.prod(source.value_shape)
        keep = keep or bool(settings.block_size)
        if keep:
            self._refuse_what_cannot_be_loaded()
        self.census = take_census(runtime, source, keep, settings)
        check_census(self.census, settings)
        if settings.block_size:
            self.census = in_blocks(runtime, self.census, settings)
        warn_of_doubts(self.census, settings, source.value_names)
        self.solver = first_solver(settings, self.census.kept)

    @cached_property
    def identity(self) -> dict[str, str]:
        source = self._source
        names = source.value_shape, source.value_names, source.coordinate_names
        return {
            "data": digest([digest_rows(self._runtime, self.census), *names]),
            "options": digest(self.settings.as_data()),
        }

    def plan(
        self, resources: Resources, free: float | None, request: GridRequest | None = None
    ) -> Plan:
        """With ``free`` bytes on a shelf, or None if there is no shelf."""
        return self._plan(self.census.kept, resources, free, request)

    def _plan(
        self, count: int, resources: Resources, free: float | None, request: GridRequest | None
    ) -> Plan:
        settings, is_stored = self.settings, free is not None
        if (solver := first_solver(settings, count)) != "cholesky":
            tiles = costs.tile_count(count, self.columns, settings, resources)
            cost = costs.cg_cost(count, self.columns, settings, tiles, is_stored)
        else:
            cost = costs.dense_cholesky_cost(count, is_stored)
        return make_plan(
            resources,
            count,
            solver=solver,
            fit=cost,
            targets=math.prod(request.grid.shape) if request else 0,
            evaluation=request.cost(count, self.columns, settings.geographic) if request else None,
            free=math.inf if free is None else free,
        )

    def check_fits(
        self, resources: Resources, free: float | None, request: GridRequest | None = None
    ) -> None:
        plan = self.plan(resources, free, request)
        plan.announce()
        if self.solver != "cholesky":
            plan.refuse_if_too_large()
        elif request and free is not None:
            # The direct solver's own size is checked after sorting, which shows its zero tiles.
            sizes = self.census.kept, self.columns, self.settings.geographic
            request.plan(resources, free, *sizes).refuse_if_too_large()

    def in_memory(self) -> tuple[ModelRecord, HeldTerms]:
        fingerprint, problem = digest(self.identity), self.pose()
        record, terms, _ = self._solve(problem, None, fingerprint)
        return record, join_columns(self._runtime.gather(terms))

    def onto(self, shelf: Shelf) -> Location:
        """Fit, or go on fitting. Returns where on the shelf the model is."""
        runtime, fingerprint = self._runtime, digest(self.identity)
        runtime.on_every_worker(shelf.check_reachable)
        if finished := shelf.recall("model"):
            emit(Notice("The fit is already finished"))
            self.census.batches.clear()
            for warning in finished["warnings"]:
                warn_of_accuracy(warning)
            return shelf.noted_store(finished)
        if shelf.recall("sorted"):
            milestone = shelf.recall("iteration")
            reached = f", and iteration {milestone['iterations']} is done" if milestone else ""
            emit(Notice(f"The points are already sorted{reached}"))
            self.census.batches.clear()
        else:
            shelve_problem(shelf, self.pose())
        problem = recall_problem(shelf, runtime)
        record, terms, warnings = self._solve(problem, shelf, fingerprint)
        shelf.clear("model")
        store = shelf.folder / Shelf.fresh_name("model")
        _write_model(runtime, shelf, store, record, terms, problem.tiling.edges)
        shelf.note("model", {"folder": store.name, "warnings": warnings})
        del problem, terms
        for kind in ("tiles", "vectors", "coefficients"):
            shelf.clear(kind)
        return store

    def _refuse_what_cannot_be_loaded(self) -> None:
        """Rows that would fill the memory by themselves must not be kept just to count them."""
        source, resources = self._source, self._runtime.resources
        row_bytes, count = 8 * (source.dimension + self.columns + 2), source.rows
        if 2 * row_bytes * count > resources.workers * resources.memory:
            if source.rows_are_estimated:
                count = max(take_census(self._runtime, source, keep=False).kept, 1)
            self._plan(count, resources, math.inf, None).refuse_if_too_large()

    def pose(self) -> Problem:
        tiles = costs.tile_count(
            self.census.kept, self.columns, self.settings, self._runtime.resources
        )
        return pose(self._runtime, self.census, self.settings, tiles, self.solver == "cg")

    def _solve(
        self, problem: Problem, shelf: Shelf | None, fingerprint: str
    ) -> tuple[ModelRecord, PerTile, list[str]]:
        census, system, units = self.census, problem.system, problem.value_units
        if problem.warning:
            warn_of_accuracy(problem.warning)
        solver, solution, warning = solve(problem, self.settings, shelf)
        if warning:
            warn_of_accuracy(warning)
        probes, scale = gather_probes(problem.tiling), problem.kernel._scale
        smoothing = problem.chosen_smoothing
        smoothing = self._source.smoothing if smoothing is None else smoothing
        report = Report(
            points_read=census.given,
            points_used=system.count,
            merged=census.kept + census.blocked - system.count,
            dropped=census.given - census.kept - census.blocked,
            solver=solver,
            iterations=solution.iterations,
            residual=float(solution.residuals.max()),
            scale=None if scale is None else float(scale),
            smoothing=smoothing,
            condition=estimate_condition(system.profile, system.required_degree, probes),
            seconds=time.perf_counter() - self._started,
        )
        polynomial = system.polynomials.mixing @ (problem.trend + solution.polynomial)
        record = ModelRecord(
            kernel=problem.kernel,
            degree=self.settings.degree,
            frame=problem.frame,
            polynomials=system.polynomials.terms,
            polynomial_coefficients=polynomial * units,
            spreads=system.norms / math.sqrt(system.count) * units,
            tol=self.settings.tol,
            bounds=census.bounds,
            value_shape=self._source.value_shape,
            value_names=self._source.value_names,
            coordinate_names=self._source.coordinate_names,
            report=report,
            fingerprint=fingerprint,
            deviations=_deviations(problem, solution) * units,
            is_smoothed=bool(census.largest_smoothing if smoothing is None else smoothing),
            is_piecewise=solver == "banded",
            crs=self.settings.crs,
            log=self.settings.log,
            limits=self.settings.limits,
        )
        terms = self._runtime.wave(_terms_of, problem.tiling.handles, solution.coefficients, units)
        return record, terms, [text for text in (problem.warning, warning) if text]


def _terms_of(tile: Tile, coefficients: Floats, units: Floats) -> HeldTerms:
    repeated = np.tile(units, coefficients.shape[1] // len(units))
    return HeldTerms(tile.points, coefficients * repeated, tile.smoothing)


def _deviations(problem: Problem, solution: Solution) -> Floats:
    """The root of each column's variance, by restricted maximum likelihood."""
    (runtime, tiles, _), system, energies = problem.tiling, problem.system, solution.energies
    if energies is None:
        energies = np.sum(
            runtime.gather(runtime.wave(_energy, tiles, solution.coefficients)), axis=0
        )
    freedom = max(system.count - len(system.polynomials.terms), 1) + problem.scatter.freedom
    return np.sqrt((np.maximum(energies, 0.0) + problem.scatter.squares) / freedom)


def _energy(tile: Tile, coefficients: Floats) -> Floats:
    return column_dots(tile.values, coefficients)


def _write_model(
    runtime: Runtime,
    shelf: Shelf,
    store: Location,
    record: ModelRecord,
    terms: PerTile,
    edges: Integers,
) -> None:
    """Each tile writes the chunks that begin in it, whole."""
    model_layout.create_model(record, store)
    rows = model_layout.CHUNK_ROWS
    aligned = np.minimum(-(-edges // rows) * rows, edges[-1]).tolist()
    handles = []
    for tile, (start, stop) in enumerate(pairwise(aligned)):
        if start < stop:
            parts = terms[tile : np.searchsorted(edges, stop)]
            run = range(start, stop), int(edges[tile]), parts
            place = place_of(tile, len(terms))
            handles.append(runtime.submit(_write_terms, shelf, record, store, *run, place=place))
    runtime.gather_with_progress("Saving", handles)
    model_layout.complete_model(store)


def _write_terms(
    shelf: Shelf,
    record: ModelRecord,
    store: Location,
    run: range,
    first: int,
    parts: list[HeldTerms],
) -> None:
    shelf.check_reachable()
    terms = join_columns(parts).take(np.arange(run.start, run.stop) - first)
    model_layout.write_terms(record, store, run.start, terms)
