"""The routes behind the page's map and its form."""

from typing import Annotated, Any, get_args

import numpy as np
from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Path, Response
from fastapi import Query as Parameter

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.options import nested_groups, options_of
from rbfdask._jobs.description import AnyJob, Job
from rbfdask._service.http import views
from rbfdask._service.http.file_routes import Name
from rbfdask._service.http.gate import Sender
from rbfdask._service.service import Service

Id = Annotated[str, Path(max_length=64)]
# No coordinate is this large, and the square of one that is would overflow.
_FARTHEST = 1e100
Coordinate = Annotated[float, Parameter(ge=-_FARTHEST, le=_FARTHEST)]
Coordinates = Annotated[list[Coordinate], Parameter(max_length=1000, description="Of each vertex.")]
Variable = Annotated[str | None, Parameter(max_length=255, description="By default, the first.")]
OfJob = Annotated[str | None, Parameter(max_length=64, description="Whose masks and covariates.")]
Count = Annotated[int, Parameter(ge=0, le=2**31)]


def map_routes(v1: APIRouter, service: Service) -> None:
    # These take real work, and must leave threads for the rest.
    maps, measuring = service.maps, CapacityLimiter(2)

    @v1.get("/maps/{path:path}")
    async def describe_map(path: Name, variable: Variable = None) -> dict[str, Any]:
        """A stored grid's extent, layers and slices, and the colours of one layer."""
        return await maps.describe(path, variable)

    @v1.get(
        "/tiles/{path:path}",
        response_class=Response,
        responses={200: {"content": {"application/octet-stream": {}}}},
    )
    async def show_tile(
        path: Name,
        level: Count,
        column: Count,
        row: Count,
        variable: Variable = None,
        slice: Count = 0,
    ) -> Response:
        """A byte for every 2^level-th node, from the south-west: 0, or its colour's number."""
        pixels = await maps.tile(path, variable, slice, level, column, row)
        return Response(pixels, media_type="application/octet-stream")

    @v1.get("/values/{path:path}")
    async def show_values(path: Name, x: Coordinate, y: Coordinate | None = None) -> views.Values:
        """A stored grid at the node that is nearest to a place, in the grid's own CRS."""
        return await maps.values(path, [x] if y is None else [x, y])

    @v1.get("/profiles/{path:path}")
    async def show_profile(
        path: Name, x: Coordinates, y: Coordinates, variable: Variable = None, slice: Count = 0
    ) -> dict[str, list[float | None]]:
        """A stored grid along a line: `distances`, `values`, and any `lower` and `upper`."""
        return await maps.profile(path, variable, slice, _vertices(x, y))

    @v1.get("/totals/{path:path}")
    async def show_total(
        path: Name,
        x: Coordinates,
        y: Coordinates,
        variable: Variable = None,
        slice: Count = 0,
        job: OfJob = None,
    ) -> views.Total:
        """The total within a polygon: of a stored model with its error, or of a grid's cells."""
        made_by = await to_thread.run_sync(service.queue.as_run, job) if job else None
        asked = path, variable, slice, _vertices(x, y), made_by
        return await to_thread.run_sync(maps.total, *asked, limiter=measuring)

    @v1.get("/jobs/{id}/points")
    async def show_points(id: Id) -> views.Points:
        """The places of a job's data, and of the blunders that it left out."""

        def find() -> views.Points:
            status = service.queue.status(id)
            model = status.job.get("model")
            is_stale = model in service.files.changed_outputs(status) or not status.outputs
            return service.surveys.points(service.queue.as_run(id), None if is_stale else model)

        return await to_thread.run_sync(find, limiter=measuring)

    @v1.post("/columns")
    async def show_columns(job: Job, caller: Sender) -> views.Columns:
        """The columns that a job would use. Nothing is queued."""
        return await to_thread.run_sync(
            lambda: service.surveys.columns(service.with_inputs(job, caller)), limiter=measuring
        )

    @v1.get("/options")
    async def list_options() -> dict[str, list[views.DeclaredOption]]:
        """The options of each kind of job."""
        return {_kind_of(job): _declared(job) for job in get_args(AnyJob)}


def _vertices(x: list[float], y: list[float]) -> Floats:
    if len(x) != len(y):
        raise InputError("Each vertex needs an x and a y. Give as many of each.")
    return np.column_stack([x, y])


def _kind_of(job: type) -> str:
    return get_args(job.__annotations__["kind"])[0]


def _declared(job: type) -> list[views.DeclaredOption]:
    return [
        views.DeclaredOption(name=name, under=key, **option._asdict())
        for key, group in [(None, job), *nested_groups(job).items()]
        for name, option in options_of(group).items()
    ]
