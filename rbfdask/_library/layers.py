"""Layers: what a grid or a table can hold beside the values."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import one_of
from rbfdask._base.errors import InputError
from rbfdask._base.names import axis_names
from rbfdask._geometry.derivatives import derivative_axes
from rbfdask._library.surface import GRADIENT, HESSIAN, POWER, VALUE, Surface
from rbfdask._store.model_layout import ModelRecord

# What each is made from.
LAYERS = {
    "slope": GRADIENT,
    "laplacian": HESSIAN,
    "std": POWER,
    "gradient": GRADIENT,
    "hessian": HESSIAN,
    "power": POWER,
}


def check_layers(layers: Any) -> tuple[str, ...]:
    if isinstance(layers, str):
        layers = [name.strip() for name in layers.split(",")]
    if not isinstance(layers, Sequence):
        raise InputError(f"layers must be a list of names, such as ['slope'], not {layers!r}.")
    return tuple(dict.fromkeys(one_of("A layer", layer, LAYERS) for layer in layers))


def quantities_of(layers: Sequence[str]) -> tuple[str, ...]:
    return VALUE, *dict.fromkeys(LAYERS[layer] for layer in layers)


def with_layer_names(names: Sequence[str], layers: Sequence[str], dimension: int) -> list[str]:
    """The variables' own names, and then each layer's for them."""
    axes, endings = axis_names(dimension), [""]
    for layer in layers:
        order = {"gradient": 1, "hessian": 2}.get(layer)
        along = derivative_axes(dimension, order) if order else []
        endings += ["_d" + "".join(axes[i] for i in each) for each in along] or [f"_{layer}"]
    return [name + ending for ending in endings for name in names]


def standard_deviations(
    record: ModelRecord, framed_power: Floats, smoothing: float = 0.0
) -> Floats:
    """(targets, columns). They are NaN if the points are too few to show any variance."""
    assert record.deviations is not None
    deviations = (
        record.deviations if record.report.points_used > len(record.polynomials) else np.nan
    )
    power = np.hypot(framed_power, smoothing**0.5 / record.power_unit if smoothing else 0.0)
    with np.errstate(invalid="ignore"):
        return power[:, None] * np.broadcast_to(deviations, record.spreads.shape)


def evaluate_layers(surface: Surface, targets: Floats, layers: Sequence[str]) -> Floats:
    """(targets, columns for each name of ``with_layer_names``)."""

    @cache
    def evaluated(quantity: str) -> Floats:
        return surface.evaluate(targets, quantity)

    parts = [evaluated(VALUE)]
    for layer in layers:
        found = evaluated(LAYERS[layer])
        if layer == "slope":
            parts.append(np.linalg.norm(found, axis=2))
        elif layer == "laplacian":
            parts.append(np.trace(found, axis1=2, axis2=3))
        elif layer == "std":
            parts.append(standard_deviations(surface.record, found))
        elif layer == "power":
            parts.append(
                np.broadcast_to(surface.record.power_unit * found[:, None], parts[0].shape)
            )
        else:
            components = derivative_axes(targets.shape[1], found.ndim - 2)
            parts += [np.moveaxis(found, (0, 1), (-2, -1))[along] for along in components]
    return np.hstack(parts)
