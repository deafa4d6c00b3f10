"""What every request passes before its body is read: the token, and the limit on size."""

import hashlib
import hmac
import logging
import time

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rbfdask._service.metrics import Metrics

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}

log = logging.getLogger("rbfdask.http")


def problem(status: int, detail: str, headers: dict[str, str] | None = None) -> JSONResponse:
    # The detail may quote a request, whose text need not be valid Unicode.
    return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status, headers)


class Gate:
    def __init__(self, app: ASGIApp, token: str, body_bytes: int, metrics: Metrics) -> None:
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
            if received > self._body_bytes:
                raise HTTPException(413, self._too_large)
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(_HEADERS)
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
            level = logging.DEBUG if is_routine else logging.INFO
            log.log(level, "request", extra=facts | {"seconds": round(seconds, 4)})

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        scheme, _, token = headers.get("authorization", "").partition(" ")
        digest = hashlib.sha256(token.strip().encode("latin-1")).digest()
        is_known = hmac.compare_digest(digest, self._digest) and scheme.lower() == "bearer"
        if scope["path"].startswith("/v1") and not is_known:
            detail = "This needs the service's token, as the header 'Authorization: Bearer TOKEN'."
            if token and scheme.lower() == "bearer":
                detail = "That is not this service's token. Check RBFDASK_TOKEN, which comes first."
            return problem(401, detail, {"WWW-Authenticate": "Bearer"})
        length = headers.get("content-length", "")
        if length.isdecimal() and int(length[:30]) > self._body_bytes:
            return problem(413, self._too_large)
        return None
