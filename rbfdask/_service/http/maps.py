"""What the page's map asks of a stored grid or model. Other processes read the files."""

import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.locations import locate
from rbfdask._base.options import pick, with_paths
from rbfdask._figures.measuring import polygon_of, profile_of_cells, total_of_cells
from rbfdask._figures.pictures import variable_number
from rbfdask._figures.tiles import TiledMap
from rbfdask._io.opening import open_raster, reading_file
from rbfdask._jobs.description import AnyJob
from rbfdask._mapping.nodes import mask_of
from rbfdask._mapping.options import EvaluateOptions, MapOptions
from rbfdask._model.grid.options import AreaOptions
from rbfdask._model.model import Model
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.access.isolation import Isolated
from rbfdask._service.files import Files
from rbfdask._service.http import views
from rbfdask._service.http.queries import answered, in_own_process, with_nulls
from rbfdask._service.settings import Limits
from rbfdask._store.formats import MODEL, kind_of, refuse_unfinished
from rbfdask._store.model_layout import read_model
from rbfdask._store.receipts import signature_of

_OPEN_MAPS = 8


class Maps:
    def __init__(self, confinement: Confinement, files: Files, limits: Limits) -> None:
        self._confinement, self._files, self._limits = confinement, files, limits
        # A new process for each tile would take longer than the tile.
        self._reader, self._turn = Isolated(limits.driver_bytes), threading.Lock()

    def describe(self, name: str, variable: str | None) -> dict[str, Any]:
        return self._read(name, TiledMap.describe, variable)

    def tile(self, name: str, variable: str | None, *numbers: int) -> bytes:
        return self._read(name, TiledMap.tile, variable, *numbers)

    def values(self, name: str, place: list[float]) -> views.Values:
        node, values = self._read(name, TiledMap.values_at, place)
        return views.Values(node=node, values={k: with_nulls(own) for k, own in values.items()})

    def profile(self, name: str, variable: str | None, number: int, line: Floats) -> dict[str, Any]:
        found = self._read(name, profile_of_cells, variable, number, line)
        return {key: with_nulls(own) for key, own in found.items()}

    def total(
        self, name: str, variable: str | None, number: int, vertices: Floats, job: AnyJob | None
    ) -> views.Total:
        """This may take a while, so it has a process of its own. A model takes the job's mask."""
        area, rasters = AreaOptions(), {}
        if isinstance(job, MapOptions | EvaluateOptions):
            area = with_paths(AreaOptions(**pick(AreaOptions, vars(job.grid))), self._address)
            given = (job.covariates or {}).items()
            rasters = {key: self._address(path) for key, path in given if path}
        asked = self._address(name), variable, number, vertices, area, rasters
        found = in_own_process(self._limits, _total, *asked)
        return views.Total(**{key: with_nulls(own) for key, own in found.items()})

    def close(self) -> None:
        self._reader.close()

    def _address(self, name: str) -> str:
        self._files.status(name)
        return self._confinement.source(name)

    def _read(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        work = partial(_of_map, self._address(name), function, *arguments)
        with self._turn:
            return answered(partial(self._reader.run, work))


def _of_map(address: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with reading_file(place := locate(address)):
        return function(_opened(address, signature_of(place)), *arguments)


@lru_cache(_OPEN_MAPS)
def _opened(address: str, _signature: str | None) -> TiledMap:
    refuse_unfinished(place := locate(address))
    return TiledMap(open_raster(place))


def _total(
    address: str,
    variable: str | None,
    number: int,
    vertices: Floats,
    area: AreaOptions,
    rasters: dict[str, str],
) -> dict[str, Any]:
    if kind_of(place := locate(address)) != MODEL:
        return _of_map(address, total_of_cells, variable, number, vertices)
    record, centres = read_model(place)
    column = variable_number(record.column_names, variable, "The model")
    total = Model(record, centres).total(
        polygon_of(vertices), mask=mask_of(area), covariates=rasters or None
    )
    found = {key: getattr(total, key) for key in ("size", "value", "mean", "std")}
    found["lower"], found["upper"] = total.interval()
    picked = {key: np.ravel(own)[column] for key, own in found.items()}
    return picked | {"beyond_data": total.beyond_data}
