"""What is answered at once from stored results: values at points, and pictures of grids."""

from functools import lru_cache
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate
from rbfdask._io.arrays import as_floats, with_axis
from rbfdask._io.opening import raster_in
from rbfdask._io.pictures import draw
from rbfdask._model.layers import evaluate_layers, quantities_of, with_layer_names
from rbfdask._model.surface import Surface
from rbfdask._service.confinement import Confinement
from rbfdask._service.refusals import ConflictError
from rbfdask._service.views import Answer, JobStatus, Query
from rbfdask._store.formats import reading
from rbfdask._store.model_layout import read_model
from rbfdask._store.receipts import signature_of

WARM_MODELS, _KEPT_PICTURES = 8, 32
_MOST_NUMBERS = 2_000_000


class Queries:
    """Caches models and pictures by their stores' signatures, so a replaced one is read again."""

    def __init__(self, confinement: Confinement, most_points: int) -> None:
        self._confinement, self._most_points = confinement, most_points
        self.surface = lru_cache(WARM_MODELS)(self._open)
        self._picture = lru_cache(_KEPT_PICTURES)(self._draw)

    def answer(self, query: Query) -> Answer:
        if len(query.points) > self._most_points:
            raise InputError(
                f"A query takes up to {self._most_points:,} points, not {len(query.points):,}. "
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
            _plain(part.reshape(len(targets), *record.value_shape)) for part in parts
        )
        columns = list(record.value_names) if record.value_names else None
        return Answer(
            values=values, names=columns, layers=dict(zip(names[1:], others, strict=True))
        )

    def picture(self, status: JobStatus) -> bytes:
        if not status.outputs:
            raise ConflictError("A job has a picture only once it has succeeded.")
        return self._picture(*self._identity(status.outputs[0]))

    def _identity(self, name: str) -> tuple[str, str | None]:
        store = locate(self._confinement.address(name))
        with reading(store):
            return name, signature_of(store)

    def _open(self, name: str, _: str | None) -> Surface:
        return Surface(*read_model(locate(self._confinement.source(name))))

    def _draw(self, name: str, _: str | None) -> bytes:
        if not (raster := raster_in(store := locate(self._confinement.source(name)))):
            raise ConflictError("This job's output is not a grid, so it has no picture.")
        with reading(store):
            return draw(raster)


def _plain(numbers: np.ndarray) -> list[Any]:
    return np.where(np.isfinite(numbers), numbers, None).tolist()  # type: ignore[call-overload]
