"""Layers: what a grid or a table can hold beside the values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.names import axis_names
from rbfdask._geometry.derivatives import derivative_axes
from rbfdask._model.grid.options import ABOVE, LayerOptions
from rbfdask._model.quantities import NEEDS, Quantities
from rbfdask._model.simulation.errors import check_can_simulate, check_has_errors
from rbfdask._model.surface import POWER, VALUE, Surface, refuse_with_transform

Layers = tuple[str, ...]


def quantities_of(layers: Sequence[str]) -> tuple[str, ...]:
    return VALUE, *dict.fromkeys(
        POWER if layer.startswith(ABOVE) else NEEDS[layer] for layer in layers
    )


def check_layers(surface: Surface, options: LayerOptions) -> None:
    """Refuse what this model cannot give."""
    surface.check(quantities_of(options.all_layers))
    if options.realisations:
        check_can_simulate(surface)
    if options.cell_means and (
        options.all_layers or surface.record.transform or surface.record.log
    ):
        check_has_errors(surface, "cell means")
    if options.exceeds:
        refuse_with_transform(surface.record.transform, ["exceedance"])


def with_layer_names(names: Sequence[str], layers: Sequence[str], dimension: int) -> list[str]:
    """The variables' own names, and then each layer's for them."""
    axes, endings = axis_names(dimension), [""]
    for layer in layers:
        order = {"gradient": 1, "hessian": 2}.get(layer)
        along = derivative_axes(dimension, order) if order else []
        endings += ["_d" + "".join(axes[i] for i in each) for each in along] or [f"_{layer}"]
    return [name + ending for ending in endings for name in names]


def evaluate_layers(surface: Surface, targets: Floats, layers: Sequence[str]) -> Floats:
    return layers_of(Quantities(surface, targets), surface, layers)


def layers_of(quantities: Any, surface: Surface, layers: Sequence[str]) -> Floats:
    """Evaluate the values and the layers, in the columns that ``with_layer_names`` names.

    Each layer is the property of the ``quantities`` that has its name. If the surface has
    realisations, the values of each come in turn, in place of its own.
    """
    values = quantities.realisations if surface.errors else quantities.value
    parts = [values.reshape(len(values), math.prod(values.shape[1:]))]
    for layer in layers:
        if layer.startswith(ABOVE):
            found = quantities.above(float(layer.removeprefix(ABOVE)))
        else:
            found = getattr(quantities, layer)
        if layer == "power":
            found = np.broadcast_to(found[:, None], (len(found), values.shape[-1]))
        components = derivative_axes(len(surface.record.bounds), found.ndim - 2)
        parts += [np.moveaxis(found, (0, 1), (-2, -1))[along] for along in components]
    return np.hstack(parts) if layers else parts[0]


def in_precision(values: Floats, dtype: str) -> Floats:
    try:
        with np.errstate(over="raise"):
            return values.astype(dtype, copy=False)
    except FloatingPointError:
        raise InputError(f"The values are too large for {dtype}. Write them as float64.") from None
