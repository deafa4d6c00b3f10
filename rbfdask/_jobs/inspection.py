"""Saying what a path holds: a model, a grid or a table."""

from dataclasses import asdict
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._files.columns import choose_columns
from rbfdask._files.points import opened_table
from rbfdask._store.formats import GRID, MODEL, kind_of
from rbfdask._store.grid_layout import describe_grid
from rbfdask._store.model_layout import read_model
from rbfdask.kernels._names import describe_kernel


def inspect(path: str, coords: str | None, values: str | None) -> dict[str, Any]:
    kind = kind_of(path)
    if kind == MODEL:
        return {"kind": MODEL, **_describe_model(path)}
    if kind == GRID:
        return {"kind": GRID, **describe_grid(path)}
    return {"kind": "table", **_describe_table(path, coords, values)}


def _describe_model(path: str) -> dict[str, Any]:
    record = read_model(path)
    return {
        "dimension": len(record.bounds),
        "coords": record.coordinate_names,
        "values": record.value_names,
        "value_shape": record.value_shape,
        "bounds": [bound for pair in record.bounds for bound in pair],
        "kernel": describe_kernel(record.kernel),
        "degree": record.degree,
        "tol": record.tol,
        **asdict(record.report),
    }


def _describe_table(path: str, coords: str | None, values: str | None) -> dict[str, Any]:
    doubt = None
    with opened_table(path) as table:
        try:
            chosen = choose_columns(table, coords, values)
        except InputError as error:
            if coords or values:
                raise
            chosen = [], []  # listing the columns is how a user finds out what to give
            doubt = str(error).removeprefix(f"{path}: ").removesuffix(table.listing()).strip()
        numeric = {position for position, is_numeric in enumerate(table.numeric) if is_numeric}
        positions = sorted(numeric.union(*chosen))
        loaded = dict(zip(positions, table.load(positions), strict=True))
    return {
        "rows": max(map(len, loaded.values()), default=0),
        "coords": [table.label(position) for position in chosen[0]] or None,
        "values": [table.label(position) for position in chosen[1]] or None,
        "to_fit": doubt,
        "columns": [
            {"name": table.label(position), **_describe_column(loaded.get(position))}
            for position in range(len(table.names))
        ],
    }


def _describe_column(column: np.ndarray | None) -> dict[str, Any]:
    if column is None:
        return {"numeric": False}
    finite = column[np.isfinite(column)]
    extremes = {"min": float(finite.min()), "max": float(finite.max())} if len(finite) else {}
    return {**extremes, "missing": len(column) - len(finite)}
