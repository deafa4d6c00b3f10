"""Taking the roots or the logarithms of rows that have been read."""

from rbfdask._base.errors import InputError
from rbfdask._base.skew import Unskewing, unskewed
from rbfdask._fit.ingest.statistics import Batch, InputStatistics, changed_rows
from rbfdask._runtime.runtime import Runtime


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
    return changed_rows(runtime, statistics, _of_batch, transform, covariates)


def _of_batch(batch: Batch, transform: Unskewing, covariates: int) -> Batch:
    return batch._replace(values=unskewed(transform, batch.values, covariates))
