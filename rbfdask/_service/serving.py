"""``rbfdask serve``: from the operator's options to a running service, and its clean end."""

import gc
import ipaddress
import logging
import os
import secrets
import signal
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import uvicorn

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._runtime.choice import ClusterOptions
from rbfdask._runtime.dask.clients import connect, local_workers
from rbfdask._runtime.dask.standing import StandingConnection
from rbfdask._runtime.resources import Resources
from rbfdask._service.access.privacy import create_private
from rbfdask._service.http.api import make_app
from rbfdask._service.logs import log_as_json
from rbfdask._service.service import Service
from rbfdask._service.settings import ServiceSettings

_DEFAULT_WORKERS = 2
_CLOSING_SECONDS = 8

log = logging.getLogger("rbfdask.service")


@dataclass(frozen=True, kw_only=True)
class Listening:
    host: str
    port: int
    certificate: str | None
    key: str | None


def serve(
    settings: ServiceSettings,
    listening: Listening,
    cluster: ClusterOptions,
    dashboard: bool,
    trusts_network: bool,
) -> None:
    """Returns after SIGTERM or Ctrl-C, with the running jobs back in the queue."""
    opening = _opening_of(cluster, dashboard, trusts_network)
    if not settings.root.is_dir():
        raise InputError(f"The root {settings.root} is not a folder. Make it, or choose another.")
    settings = replace(settings, root=settings.root.resolve())
    with ExitStack() as stack:
        settings.state.mkdir(0o700, exist_ok=True)
        is_signing = bool(settings.allowed_webhooks)
        service = Service(
            settings, _secret(settings.state, "webhook_secret")[0] if is_signing else ""
        )
        stack.callback(service.close, 0)
        token, token_file = _secret(settings.state, "token")
        log_as_json(token)
        server = _server(make_app(service, token), listening)
        listener = stack.enter_context(_listen(listening))
        # Uvicorn passes the signal on once it has stopped serving, and there is more to stop.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: setattr(server, "should_exit", True))
        connection = StandingConnection(opening)
        stack.callback(connection.close, _CLOSING_SECONDS)
        stack.callback(service.close, _CLOSING_SECONDS)
        shows_dashboard = dashboard or cluster.scheduler
        service.start(
            lambda: (
                connection.state if shows_dashboard else connection.state._replace(dashboard=None)
            )
        )
        url = _url(listening, listener.getsockname()[1])
        (settings.state / "url").touch(0o600)
        (settings.state / "url").write_text(url)
        log.info(
            "serving", extra={"url": url, "root": str(settings.root), "token_file": token_file}
        )
        if not (listening.certificate or _is_loopback(listening.host)):
            log.warning("off loopback without HTTPS, the token travels in the clear")
        gc.freeze()  # a collection through all that is imported would hold up every request
        server.run(sockets=[listener])
    log.info("stopped")


def _opening_of(
    cluster: ClusterOptions, dashboard: bool, trusts_network: bool
) -> Callable[[], AbstractContextManager[Any]]:
    if cluster.scheduler is None:
        workers = cluster.workers or min(_DEFAULT_WORKERS, Resources.of_this_process().threads)
        Resources.of_local_workers(workers, cluster.memory_limit)  # refuses a bad limit now
        return partial(local_workers, workers, cluster.memory_limit, dashboard)
    try:
        address = urlsplit(
            cluster.scheduler if "://" in cluster.scheduler else f"tcp://{cluster.scheduler}"
        )
        is_whole = address.scheme in ("tcp", "tls") and address.hostname and address.port
    except ValueError:
        is_whole = None
    if not is_whole:
        raise InputError(f"{cluster.scheduler!r} is not an address such as tls://scheduler:8786.")
    if address.scheme != "tls" and not _is_loopback(address.hostname or "") and not trusts_network:
        raise InputError(
            f"Whoever reaches {cluster.scheduler} can run code on the cluster. Off loopback, use "
            "tls:// with certificates from cluster/make-certificates.sh, or give --trust-network."
        )
    return partial(connect, cluster.scheduler)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _secret(state: Path, name: str) -> tuple[str, str | None]:
    """The secret, and the file that it is in unless the operator gave it."""
    variable = f"RBFDASK_{name.upper()}"
    if given := os.environ.pop(variable, "").strip():  # the workers have no need of it
        if not (given.isascii() and given.isprintable()):
            raise InputError(f"{variable} must be printable ASCII. Choose another.")
        return given, None
    file = state / name
    if not (file.is_file() and file.read_text().strip()):
        file.unlink(missing_ok=True)
        with create_private(file) as stream:
            stream.write(secrets.token_urlsafe(32).encode())
    return file.read_text().strip(), str(file)


def _server(app: Any, listening: Listening) -> uvicorn.Server:
    if listening.key and not listening.certificate:
        raise InputError("--https-key is the key of an --https-certificate. Give that too.")
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        ws="none",
        lifespan="off",
        timeout_graceful_shutdown=3,
        ssl_certfile=listening.certificate,
        ssl_keyfile=listening.key,
    )
    try:
        config.load()
    except OSError as error:
        raise InputError(
            f"The HTTPS certificate and key cannot be used ({error}). Check both."
        ) from None
    return uvicorn.Server(config)


def _listen(listening: Listening) -> socket.socket:
    family = socket.AF_INET6 if ":" in listening.host else socket.AF_INET
    try:
        listener = socket.create_server(
            (listening.host, listening.port), family=family, backlog=1024
        )
    except OSError as error:
        raise RBFDaskError(
            f"Cannot listen on {listening.host}, port {listening.port}: {error.strerror}. "
            "Choose another --port or --host."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(listening: Listening, port: int) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listening.host, listening.host)
    scheme = "https" if listening.certificate else "http"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
