"""The first stage of a fit: read the rows, check them, and say what identifies them."""

import itertools
import math
from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.crs import is_geographic
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._diagnostics.coordinates import warn_of_degrees
from rbfdask._diagnostics.markers import plain_markers
from rbfdask._fit.constraints.given import check_lines_meet
from rbfdask._fit.ingest.blocks import in_blocks
from rbfdask._fit.ingest.screening import without_blunders
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import (
    Batch,
    InputStatistics,
    digest_rows,
    read_statistics,
    with_sites,
)
from rbfdask._fit.plan import plan_fit
from rbfdask._fit.problem import check_statistics, warn_of_input
from rbfdask._fit.settings import Settings
from rbfdask._geometry.traces import lift_of
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.identity import Identity, digest
from rbfdask.findings import LikelyMarker

# A plan holds up to so many rows, since the default grid depends on their sites.
_MOST_ROWS_FOR_SITES = 2_000_000


def read_input(
    runtime: Runtime, source: Source, settings: Settings, keep: bool = True
) -> InputStatistics:
    """Read and check the rows. Without ``keep`` they are only counted, for a plan."""
    keep = keep or bool(settings.block_size)
    if keep:
        _refuse_if_too_many(runtime, source, settings)
    holds = keep or source.rows <= _MOST_ROWS_FOR_SITES
    statistics = read_statistics(runtime, source, holds, settings)
    if source.drops_markers and (markers := plain_markers(statistics.markers, source.all_names)):
        statistics.batches.clear()
        statistics = _read_without(markers, runtime, source, holds, settings)
    check_statistics(statistics, settings)
    if settings.block_size and is_geographic(settings.crs) and not settings.block_size_has_unit:
        warn_of_degrees("block_size", settings.block_size, np.ptp(statistics.box, axis=0).max())
    if settings.lines and keep:
        statistics = _with_lift(runtime, statistics, settings)
    if settings.robust and keep:
        statistics = without_blunders(runtime, statistics, settings)
    if settings.block_size:
        statistics = in_blocks(runtime, statistics, settings)
    warn_of_input(statistics, settings, source)
    return with_sites(runtime, statistics, settings.geographic)


def _read_without(
    markers: dict[int, list[LikelyMarker]],
    runtime: Runtime,
    source: Source,
    keep: bool,
    settings: Settings,
) -> InputStatistics:
    """Read the rows again, with these markers of each column as missing."""
    for finding in itertools.chain(*markers.values()):
        warn_of_accuracy(finding)
    missing = {column: [each.marker for each in own] for column, own in markers.items()}
    return read_statistics(runtime, source, keep, settings, missing)


def _with_lift(
    runtime: Runtime, statistics: InputStatistics, settings: Settings
) -> InputStatistics:
    assert settings.lines
    check_lines_meet(settings.lines, box := statistics.box)
    extents, count = box[1] - box[0], statistics.kept
    wide = max(math.sqrt(extents.prod() / count), extents.max() / count) or 1.0
    # Cells that would hold a few points each show how much of the box the points occupy.
    side = max(3 * wide, extents.max() / 2048)
    cells = runtime.gather(runtime.map_tiles(_occupied_cells, statistics.batches, box[0], side))
    close = min(side * math.sqrt(len(np.unique(np.concatenate(cells))) / count), wide)
    ends = np.exp(statistics.value_ranges[:, 0]) if settings.log else statistics.value_ranges[:, 0]
    lift = lift_of(settings.lines, box, (wide, close), settings.anisotropy[:2, :2], np.ptp(ends))
    return replace(statistics, lift=lift, spacing=close)


def _occupied_cells(batch: Batch, low: Floats, side: float) -> Integers:
    return np.unique(((batch.points - low) // side).astype(np.int64) @ [1 << 12, 1])


def identity_of(
    runtime: Runtime, source: Source, statistics: InputStatistics, settings: Settings
) -> Identity:
    """Return all that the model depends on. A rerun continues only work of the same identity."""
    names = source.value_shape, source.value_names, source.coordinate_names
    rows = [digest_rows(runtime, statistics), *names, *source.covariate_names]
    rows += statistics.labels
    return options_identity(source, settings) | {
        "data": digest(rows + source.constraints.digests())
    }


def options_identity(source: Source, settings: Settings) -> Identity:
    """Return the options' part of the identity.

    The columns and the constraints are in the rows' digest too, but that cannot name them.
    """
    constraints = dict.fromkeys(["faults", "breaklines", "gradients", "inequalities"])
    return {
        **settings.identity,
        "smoothing": "auto" if settings.tunes_smoothing else source.smoothing,
        "coords": source.coordinate_names,
        "values": source.value_names,
        "units": source.units,
        "covariates": source.covariate_names,
        "groups": source.grouping and (source.grouping.name or True),
        **constraints,
        **dict(each.split() for each in source.constraints.digests()),
    }


def _refuse_if_too_many(runtime: Runtime, source: Source, settings: Settings) -> None:
    """Rows that would fill the memory by themselves must not be kept just to count them."""
    resources, count = runtime.resources, source.rows
    row_bytes = 8 * (source.dimension + source.all_columns + 2)
    if 2 * row_bytes * count > resources.workers * resources.memory:
        if source.rows_are_estimated:
            count = max(read_statistics(runtime, source, keep=False).kept, 1)
        plan_fit(resources, settings, count, source.all_columns, math.inf).refuse_if_too_large()
