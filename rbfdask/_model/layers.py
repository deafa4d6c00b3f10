"""Layers: what a grid or a table can hold beside the values."""

from collections.abc import Sequence

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.names import axis_names
from rbfdask._geometry.derivatives import derivative_axes
from rbfdask._model.grid.options import LayerName
from rbfdask._model.quantities import NEEDS, Quantities
from rbfdask._model.surface import VALUE, Surface

Layers = tuple[LayerName, ...]


def quantities_of(layers: Sequence[str]) -> tuple[str, ...]:
    return VALUE, *dict.fromkeys(NEEDS[layer] for layer in layers)


def with_layer_names(names: Sequence[str], layers: Sequence[str], dimension: int) -> list[str]:
    """The variables' own names, and then each layer's for them."""
    axes, endings = axis_names(dimension), [""]
    for layer in layers:
        order = {"gradient": 1, "hessian": 2}.get(layer)
        along = derivative_axes(dimension, order) if order else []
        endings += ["_d" + "".join(axes[i] for i in each) for each in along] or [f"_{layer}"]
    return [name + ending for ending in endings for name in names]


def evaluate_layers(surface: Surface, targets: Floats, layers: Sequence[str]) -> Floats:
    """Evaluate the values and the layers, in the columns that ``with_layer_names`` names.

    Each layer is the property of ``Quantities`` that has its name.
    """
    quantities = Quantities(surface, targets)
    parts = [quantities.value]
    for layer in layers:
        found = getattr(quantities, layer)
        if layer == "power":
            found = np.broadcast_to(found[:, None], parts[0].shape)
        components = derivative_axes(targets.shape[1], found.ndim - 2)
        parts += [np.moveaxis(found, (0, 1), (-2, -1))[along] for along in components]
    return np.hstack(parts) if layers else parts[0]


def in_precision(values: Floats, dtype: str) -> Floats:
    try:
        with np.errstate(over="raise"):
            return values.astype(dtype, copy=False)
    except FloatingPointError:
        raise InputError(f"The values are too large for {dtype}. Write them as float64.") from None
