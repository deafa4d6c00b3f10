"""The offsets of groups in a fit: taken off for tuning, and read from the solution."""

from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.settings import Settings
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.polynomials import OrthonormalPolynomials
from rbfdask._geometry.spacing import typical_spacing
from rbfdask._precond.offsets import indicators
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._selection.lengths import to_three_digits
from rbfdask._selection.levelling import LEAST_NUGGET
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.tiled import detrended
from rbfdask._store.model_record import ModelRecord, OffsetFit
from rbfdask.kernels import Kernel
from rbfdask.kernels._variation import variation

# The surface's share in the offsets' errors is found from so many rows, in one dense solve.
_MOST_SITES = 2048


def less_offsets(
    tiling: Tiling, offsets: Floats, polynomials: OrthonormalPolynomials, norms: Floats
) -> Tiling:
    table = np.pad(offsets, [(0, 1), (0, len(norms) - offsets.shape[1])])
    levelled = tiling._replace(handles=tiling.runtime.map_tiles(_less, tiling.handles, table))
    return detrended(levelled, polynomials, len(norms))[0]


def with_least_smoothing(smoothing: float, kernel: Kernel, frame: Frame, tiling: Tiling) -> float:
    """Keep the system definite where rows of two groups share a place."""
    profile = kernel._profile(len(frame.origin), frame.unit)
    between = float(variation(profile, np.array(typical_spacing(tiling) ** 2)))
    _, _, factors = tiling.select(_spread_rows(tiling))
    usual = float(np.median(factors)) or 1.0
    least = LEAST_NUGGET * between * kernel._amplitude(frame.unit) / usual
    return max(smoothing, to_three_digits(least))


def with_offsets(
    record: ModelRecord,
    source: Source,
    settings: Settings,
    statistics: InputStatistics,
    tiling: Tiling,
    solution: Solution,
    units: Floats,
) -> ModelRecord:
    """Add the offsets, and what their errors depend on. ``units`` are the tiles'."""
    (runtime, tiles, _), errors, labels = tiling, solution.offset_errors, statistics.labels
    if errors is None:
        return record
    assert source.grouping
    assert record.deviations is not None
    rows = _spread_rows(tiling)
    parts = runtime.map_tiles(_sums_and_sites, tiles, solution.coefficients, len(labels), rows)
    sums, counts, sites = zip(*runtime.gather(parts), strict=True)
    variance = solution.offset_variance
    offsets = settings.offset_share * variance * sum(sums) * units
    spread = np.sqrt(np.mean(offsets**2, axis=0))
    stds = np.outer(np.linalg.norm(errors, axis=1), record.deviations)
    offsets, stds = (each.reshape(-1, *source.value_shape).tolist() for each in (offsets, stds))
    listed = [
        {"group": label, "rows": int(count), "offset": offset, "std": std}
        for label, count, offset, std in zip(
            labels, np.sum(counts, axis=0), offsets, stds, strict=True
        )
    ]
    name = source.grouping.name
    words = f"an offset for each {name or 'group'}, of about {spread[0]:.2g}"
    level = np.linalg.norm(errors.mean(axis=0)) * record.deviations[0]
    words += f", from a mean level that is uncertain by {level:.2g}"
    implied = record.report.implied | ({"groups": name} if name else {})
    choice = "; ".join(filter(None, [record.report.choice, words]))
    return replace(
        record,
        report=replace(record.report, offsets=listed, choice=choice, implied=implied),
        offset_fit=OffsetFit(errors, np.vstack(sites), record.deviations, variance),
    )


def _spread_rows(tiling: Tiling) -> Integers:
    count = int(tiling.edges[-1])
    return np.sort(np.random.default_rng(0).choice(count, min(count, _MOST_SITES), replace=False))


def _less(tile: Tile, table: Floats) -> Tile:
    return tile._replace(values=tile.values - table[tile.groups])


def _sums_and_sites(
    tile: Tile, coefficients: Floats, count: int, rows: Integers
) -> tuple[Floats, Floats, Floats]:
    assert tile.groups is not None
    own = rows[(rows >= tile.start) & (rows < tile.stop)] - tile.start
    sites = np.column_stack([tile.points[own], tile.smoothing[own], tile.groups[own]])
    members = indicators(tile.groups, count)
    return members.T @ coefficients, members.sum(axis=0), sites
