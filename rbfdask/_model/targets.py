"""Evaluating a model at users' targets and covariates, be they arrays, frames or lazy."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.groups import as_cells, coded, numbers_among
from rbfdask._io.arrays import (
    as_floats,
    column_names,
    has_geometries,
    places_of_geometries,
    with_axis,
)
from rbfdask._io.columns.names import geographic_order
from rbfdask._io.times import with_seconds
from rbfdask._model.latitude_first import in_our_order, swapped
from rbfdask._model.quantities import NEEDS, quantity_at
from rbfdask._model.surface import VALUE, Surface
from rbfdask._store.model_record import ModelRecord


def is_lazy(array: Any) -> bool:
    return dask.is_dask_collection(array) and hasattr(array, "rechunk")


def as_targets(record: ModelRecord, targets: Any, covariates: Any, needs_covariates: bool) -> Any:
    """Return an array of (..., d + covariates), which is lazy if either was."""
    is_named = bool(geographic_order(column_names(targets))) or _has_fitted_names(record, targets)
    if has_geometries(targets) and not _has_fitted_names(record, targets):
        targets, is_named = places_of_geometries(targets, record.crs, len(record.bounds)), True
    if not is_lazy(targets):
        targets, has_time = with_seconds(_in_fitted_order(record, targets))
        if has_time and not record.has_time:
            raise InputError(
                "The model was fitted without time stamps. Give its targets as numbers."
            )
        targets = as_floats("targets", targets)
    places, names = with_axis(targets, len(record.bounds)), list(record.report.covariates)
    if record.is_latitude_first and not is_named:
        places = in_our_order(places, record.bounds)
    if covariates is None and not (names and needs_covariates):
        return places
    check_given(names, covariates is not None)
    if hasattr(covariates, "columns") and set(names) <= set(column_names(covariates) or ()):
        covariates = covariates[names]
    table = covariates if is_lazy(covariates) else as_floats("covariates", covariates)
    shape = (*places.shape[:-1], len(names))
    if table.shape not in (shape, shape[:-1] if len(names) == 1 else shape):
        raise InputError(
            f"``covariates`` must have the shape {shape}, with {', '.join(names)} for each target, "
            f"not {table.shape}."
        )
    return np.concatenate([places, table.reshape(shape)], axis=-1)


def with_groups(record: ModelRecord, table: Any, labels: Any) -> Any:
    """Add a last column, with the number of each target's group."""
    if np.ndim(labels) == 0:
        labels = np.full(table.shape[:-1], labels)
    numbers = group_numbers(record, as_cells(labels, table.shape[:-1]))
    return np.concatenate([table, numbers.reshape(*table.shape[:-1], 1)], axis=-1)


def group_numbers(record: ModelRecord, cells: np.ndarray) -> Floats:
    if not (record.report.offsets or (record.identity or {}).get("groups")):
        raise InputError("The model was fitted without groups. Leave ``groups`` out.")
    labels, codes = coded(cells)
    known = [each["group"] for each in record.report.offsets or ()]
    return numbers_among(known, labels)[codes].astype(np.float64)


def check_given(names: list[str], is_given: bool) -> None:
    if names and not is_given:
        raise InputError(
            f"The model's trend has {', '.join(names)}, so it needs ``covariates`` at the targets."
        )
    if is_given and not names:
        raise InputError("The model was fitted without covariates. Leave ``covariates`` out.")


def _has_fitted_names(record: ModelRecord, targets: Any) -> bool:
    fitted, given = record.coordinate_names, column_names(targets)
    return bool(fitted and given and hasattr(targets, "columns") and set(fitted) <= set(given))


def _in_fitted_order(record: ModelRecord, targets: Any) -> Any:
    """Read a data frame by name, if it has the columns that the model was fitted to."""
    fitted, given = record.coordinate_names, column_names(targets)
    by_name = _has_fitted_names(record, targets)
    if not by_name and record.frame.is_spherical and geographic_order(given) == [1, 0]:
        return targets[swapped(np.array(given)).tolist()]
    return targets[list(fitted or ())] if by_name else targets


def evaluate_table(
    surface: Surface,
    as_task: Callable[[tuple[str, ...]], Any],
    table: Any,
    name: str,
    item_shape: tuple[int, ...],
    options: dict[str, float],
) -> Any:
    """Evaluate the quantity of this name: on threads, or lazily through ``as_task``."""
    evaluate, quantity = partial(quantity_at, name, options), NEEDS[name]
    if not is_lazy(table):
        flat = surface.on_threads(evaluate, table.reshape(-1, table.shape[-1]), quantity)
        return flat.reshape(table.shape[:-1] + item_shape)

    from dask.array import blockwise

    leading = tuple(range(table.ndim - 1))
    new_axes = dict(enumerate(item_shape, start=table.ndim))
    return blockwise(
        partial(_evaluate_block, evaluate, item_shape),
        (*leading, *new_axes),
        table,
        (*leading, table.ndim - 1),
        as_task((quantity, VALUE) if name in ("interval", "exceedance") else (quantity,)),
        None,
        new_axes=new_axes,
        concatenate=True,
        meta=np.empty((0,) * (len(leading) + len(item_shape))),
    )


def _evaluate_block(
    evaluate: Callable[[Surface, Floats], Floats],
    item_shape: tuple[int, ...],
    block: Any,
    surface: Surface,
) -> Floats:
    flat = as_floats("targets", block).reshape(math.prod(block.shape[:-1]), block.shape[-1])
    return evaluate(surface, flat).reshape(block.shape[:-1] + item_shape)
