"""What is answered at once from stored results: values at points, pictures, and columns."""

import json
import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError, RBFDaskError, marked_text
from rbfdask._base.locations import locate
from rbfdask._base.spelling import as_keys
from rbfdask._figures.options import PictureOptions
from rbfdask._figures.pictures import draw
from rbfdask._io.arrays import as_floats, with_axis
from rbfdask._io.opening import raster_in
from rbfdask._io.options import ReadOptions
from rbfdask._mapping.inspection import inspect
from rbfdask._model.layers import evaluate_layers, quantities_of, with_layer_names
from rbfdask._model.surface import Surface
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.access.isolation import run_isolated
from rbfdask._service.http.views import Answer, JobStatus, Query
from rbfdask._service.refusals import ConflictError
from rbfdask._service.settings import Limits
from rbfdask._store.formats import reading
from rbfdask._store.model_layout import read_model
from rbfdask._store.receipts import signature_of

WARM_MODELS, _KEPT_PICTURES = 8, 32
_MOST_NUMBERS, _READING_SECONDS = 2_000_000, 100


class Queries:
    """Caches models and pictures by their stores' signatures, so a replaced one is read again."""

    def __init__(self, confinement: Confinement, limits: Limits) -> None:
        self._confinement, self._limits = confinement, limits
        self.surface = lru_cache(WARM_MODELS)(self._open)
        self._picture = lru_cache(_KEPT_PICTURES)(self._draw)

    def answer(self, query: Query) -> Answer:
        if len(query.points) > (most := self._limits.query_points):
            raise InputError(
                f"A query takes up to {most:,} points, not {len(query.points):,}. "
                "For more, submit an evaluate job."
            )
        surface = self.surface(*self._identity(query.model))
        layers = tuple(dict.fromkeys(query.layers))
        if surface.record.report.covariates:
            raise InputError("A query has no covariates, as this model needs. Submit a job.")
        record, dimension = surface.record, len(surface.record.bounds)
        given = as_floats("points", query.points) if query.points else np.empty((0, dimension))
        targets = with_axis(given, dimension, "points").reshape(-1, dimension)
        names = [name.lstrip("_") for name in with_layer_names([""], layers, dimension)]
        if len(targets) * len(names) * len(record.spreads) > _MOST_NUMBERS:
            raise InputError(
                f"An answer has at most {_MOST_NUMBERS:,} numbers. Ask for fewer points."
            )
        surface.check(quantities_of(layers))
        parts = np.hsplit(evaluate_layers(surface, targets, layers), len(names))
        values, *others = (
            with_nulls(part.reshape(len(targets), *record.value_shape)) for part in parts
        )
        columns = list(record.value_names) if record.value_names else None
        return Answer(
            values=values, names=columns, layers=dict(zip(names[1:], others, strict=True))
        )

    def picture(self, status: JobStatus, layer: str | None) -> bytes:
        if not status.outputs:
            raise ConflictError("A job has a picture only once it has succeeded.")
        return self._picture(*self._identity(status.outputs[0]), layer)

    def describe(self, name: str) -> dict[str, Any]:
        facts = in_own_process(self._limits, _describe, self._confinement.source(name))
        for key in ("to_fit", "remarks"):
            if facts.get(key):
                facts[key] = self._confinement.without_root(as_keys(facts[key]))
        return facts

    def _identity(self, name: str) -> tuple[str, str | None]:
        store = locate(self._confinement.address(name))
        with reading(store):
            return name, signature_of(store)

    def _open(self, name: str, _: str | None) -> Surface:
        return Surface(*read_model(locate(self._confinement.source(name))))

    def _draw(self, name: str, _: str | None, layer: str | None) -> bytes:
        return in_own_process(self._limits, _draw, self._confinement.source(name), layer)


def in_own_process(limits: Limits, function: Callable[..., Any], *arguments: Any) -> Any:
    return answered(partial(run_isolated, partial(function, *arguments), limits.driver_bytes))


def answered(run: Callable[[Callable[[], None]], Any]) -> Any:
    """Run isolated work for a caller who is waiting. ``run`` takes a check of the time."""
    deadline = time.monotonic() + _READING_SECONDS

    def check() -> None:
        if time.monotonic() > deadline:
            raise InputError("The file takes too long to read for an answer. Submit a job.")

    try:
        return run(check)
    except InputError:
        raise
    except (RBFDaskError, OSError) as error:
        raise InputError(f"The file cannot be read. {marked_text(error)}") from None


def _draw(address: str, layer: str | None) -> bytes:
    if not (raster := raster_in(store := locate(address))):
        raise ConflictError("This job's output is not a grid, so it has no picture.")
    variable = layer and next((v for v in raster.variables if v.endswith(f"_{layer}")), layer)
    with reading(store):
        return draw(raster, ".png", PictureOptions(variable=variable))


def _describe(address: str) -> dict[str, Any]:
    """What is not a finite number becomes null."""
    return json.loads(json.dumps(inspect(address, ReadOptions())), parse_constant=lambda _: None)


def with_nulls(numbers: np.ndarray) -> Any:
    return np.where(np.isfinite(numbers), numbers, None).tolist()  # type: ignore[call-overload]
