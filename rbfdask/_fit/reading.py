"""The first stage of a fit: read the rows, check them, and say what identifies them."""

import itertools
import math

import numpy as np

from rbfdask._base.crs import is_geographic
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._diagnostics.coordinates import warn_of_degrees
from rbfdask._diagnostics.markers import plain_markers
from rbfdask._fit.ingest.blocks import in_blocks
from rbfdask._fit.ingest.lifting import with_lift, within_shore
from rbfdask._fit.ingest.screening import without_blunders
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import (
    InputStatistics,
    digest_rows,
    read_statistics,
    with_sites,
)
from rbfdask._fit.plan import plan_fit
from rbfdask._fit.problem import check_statistics, warn_of_input
from rbfdask._fit.settings import Settings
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
        statistics = within_shore(runtime, statistics, settings)
        check_statistics(statistics, settings)
    settings = settings.placed(*statistics.box)
    if settings.lines and keep:
        statistics = with_lift(runtime, statistics, settings)
    if settings.robust and keep:
        statistics = without_blunders(runtime, statistics, settings)
    if settings.block_size:
        statistics = in_blocks(runtime, statistics, settings)
    warn_of_input(statistics, settings, source)
    return with_sites(runtime, statistics, settings)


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


def identity_of(
    runtime: Runtime, source: Source, statistics: InputStatistics, settings: Settings
) -> Identity:
    """Return all that the model depends on. A rerun continues only work of the same identity."""
    names = source.value_shape, source.value_names, source.coordinate_names
    rows = [digest_rows(runtime, statistics), *names, *source.covariate_names, *statistics.labels]
    return options_identity(source, settings) | {
        "data": digest(rows + source.constraints.digests())
    }


def options_identity(source: Source, settings: Settings) -> Identity:
    """Return the options' part of the identity.

    The columns and the constraints are in the rows' digest too, but that cannot name them.
    """
    constraints = dict.fromkeys(
        ["faults", "breaklines", "gradients", "inequalities", "within", "along"]
    )
    return {
        **settings.identity,
        "smoothing": "auto" if settings.tunes_smoothing else source.smoothing,
        "coords": source.coordinate_names,
        "values": source.value_names,
        "units": source.units,
        "covariates": source.covariate_names,
        "vectors": source.has_vectors,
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
        plan_fit(
            resources, source, settings, count, source.all_columns, math.inf
        ).refuse_if_too_large()
