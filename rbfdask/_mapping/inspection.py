"""Saying what a path holds: a model, a grid or a table."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rbfdask._base.crs import describe_crs
from rbfdask._base.errors import InputError, marked_text
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import Location, locate
from rbfdask._base.remarks import joined, with_remarks
from rbfdask._base.transforms import transform_as_data
from rbfdask._geometry.centres import check_readable
from rbfdask._io.columns.choosing import choose_columns
from rbfdask._io.opening import curvilinear_in, open_raster, opened_table, raster_in
from rbfdask._io.options import ReadOptions
from rbfdask._io.pieces import Reading, pieces_of
from rbfdask._io.raster import Raster
from rbfdask._model.model import Model
from rbfdask._store.formats import GRID, MODEL, MODELS, kind_of, refuse_unfinished
from rbfdask._store.grid_layout import describe_grid
from rbfdask._store.identity import open_ends
from rbfdask._store.model_layout import read_model
from rbfdask.kernels._names import describe_kernel

# The report has these only if they were chosen, and the model has them always.
_OF_THE_MODEL = "kernel", "degree", "limits", "transform"


def inspect(
    name: str, options: ReadOptions, norm: bool = False, integral: bool = False
) -> dict[str, Any]:
    path = locate(name)
    refuse_unfinished(path)
    kind = kind_of(path)
    if kind in (MODEL, MODELS):  # Reading a stack's models says how to name one of them.
        return {"kind": MODEL, **_describe_model(path, norm, integral)}
    if norm or integral:
        raise InputError(f"--norm and --integral are for a model, which {path} is not.")
    if kind == GRID:
        described, nodes = describe_grid(path), curvilinear_in(path) or open_raster(path)
        return {"kind": GRID, **described, "crs": _named(nodes.crs)}
    if raster := raster_in(path):
        return {"kind": GRID, **_describe_raster(raster)}
    # Cells that the rule would refuse are among those counted as missing.
    lenient = replace(options, nondetects=options.nondetects or "drop")
    table, remarks = with_remarks(_describe_table, path, lenient)
    notices, warnings = joined([remarks])
    said = " ".join([*(each.text for each in notices), *map(marked_text, warnings)])
    return {"kind": "table", **table, **({"remarks": said} if said else {})}


def _named(crs: str | None) -> str | None:
    return crs and describe_crs(crs)


def _describe_raster(raster: Raster) -> dict[str, Any]:
    return {
        "variables": raster.variables,
        "dimensions": dict(zip(raster.axes, raster.shape, strict=True)),
        "registration": raster.registration,
        "spacing": raster.spacing,
        "bounds": raster.bounds and [bound for pair in raster.bounds for bound in pair],
        "crs": _named(raster.crs),
        **({"remarks": raster.remark} if raster.remark else {}),
    }


def _describe_model(path: Location, norm: bool, integral: bool) -> dict[str, Any]:
    record, centres = read_model(path)
    check_readable(centres)
    model, identity = Model(record, centres), record.identity or {}
    has_channel = identity and not (identity.get("faults") or identity.get("breaklines"))
    return {
        "dimension": len(record.bounds),
        "coords": record.coordinate_names,
        "values": record.value_names,
        "value_shape": record.given_shape,
        "units": record.units,
        "transform": transform_as_data(record.transform) or record.report.transform,
        "bounds": [bound for pair in record.bounds for bound in pair],
        "geographic": record.frame.is_spherical,
        "crs": _named(record.crs),
        "log": record.log,
        **({"faults_or_breaklines": True} if record.frame.lift and not has_channel else {}),
        **{name: True for name in ("within", "along", "time", "vectors") if identity.get(name)},
        **({"gradients": True} if record.has_gradients else {}),
        "limits": open_ends(record.limits),
        "kernel": describe_kernel(record.kernel),
        "degree": record.degree,
        "tol": record.tol,
        **{name: fact for name, fact in asdict(record.report).items() if name not in _OF_THE_MODEL},
        **({"native_norm": model.native_norm().tolist()} if norm else {}),
        **({"integral": model.integral().tolist()} if integral else {}),
    }


def _describe_table(path: Location, options: ReadOptions) -> dict[str, Any]:
    coords, values, doubt = options.coords, options.values, None
    with opened_table(path, options) as table:
        try:
            chosen = choose_columns(table, coords, values)
        except InputError as error:
            if coords or values:
                raise
            chosen = [], []  # listing the columns is how a user finds out what to give
            doubt = (
                marked_text(error).removeprefix(f"{path}: ").removesuffix(table.listing()).strip()
            )
        numeric = {position for position, is_numeric in enumerate(table.numeric) if is_numeric}
        positions = sorted(numeric.union(*chosen))
        # Rows, missing cells, least and greatest: by part and column.
        # A dataset's variables need not share their dimensions.
        groups = [[p] for p in positions] if table.auxiliary and not table.ordered else [positions]
        loaded: dict[int, np.ndarray] = {}
        for group in groups:
            reading = Reading(positions=group, dimension=0, nodata=options.nodata)
            pieces = pieces_of(path, table, reading)
            facts = np.array([list(map(_facts, piece.read())) for piece in pieces])
            loaded |= zip(group, np.swapaxes(facts, 0, 1), strict=True)
    if table.remark:
        emit(Notice(table.remark))
    return {
        "rows": max((int(facts[:, 0].sum()) for facts in loaded.values()), default=0),
        "coords": [table.label(position) for position in chosen[0]] or None,
        "values": [table.label(position) for position in chosen[1]] or None,
        "crs": _named(options.crs or table.crs),
        "to_fit": doubt,
        "columns": [
            {"name": table.label(position), **_describe_column(loaded.get(position))}
            for position in range(len(table.names))
        ],
    }


def _facts(column: np.ndarray) -> list[float]:
    finite = column[np.isfinite(column)].astype(np.float64)
    extremes = finite.min(initial=np.inf), finite.max(initial=-np.inf)
    return [len(column), len(column) - len(finite), *extremes]


def _describe_column(facts: np.ndarray | None) -> dict[str, Any]:
    if facts is None:
        return {"numeric": False}
    least, greatest = float(facts[:, 2].min()), float(facts[:, 3].max())
    extremes = {"min": least, "max": greatest} if least <= greatest else {}
    return {**extremes, "missing": int(facts[:, 1].sum())}
