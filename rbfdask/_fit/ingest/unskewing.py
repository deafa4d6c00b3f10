"""Taking the roots or the logarithms of rows that have been read."""

from dataclasses import replace

from rbfdask._base.errors import InputError
from rbfdask._base.skew import Unskewing, unskewed
from rbfdask._fit.ingest.statistics import Batch, InputStatistics
from rbfdask._runtime.runtime import PerTile, Runtime


def check_transform(transform: Unskewing, least: float) -> None:
    if least < 0 or (least == 0 and transform == "log"):
        needed = "above zero" if transform == "log" else "of zero or more"
        remedy = "sqrt" if least == 0 else "none"
        raise InputError(
            f"``transform='{transform}'`` needs values {needed}, and one is {least:g}. If that "
            f"marks missing data, read it with ``nodata=``. If not, give ``transform='{remedy}'``."
        )


def unskewed_rows(
    runtime: Runtime, statistics: InputStatistics, transform: Unskewing, covariates: int
) -> InputStatistics:
    batches, checksums = runtime.map_tiles_in_parts(
        2, _of_batch, statistics.batches, transform, covariates
    )
    statistics.batches.clear()
    return replace(
        statistics,
        batches=batches,
        checksums=PerTile(runtime.gather(checksums)),
        value_ranges=unskewed(transform, statistics.value_ranges, covariates),
    )


def _of_batch(batch: Batch, transform: Unskewing, covariates: int) -> tuple[Batch, int]:
    batch = batch._replace(values=unskewed(transform, batch.values, covariates))
    return batch, batch.checksum()
