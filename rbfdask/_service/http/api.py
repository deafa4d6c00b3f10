"""The HTTP routes."""

from dataclasses import asdict
from typing import Annotated, Any

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Depends, FastAPI, Header, Request, Response
from fastapi import Query as Parameter
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST

from rbfdask._base.documents import explain, parse_json
from rbfdask._base.errors import InputError, RBFDaskError, marked_text
from rbfdask._base.spelling import as_keys, options_in
from rbfdask._base.version import __version__
from rbfdask._jobs.description import Job
from rbfdask._service.http import views
from rbfdask._service.http.file_routes import Limit, Name, file_routes, link_routes
from rbfdask._service.http.gate import Gate, Sender, problem
from rbfdask._service.http.map_routes import Id, map_routes
from rbfdask._service.http.page import page_routes
from rbfdask._service.service import Service

Webhook = Annotated[str | None, Parameter(max_length=2000, description="Is told of its end.")]
Cursor = Annotated[int | None, Parameter(ge=0, le=2**53, description="An earlier page's `next`.")]

_PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": views.Problem} for status in (400, 401, 403, 404, 409, 413, 422, 429, 503)
}


def make_app(service: Service, token: str) -> FastAPI:
    # The usual pages for OpenAPI would load their scripts from elsewhere.
    app = FastAPI(title="rbfdask", version=__version__, docs_url=None, redoc_url=None)
    app.add_middleware(
        Gate, token, service.tokens, service.settings.limits.body_bytes, service.metrics
    )
    # The gate checks the token. This only says so in the OpenAPI document.
    v1 = APIRouter(
        prefix="/v1",
        dependencies=[Depends(HTTPBearer()), Depends(_check_body)],
        responses=_PROBLEMS,
    )
    for add_routes in (_job_routes, _schedule_routes, file_routes, _result_routes, map_routes):
        add_routes(v1, service)
    link_routes(v1, app, service)
    app.include_router(v1)
    _open_routes(app, service)
    page_routes(app, service.maps.prepare)

    @app.exception_handler(RequestValidationError)
    def invalid(_: Request, error: RequestValidationError) -> Response:
        text = explain(error.errors())
        return problem(422, as_keys(text), options=options_in(text))

    @app.exception_handler(RBFDaskError)
    def refused(_: Request, error: RBFDaskError) -> Response:
        status = getattr(error, "status", 422 if isinstance(error, InputError) else 503)
        headers = {"Retry-After": "10"} if status in (429, 503) else None
        if status == 408:  # the rest of its body is not waited for
            headers = {"Connection": "close"}
        detail = service.confinement.without_root(as_keys(marked_text(error)))
        return problem(status, detail, headers, options_in(marked_text(error)))

    return app


async def _check_body(request: Request) -> None:
    if request.method != "POST" or not (body := await request.body()):
        return
    if "json" not in request.headers.get("content-type", "").lower():
        raise InputError("A body needs the header 'Content-Type: application/json'.")
    try:
        parse_json(body)
    except ValueError as error:
        raise InputError(f"The body cannot be used: {error}") from None


def _job_routes(v1: APIRouter, service: Service) -> None:
    @v1.post("/jobs", status_code=202)
    def submit_job(
        job: Job,
        response: Response,
        caller: Sender,
        webhook: Webhook = None,
        idempotency_key: Annotated[str | None, Header(max_length=255)] = None,
    ) -> views.JobStatus:
        """Queue a job. With a key that was used before, that job is given and none is added."""
        service.admit(job, caller, webhook)
        status = service.queue.add(job, idempotency_key or None, sender=caller, webhook=webhook)
        response.headers["Location"] = f"/v1/jobs/{status.id}"
        return status

    @v1.get("/jobs")
    def list_jobs(
        limit: Limit = 100,
        cursor: Cursor = None,
        state: views.State | None = None,
        schedule: Annotated[str | None, Parameter(max_length=64)] = None,
    ) -> views.JobPage:
        return service.queue.page(limit, cursor, state, schedule)

    @v1.get("/jobs/{id}")
    def show_job(id: Id) -> views.JobDetail:
        status = service.queue.status(id)
        return views.JobDetail(
            **dict(status), changed_outputs=service.files.changed_outputs(status)
        )

    @v1.post("/jobs/{id}/cancel")
    def cancel_job(id: Id, caller: Sender) -> views.JobStatus:
        """A running job stays so for a moment, until it has let go of the workers."""
        caller.check_owns(service.queue.status(id).sender, "The job")
        service.runner.cancel(id)
        return service.queue.status(id)


def _schedule_routes(v1: APIRouter, service: Service) -> None:
    def check_owner(id: Id, caller: Sender) -> None:
        caller.check_owns(service.schedules.status(id).sender, "The schedule")

    own = [Depends(check_owner)]

    @v1.post("/schedules", status_code=201)
    def add_schedule(schedule: views.Schedule, caller: Sender) -> views.ScheduleStatus:
        return service.schedules.add(schedule, caller)

    @v1.get("/schedules")
    def list_schedules(limit: Limit = 100, cursor: Cursor = None) -> views.SchedulePage:
        return service.schedules.page(limit, cursor)

    @v1.get("/schedules/{id}")
    def show_schedule(id: Id) -> views.ScheduleStatus:
        return service.schedules.status(id)

    @v1.delete("/schedules/{id}", status_code=204, dependencies=own)
    def delete_schedule(id: Id) -> None:
        service.schedules.remove(id)

    @v1.post("/schedules/{id}/pause", dependencies=own)
    def pause_schedule(id: Id) -> views.ScheduleStatus:
        return service.schedules.set_paused(id, True)

    @v1.post("/schedules/{id}/resume", dependencies=own)
    def resume_schedule(id: Id) -> views.ScheduleStatus:
        return service.schedules.set_paused(id, False)

    @v1.post("/schedules/{id}/run", status_code=202, dependencies=own)
    def run_schedule_now(id: Id) -> views.JobStatus:
        return service.schedules.run_now(id)


def _result_routes(v1: APIRouter, service: Service) -> None:
    # These take real work, and must leave threads for the rest.
    querying, drawing, reading = CapacityLimiter(2), CapacityLimiter(1), CapacityLimiter(2)

    @v1.post("/query")
    async def query_model(query: views.Query) -> views.Answer:
        """A stored model at some points, at once."""
        return await to_thread.run_sync(service.queries.answer, query, limiter=querying)

    @v1.get(
        "/jobs/{id}/picture",
        response_class=Response,
        responses={200: {"content": {"image/png": {}}}},
    )
    async def show_picture(
        id: Id, layer: Annotated[str | None, Parameter(max_length=255)] = None
    ) -> Response:
        """The job's grid as it is stored now, or a layer of it such as std."""
        status = await to_thread.run_sync(service.queue.status, id)
        png = await to_thread.run_sync(service.queries.picture, status, layer, limiter=drawing)
        return Response(png, media_type="image/png")

    @v1.get("/info/{path:path}")
    async def describe_file(path: Name) -> dict[str, Any]:
        """What ``rbfdask info --json`` says: of a table, its columns and those that a fit takes."""
        await to_thread.run_sync(service.files.status, path)
        return await to_thread.run_sync(service.queries.describe, path, limiter=reading)

    @v1.get("/service")
    async def show_service(caller: Sender) -> views.About:
        return views.About(
            **dict(_health(service)),
            version=__version__,
            dashboard=service.cluster().dashboard,
            concurrency=service.settings.concurrency,
            limits=asdict(service.settings.limits) | {"spare_bytes": service.settings.spare_bytes},
            caller=caller.name,
            role=caller.role,
        )


def _open_routes(app: FastAPI, service: Service) -> None:
    @app.get("/healthz")
    async def health() -> views.Health:
        return _health(service)

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    def metrics() -> Response:
        return Response(service.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)


def _health(service: Service) -> views.Health:
    workers = service.cluster().workers
    return views.Health(status="ok" if workers else "degraded", workers=workers)
