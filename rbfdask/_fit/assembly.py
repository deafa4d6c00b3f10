"""From a solution to a model: its record, its report and its centres."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.report import Report
from rbfdask._base.skew import median_of
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.problem import Problem
from rbfdask._fit.settings import Settings
from rbfdask._fit.solving import Solved
from rbfdask._fit.wording import in_words
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.frame import bounding_box, enclosing_box
from rbfdask._geometry.sites import joined
from rbfdask._runtime.runtime import PerTile
from rbfdask._runtime.tiles import Tile
from rbfdask._selection.gathering import gather_probes
from rbfdask._solvers.condition import estimate_condition
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.tiled import energies_of
from rbfdask._store.identity import Identity, digest
from rbfdask._store.model_record import ModelRecord
from rbfdask.kernels._names import describe_kernel


def describe_model(
    source: Source,
    settings: Settings,
    statistics: InputStatistics,
    problem: Problem,
    solved: Solved,
    slopes: Floats,
    identity: Identity,
) -> ModelRecord:
    """``slopes`` are the covariates' coefficients."""
    system, units, (solver, solution, _) = problem.system, problem.value_units, solved
    probes, scale = gather_probes(problem.tiling), problem.kernel._scale
    smoothing = source.smoothing if problem.chosen_smoothing is None else problem.chosen_smoothing
    matrix = problem.frame.anisotropy
    is_stretched = settings.chooses_anisotropy and (matrix != np.eye(len(matrix))).any()
    names, ranges = statistics.covariate_names, statistics.value_ranges[:, : len(units)]
    condition = (
        None
        if system.has_gradients
        else estimate_condition(system.profile, system.required_degree, probes)
    )
    given, kept, bounds = statistics.given, statistics.kept + statistics.blocked, statistics.bounds
    if gradients := source.constraints.gradients:
        given, kept = given + len(gradients.places), kept + len(gradients.places)
        box = enclosing_box([statistics.box, bounding_box(gradients.places)])
        bounds = replace(statistics, box=box).bounds
    typical = np.median(_of_values(probes[-1].smoothing)) * problem.kernel._amplitude(
        problem.frame.unit
    )
    is_chosen = settings.chooses_kernel or settings.unsound_kernel
    is_tilted = settings.has_least_degree and settings.degree > max(problem.kernel.min_degree, 0)
    surveyed = joined(statistics.sites).bounds if statistics.sites else bounds
    is_whole = surveyed == bounds or source.constraints.breaklines or gradients
    report = Report(
        points_read=given,
        points_used=system.count,
        merged=kept - system.count,
        dropped=given - kept,
        solver=solver,
        iterations=solution.iterations,
        residual=float(solution.residuals.max()),
        scale=None if scale is None else float(scale),
        smoothing=smoothing,
        condition=condition,
        seconds=0.0,
        outliers=0 if statistics.outliers is None else len(statistics.outliers),
        kernel=describe_kernel(problem.kernel) if is_chosen else None,
        degree=1 if is_tilted else None,
        transform=settings.unskewing,
        anisotropy=matrix.tolist() if is_stretched else None,
        implied={"geographic": True} if is_stretched and settings.geographic else {},
        choice=in_words(problem, settings, smoothing, is_tilted),
        covariates=dict(zip(names, slopes.reshape(-1, *source.value_shape).tolist(), strict=True)),
    )
    polynomial = system.polynomials.mixing @ (problem.trend + solution.polynomial)
    return ModelRecord(
        kernel=problem.kernel,
        degree=settings.degree,
        frame=problem.frame,
        polynomials=system.polynomials.terms,
        polynomial_coefficients=polynomial * units,
        spreads=system.norms / math.sqrt(system.count) * units,
        tol=settings.tol,
        bounds=bounds,
        surveyed=None if is_whole else surveyed,
        value_shape=source.value_shape,
        value_names=source.value_names,
        coordinate_names=source.coordinate_names,
        report=report,
        fingerprint=digest(identity),
        identity=identity,
        transform=source.transform,
        units=source.units,
        is_latitude_first=source.is_latitude_first,
        deviations=_deviations(problem, solution) * units,
        is_smoothed=bool(statistics.largest_smoothing if smoothing is None else smoothing),
        is_piecewise=solver == "banded",
        crs=settings.crs,
        log=settings.log,
        limits=settings.limits if np.isfinite(settings.limits or np.inf).any() else None,
        # Gradients may well take the surface beyond the values, and a transform never does.
        value_ranges=None
        if gradients or source.transform
        else median_of("log" if settings.log else settings.unskewing, ranges),
        has_gradients=system.has_gradients,
        has_time=settings.has_time,
        shore=source.constraints.within[0] if source.constraints.within else None,
        noise=float(typical) if smoothing is None or source.is_weighted else smoothing,
        outliers=_as_given(statistics.outliers, source),
    )


def _as_given(outliers: Floats | None, source: Source) -> Floats | None:
    """Turn the blunders' fitted columns, and those expected, back through any transform."""
    if outliers is None or source.transform is None:
        return outliers
    places, *tables = np.hsplit(outliers, [-2 * source.columns, -source.columns])
    return np.hstack([places, *map(source.transform.decode, tables)])


def with_assessment(record: ModelRecord, fields: dict[str, Any], started: float) -> ModelRecord:
    """Complete the record. ``started`` is when the fit began, by ``time.perf_counter``."""
    report = replace(record.report, seconds=time.perf_counter() - started)
    if validation := fields.get("validation"):
        errors = np.reshape(validation["errors"], record.value_shape)
        report = replace(report, validated_error=errors.tolist())
    return replace(record, **fields, report=report)


def centres_by_tile(problem: Problem, solution: Solution) -> PerTile:
    runtime, tiles, _ = problem.tiling
    return runtime.map_tiles(_centres_of, tiles, solution.coefficients, problem.value_units)


def _centres_of(tile: Tile, coefficients: Floats, units: Floats) -> HeldCentres:
    if tile.smoothing.ndim > 1:
        weights = coefficients.reshape(tile.smoothing.shape) * units
        return HeldCentres(tile.points, weights, _of_values(tile.smoothing))
    repeated = np.tile(units, coefficients.shape[1] // len(units))
    return HeldCentres(tile.points, coefficients * repeated, tile.smoothing)


def _of_values(smoothing: Floats) -> Floats:
    """With gradients, that of each point's value, or zero if it has none."""
    return np.nan_to_num(smoothing[:, 0]) if smoothing.ndim > 1 else smoothing


def _deviations(problem: Problem, solution: Solution) -> Floats:
    """The root of each column's variance, by restricted maximum likelihood."""
    (runtime, tiles, _), system = problem.tiling, problem.system
    energies = energies_of(runtime, tiles, solution)
    freedom = max(system.count - len(system.polynomials.terms), 1) + problem.scatter.freedom
    return np.sqrt((np.maximum(energies, 0.0) + problem.scatter.squares) / freedom)
