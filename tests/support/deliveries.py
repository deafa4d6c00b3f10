"""Running a job's document in this process, and reading what it delivered as plain arrays."""

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import rasterio
import shapely
import xarray

import rbfdask
from rbfdask._base.errors import collecting_warnings
from rbfdask._jobs.description import parse_job
from rbfdask._jobs.run import run_job

# Iterations stop at a relative residual of 1e-6, and the routes sum in different orders.
_TOLERANCE = 2e-5


def run_document(document, client=None):
    warnings = []
    with collecting_warnings(warnings.append):
        report = run_job(parse_job(document), client)
    return delivered(document) | told(asdict(report), warnings)


def told(report, warnings):
    """Pick out what a run says of itself that no route may change."""
    counts = "points_read", "points_used", "merged", "dropped", "outliers", "active_bounds"
    figures = [*counts, *(key for key in ("smoothing", "scale", "validated_error") if report[key])]
    return {f"told {key}": report[key] for key in figures} | {"told warnings": len(set(warnings))}


def delivered(document):
    """Read the output, and any table beside it. Any other side output must be there."""
    path = Path(document["output"])
    found = _numbers_in(path, document["kind"])
    if "outliers" in document:
        found |= {
            f"told outliers' {k}": own for k, own in _numbers_in(Path(document["outliers"])).items()
        }
    if "contours" in document:
        found |= {
            f"told contours' {k}": own for k, own in _numbers_in(Path(document["contours"])).items()
        }
    if document["kind"] in ("grid", "map") and "model" in document:
        saved = Path(document["model"])
        for store in [saved / "2"] if "by" in document else [saved]:
            found |= {f"told model's {k}": own for k, own in _numbers_in(store, "fit").items()}
    for key in {"plot", "report"} & set(document):
        assert Path(document[key]).stat().st_size > 5_000
    return found


def answers_of(model):
    """Evaluate all that a model gives, at places that follow from its bounds."""
    low, high = np.transpose(model.bounds)
    targets = low + (high - low) * np.random.default_rng(0).random((60, model.dimension))
    extra = {"covariates": np.linspace(300, 400, 60)} if model.report.covariates else {}
    found = {"values": model(targets, **extra), "outliers": model.outliers, "bounds": model.bounds}
    found |= {"crs": str(model.crs), "is_geographic": model.geographic}
    found["offsets"] = [[*model.offsets.values()], [*model.offset_errors.values()]]
    for name, keys in {"std": extra, "interval": extra, "gradient": {}}.items():
        with suppress(rbfdask.InputError):  # some models have no errors, and some no derivatives
            found[name] = getattr(model, name)(targets, **keys)
    grid = model.grid(
        rbfdask.Grid(model.bounds, shape=[2] * model.dimension),
        covariates=[np.ones((2, 2))] if extra else None,
    )
    return found | {"names": list(grid.data_vars)}


def differences(first, second, tolerance=_TOLERANCE):
    """List the entries in which two deliveries differ."""
    return [
        name
        for name in sorted({*first, *second})
        if name not in first
        or name not in second
        or not _agree(first[name], second[name], tolerance)
    ]


def _agree(first, second, tolerance):
    first, second = np.asarray(first), np.asarray(second)
    if (first.shape, first.dtype.kind) != (second.shape, second.dtype.kind):
        return False
    if first.dtype.kind != "f" or not np.isfinite(first).any():
        return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
    spread = np.nanmax(first) - np.nanmin(first) or abs(np.nanmax(first))
    is_close = np.allclose(first, second, rtol=0, atol=tolerance * spread, equal_nan=True)
    return is_close and first.dtype == second.dtype


def _numbers_in(path, kind=None):
    if kind == "fit":
        return answers_of(rbfdask.load(path))
    if path.suffix in (".csv", ".parquet"):
        table = (pd.read_csv if path.suffix == ".csv" else pd.read_parquet)(path)
        return {name: column.to_numpy() for name, column in table.items()}
    if path.suffix == ".gpkg":
        facts, _, shapes, [levels, *_] = pyogrio.raw.read(path)
        x, y = shapely.get_coordinates(shapely.from_wkb(shapes)).T
        return {"crs": facts["crs"], "levels": levels, "x": x, "y": y}
    if path.suffix == ".tif":
        with rasterio.open(path) as raster:
            bands = dict(zip(raster.descriptions, raster.read(), strict=True))
            return bands | {"crs": raster.crs.to_wkt(), "place": repr(tuple(raster.transform))}
    with xarray.open_dataset(path, engine="zarr" if path.is_dir() else "h5netcdf") as dataset:
        arrays = {name: variable.to_numpy() for name, variable in dataset.variables.items()}
        return arrays | {"crs": dataset.spatial_ref.crs_wkt, "nodes": dataset.registration}
