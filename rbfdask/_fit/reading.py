"""The first stage of a fit: read the rows, check them, and say what identifies them."""

import math

import numpy as np

from rbfdask._base.crs import is_geographic
from rbfdask._base.units import question_degrees
from rbfdask._fit.ingest.blocks import in_blocks
from rbfdask._fit.ingest.screening import without_blunders
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import InputStatistics, digest_rows, read_statistics
from rbfdask._fit.plan import plan_fit
from rbfdask._fit.problem import check_statistics, warn_of_input
from rbfdask._fit.settings import Settings
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.runs import digest


def read_input(
    runtime: Runtime, source: Source, settings: Settings, keep: bool = True
) -> InputStatistics:
    """Read and check the rows. Without ``keep`` they are only counted, for a plan."""
    keep = keep or bool(settings.block_size)
    if keep:
        _refuse_if_too_many(runtime, source, settings)
    statistics = read_statistics(runtime, source, keep, settings)
    check_statistics(statistics, settings)
    if settings.block_size and is_geographic(settings.crs):
        question_degrees("block_size", settings.block_size, np.ptp(statistics.box, axis=0).max())
    if settings.robust and keep:
        statistics = without_blunders(runtime, statistics, settings)
    if settings.block_size:
        statistics = in_blocks(runtime, statistics, settings)
    warn_of_input(statistics, settings, source)
    return statistics


def identity_of(
    runtime: Runtime, source: Source, statistics: InputStatistics, settings: Settings
) -> dict[str, str]:
    """Digest all that the model depends on. A rerun continues only work of the same identity."""
    names = source.value_shape, source.value_names, source.coordinate_names
    return {
        "data": digest([digest_rows(runtime, statistics), *names, *source.covariate_names]),
        "options": digest(settings.as_data()),
    }


def _refuse_if_too_many(runtime: Runtime, source: Source, settings: Settings) -> None:
    """Rows that would fill the memory by themselves must not be kept just to count them."""
    resources, count = runtime.resources, source.rows
    row_bytes = 8 * (source.dimension + source.all_columns + 2)
    if 2 * row_bytes * count > resources.workers * resources.memory:
        if source.rows_are_estimated:
            count = max(read_statistics(runtime, source, keep=False).kept, 1)
        plan_fit(resources, settings, count, source.all_columns, math.inf).refuse_if_too_large()
