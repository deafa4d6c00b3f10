"""The routes under ``/v1/files``. Nothing here holds more than a piece of a file in memory."""

import os
from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Any
from urllib.parse import quote

from anyio import CapacityLimiter, current_time, fail_after, to_thread
from fastapi import APIRouter, FastAPI, Path, Request, Response
from fastapi import Query as Parameter
from starlette.requests import ClientDisconnect
from starlette.responses import FileResponse, JSONResponse, StreamingResponse
from zipstream import ZipStream

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.locations import LocalPath
from rbfdask._service.http import views
from rbfdask._service.http.gate import Sender
from rbfdask._service.http.links import Links
from rbfdask._service.refusals import ConflictError, StalledError
from rbfdask._service.service import Service
from rbfdask._store.outputs import is_working_name
from rbfdask._store.receipts import signature_of

Name = Annotated[str, Path(max_length=4000, description="From the service's root.")]
Limit = Annotated[int, Parameter(ge=1, le=1000)]
After = Annotated[str | None, Parameter(max_length=255, description="An earlier page's `next`.")]
Probe = Annotated[
    int | None, Parameter(ge=0, description="Only say whether so many bytes would be taken: 204.")
]

_PIECE_BYTES = 1 << 20
# An upload that takes longer than the limit to send so much has stalled.
_LEAST_PROGRESS_BYTES = 1 << 14
_BYTES = "application/octet-stream"
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_FETCHED: dict[int | str, dict[str, Any]] = {
    200: {"model": views.FilePage, "content": {_BYTES: _BINARY, "application/zip": _BINARY}},
    206: {"content": {_BYTES: _BINARY}},
}
_UPLOADED: dict[int | str, dict[str, Any]] = {
    200: {"model": views.FileStatus},
    204: {},
    408: {"model": views.Problem},
    507: {"model": views.Problem},
}


class _Download(FileResponse):
    chunk_size = _PIECE_BYTES


def file_routes(v1: APIRouter, service: Service) -> None:
    # A slow disk must not take the threads that answer everything else.
    files, writing = service.files, CapacityLimiter(8)

    @v1.get("/files")
    def list_root(limit: Limit = 1000, cursor: After = None) -> views.FilePage:
        return files.page("", limit, cursor)

    @v1.get("/files/{path:path}", response_class=JSONResponse, responses=_FETCHED)
    def fetch(path: Name, limit: Limit = 1000, cursor: After = None) -> Response:
        """A file, or a range of it; a zarr store as a zip; or the list of a folder."""
        status = files.status(path) if path.strip("/.") or ".." in path else None
        if status is None or status.kind == "folder":
            page = files.page(path if status else "", limit, cursor)
            return JSONResponse(page.model_dump(mode="json"))
        return _download(service, path)

    @v1.put(
        "/files/{path:path}",
        status_code=201,
        response_model=views.FileStatus,
        responses=_UPLOADED,
        openapi_extra={"requestBody": {"content": {_BYTES: _BINARY}}},
    )
    async def upload(
        path: Name,
        request: Request,
        response: Response,
        caller: Sender,
        overwrite: bool = False,
        probe_bytes: Probe = None,
    ) -> Any:
        """The body becomes the file, whole or not at all."""
        length = probe_bytes or int(request.headers.get("content-length", 0))
        await to_thread.run_sync(files.check_upload, caller, path, length, overwrite)
        if probe_bytes is not None:
            return Response(status_code=204)
        with files.receiving(path, length) as arriving:
            async for piece in _pieces_of(request, service.settings.limits.stall_seconds):
                await to_thread.run_sync(files.uploads.write, arriving, piece, limiter=writing)
            given = caller, path, arriving, overwrite
            if await to_thread.run_sync(files.publish, *given, limiter=writing):
                response.status_code = 200
        return await to_thread.run_sync(files.status, path)

    @v1.delete("/files/{path:path}", status_code=204)
    def delete_file(path: Name, caller: Sender, recursive: bool = False) -> None:
        """A file or a store. A folder must be empty, unless ``recursive``."""
        files.delete(caller, path, recursive)


def link_routes(v1: APIRouter, app: FastAPI, service: Service) -> None:
    links = Links()

    @v1.get("/links/{path:path}")
    def make_link(path: Name) -> views.Link:
        """A link to a file or a store, for a browser, which can send no token with a download."""
        service.files.status(path)
        return views.Link(url=f"downloads/{links.add(path)}")

    @app.get("/downloads/{id}", response_class=Response, responses={409: {"model": views.Problem}})
    def follow_link(id: str) -> Response:
        return _download(service, links.path_of(id))


def _download(service: Service, path: str) -> Response:
    status, place = service.files.status(path), service.files.place_of(path)
    if status.kind == "store":
        service.confinement.whole(path)
        return _zipped(place, f"{status.name}.zip")
    if status.kind == "folder":
        raise ConflictError(f"{path} is a folder. Download its files one by one.")
    if not os.access(place.path, os.R_OK):
        raise ConflictError(f"The service may not read {path}. Tell its operator.")
    return _Download(place.path, media_type=_BYTES, headers=_as_attachment(status.name))


async def _pieces_of(request: Request, stall_seconds: float) -> AsyncIterator[bytearray]:
    """Yield the body in pieces for the disk. Refuse one that stalls or trickles."""
    stream, is_whole = request.stream(), False
    while not is_whole:
        pending = bytearray()
        try:
            with fail_after(stall_seconds) as patience:
                while len(pending) < _PIECE_BYTES and not is_whole:
                    before = len(pending) // _LEAST_PROGRESS_BYTES
                    pending += (piece := await anext(stream))
                    is_whole = not piece
                    if len(pending) // _LEAST_PROGRESS_BYTES > before:
                        patience.deadline = current_time() + stall_seconds
        except ClientDisconnect:
            raise InputError("The upload broke off, and nothing of it is kept.") from None
        except TimeoutError:
            raise StalledError(
                f"The upload sent next to nothing for {stall_seconds} seconds, and nothing of it "
                "is kept. Check the connection, and send it again."
            ) from None
        yield pending


def _as_attachment(name: str) -> dict[str, str]:
    plain = "".join(c if c.isascii() and (c.isalnum() or c in " ._-") else "_" for c in name)
    exact = quote(name, safe="")
    return {
        "Content-Disposition": f"attachment; filename=\"{plain}\"; filename*=UTF-8''{exact}",
        "Content-Security-Policy": "sandbox; default-src 'none'",
    }


def _zipped(store: LocalPath, name: str) -> Response:
    """With the store's own root as the zip's, which is how zarr reads one."""
    signature, archive = signature_of(store), ZipStream(sized=True)
    for within in sorted(store.files()):
        if not any(map(is_working_name, within.split("/"))):
            archive.add_path(store.path / within, within, recurse=False)

    def pieces() -> Iterator[bytes]:
        pending = bytearray()
        for piece in archive:
            if len(pending) >= _PIECE_BYTES:
                yield bytes(pending)
                pending.clear()
            pending += piece
        if signature_of(store) != signature:  # without its end, it cannot be taken for whole
            raise RBFDaskError(f"{store} was replaced while it was being sent.")
        yield bytes(pending)

    headers = _as_attachment(name) | {"Content-Length": str(len(archive)), "Accept-Ranges": "none"}
    return StreamingResponse(pieces(), media_type="application/zip", headers=headers)
