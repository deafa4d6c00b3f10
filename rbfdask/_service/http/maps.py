"""What the page's map asks of a stored grid or model. Other processes read the files."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from anyio import CapacityLimiter, to_thread

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate
from rbfdask._base.options import pick, with_paths
from rbfdask._figures.measuring import polygon_of, profile_of_cells, total_of_cells
from rbfdask._figures.pictures import variable_number
from rbfdask._figures.tiles import TiledMap
from rbfdask._jobs.description import AnyJob
from rbfdask._mapping.nodes import mask_of
from rbfdask._mapping.options import EvaluateOptions, MapOptions
from rbfdask._model.grid.options import AreaOptions
from rbfdask._model.model import Model
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.access.isolation import Isolated
from rbfdask._service.files import Files
from rbfdask._service.http import views
from rbfdask._service.http.map_reader import load_libraries, of_map
from rbfdask._service.http.queries import answered, in_own_process, with_nulls
from rbfdask._service.settings import Limits
from rbfdask._store.formats import MODEL, kind_of
from rbfdask._store.model_layout import read_model


class Maps:
    def __init__(self, confinement: Confinement, files: Files, limits: Limits) -> None:
        self._confinement, self._files, self._limits = confinement, files, limits
        # A new process for each tile would take longer than the tile.
        self._reader = Isolated(limits.driver_bytes, is_light=True)
        # The reader takes one call at a time. Those who wait for it hold no thread.
        self._turn, self._is_prepared = CapacityLimiter(1), False

    async def prepare(self) -> None:
        """Start the reader, once, so that the first map need not wait for it."""
        if not self._is_prepared:
            self._is_prepared = True
            run = partial(self._reader.run, load_libraries)
            with suppress(InputError):  # The first map will meet the same trouble, and tell of it.
                await to_thread.run_sync(answered, run, limiter=self._turn)

    async def describe(self, name: str, variable: str | None) -> dict[str, Any]:
        return await self._read(name, TiledMap.describe, variable)

    async def tile(self, name: str, variable: str | None, *numbers: int) -> bytes:
        return await self._read(name, TiledMap.tile, variable, *numbers)

    async def values(self, name: str, place: list[float]) -> views.Values:
        node, values = await self._read(name, TiledMap.values_at, place)
        return views.Values(node=node, values={k: with_nulls(own) for k, own in values.items()})

    async def profile(
        self, name: str, variable: str | None, number: int, line: Floats
    ) -> dict[str, Any]:
        found = await self._read(name, profile_of_cells, variable, number, line)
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

    async def _read(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        def read() -> Any:
            work = partial(of_map, self._address(name), function, *arguments)
            return answered(partial(self._reader.run, work))

        return await to_thread.run_sync(read, limiter=self._turn)


def _total(
    address: str,
    variable: str | None,
    number: int,
    vertices: Floats,
    area: AreaOptions,
    rasters: dict[str, str],
) -> dict[str, Any]:
    if kind_of(place := locate(address)) != MODEL:
        return of_map(address, total_of_cells, variable, number, vertices)
    record, centres = read_model(place)
    column = variable_number(record.column_names, variable, "The model")
    total = Model(record, centres).total(
        polygon_of(vertices), mask=mask_of(area), covariates=rasters or None
    )
    found = {key: getattr(total, key) for key in ("size", "value", "mean", "std")}
    found["lower"], found["upper"] = total.interval()
    picked = {key: np.ravel(own)[column] for key, own in found.items()}
    return picked | {"beyond_data": total.beyond_data}
