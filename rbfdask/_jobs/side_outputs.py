"""What a fit can write beside its output: the table of outliers, and the report."""

import tempfile
from pathlib import Path

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, locate
from rbfdask._io.results import WRITERS
from rbfdask._jobs.description import AnyJob, FittingJob
from rbfdask._jobs.report.page import outlier_columns, report_page
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.surface import Surface
from rbfdask._store.model_record import ModelRecord

_SUFFIXES = {"outliers": (".csv", ".parquet"), "report": (".html", ".htm")}


def check_side_suffixes(job: AnyJob) -> None:
    for key, suffixes in _SUFFIXES.items():
        if (name := getattr(job, key, None)) and not name.lower().endswith(suffixes):
            raise InputError(f"``{key}`` must end in {' or '.join(suffixes)}. Rename {name}.")


def side_outputs(
    job: FittingJob, surface: Surface, request: GridRequest | None
) -> dict[Location, bytes]:
    files = {}
    if job.outliers:
        files[locate(job.outliers)] = _outlier_table(surface.record, locate(job.outliers).suffix)
    if request and job.report:
        files[locate(job.report)] = report_page(surface, request).encode()
    return files


def _outlier_table(record: ModelRecord, suffix: str) -> bytes:
    assert record.outliers is not None
    columns = dict.fromkeys(outlier_columns(record), "float64")
    columns[next(iter(columns))] = "int64"
    with tempfile.TemporaryDirectory(prefix="rbfdask-") as folder:
        path = Path(folder) / "outliers"
        WRITERS[suffix](columns, len(record.outliers), [record.outliers], path)
        return path.read_bytes()
