"""What every request passes before its body is read: the token, its role, and the size."""

import hashlib
import hmac
import logging
import time
from collections.abc import Sequence
from typing import Annotated

from fastapi import Depends, Request
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rbfdask._base.errors import RBFDaskError
from rbfdask._service.access.tokens import OPERATOR, Caller, Tokens
from rbfdask._service.http.metrics import Metrics

_HEADERS = {
    # Bokeh writes its own styles, with small pictures in them.
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; base-uri 'none'; "
    "style-src 'self' 'unsafe-inline'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_NO_TOKEN = "This needs the service's token, as the header 'Authorization: Bearer TOKEN'."
_UNKNOWN = (
    "That is not this service's token, or it was revoked. Check RBFDASK_TOKEN, which comes first."
)

log = logging.getLogger("rbfdask.http")


def problem(
    status: int, detail: str, headers: dict[str, str] | None = None, options: Sequence[str] = ()
) -> JSONResponse:
    # The detail may quote a request, whose text need not be valid Unicode.
    body = {"detail": detail.encode(errors="replace").decode()}
    return JSONResponse(body | ({"options": options} if options else {}), status, headers)


class Gate:
    def __init__(
        self, app: ASGIApp, token: str, tokens: Tokens, body_bytes: int, metrics: Metrics
    ) -> None:
        self._tokens = tokens
        self._app, self._body_bytes, self._metrics = app, body_bytes, metrics
        # Digests have one length, so the comparison does not give away the token's.
        self._digest = hashlib.sha256(token.encode()).digest()
        self._too_large = f"A request's body may have {body_bytes:,} bytes at most."

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status, received = time.perf_counter(), 500, 0

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > self._body_bytes and not _is_upload(scope):
                raise HTTPException(413, self._too_large)
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        try:
            await (self._refusal(scope) or self._app)(
                scope, receive_within_limit, send_with_headers
            )
        finally:
            # The route's pattern, and never what was sent: a token may have strayed into that.
            route, seconds = (
                getattr(scope.get("route"), "path", "other"),
                time.perf_counter() - started,
            )
            self._metrics.requests.labels(route, status).observe(seconds)
            is_routine = scope["method"] == "GET" and status < 400
            facts = {"method": scope["method"][:8], "route": route, "status": status}
            if caller := scope.get("caller"):
                facts["caller"] = caller.name
            level = logging.DEBUG if is_routine else logging.INFO
            log.log(level, "request", extra=facts | {"seconds": round(seconds, 4)})

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        if scope["path"].startswith("/v1"):
            scheme, _, token = headers.get("authorization", "").partition(" ")
            is_given = bool(token) and scheme.lower() == "bearer"
            try:
                scope["caller"] = caller = self._holder_of(token.strip()) if is_given else None
            except RBFDaskError as error:
                return problem(503, str(error))
            if caller is None:
                return problem(
                    401, _UNKNOWN if is_given else _NO_TOKEN, {"WWW-Authenticate": "Bearer"}
                )
            if "\n" in scope["path"]:  # no route would match it
                return problem(422, "A name may not have a line break. Choose another.")
            if caller.role == "read" and not _only_reads(scope):
                return problem(403, "This token may only read. Ask for one with the role submit.")
        length = headers.get("content-length", "")
        if length.isdecimal() and int(length[:30]) > self._body_bytes and not _is_upload(scope):
            return problem(413, self._too_large)
        return None

    def _holder_of(self, token: str) -> Caller | None:
        if hmac.compare_digest(hashlib.sha256(token.encode("latin-1")).digest(), self._digest):
            return OPERATOR
        return self._tokens.holder_of(token)


async def _caller_of(request: Request) -> Caller:
    return request.scope["caller"]


# As a route's parameter: who sent the request.
Sender = Annotated[Caller, Depends(_caller_of)]


def _only_reads(scope: Scope) -> bool:
    return scope["method"] in ("GET", "HEAD") or scope["path"] == "/v1/query"


def _is_upload(scope: Scope) -> bool:
    """It has limits of its own."""
    return scope["method"] == "PUT" and scope["path"].startswith("/v1/files/")
