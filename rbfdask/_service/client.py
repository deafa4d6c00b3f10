"""``ServiceClient``: the job service from Python. This module imports nothing heavy."""

import os
import ssl
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx

from rbfdask._base.documents import read_document
from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.locations import ZARR_ROOTS
from rbfdask._service import transfers
from rbfdask._service.settings import DEFAULT_PORT, STATE_FOLDER
from rbfdask._service.transfers import Watcher

PathLike = str | os.PathLike[str]
JobLike = Mapping[str, Any] | PathLike

FINISHED = ("succeeded", "failed", "cancelled")
# ``wait`` outlasts a restart of the service that takes no longer than this.
_OUTAGE_SECONDS = 120
# Whoever sends or cancels a job is not waiting yet, and should hear of an outage soon.
_BRIEF_OUTAGE_SECONDS = 10
# By these a proxy says that the service is away or busy. Those from 520 are Cloudflare's.
_PASSING = (429, 502, 503, 504, *range(520, 525))

Result = TypeVar("Result")


class _UnreachableError(RBFDaskError):
    pass


class _UnknownError(InputError):
    pass


class ServiceClient:
    """Moves files, and submits, watches and schedules jobs. Answers are plain dictionaries.

    A request that the service refuses raises ``InputError``, and any other failure
    ``RBFDaskError``. A job that fails raises nothing: see its ``state`` and ``error``.

    Parameters
    ----------
    url, token : str, optional
        By default from ``root``, or from ``RBFDASK_URL`` and ``RBFDASK_TOKEN``.
    root : path, optional
        The service's own root, in which it leaves its URL and any token that it generated.
    ca_file : path, optional
        The authority to trust for HTTPS, if that is not a public one.

    Examples
    --------
    >>> import rbfdask
    >>> job = {"kind": "fit", "inputs": "small.csv", "output": "example.zarr"}
    >>> with rbfdask.ServiceClient() as service:
    ...     status = service.wait(service.submit(job)["id"])
    >>> status["state"], status["outputs"]
    ('succeeded', ['example.zarr'])
    """

    __module__ = "rbfdask"

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        root: str | os.PathLike[str] | None = None,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self._root, self._has_connected = None if url else root, False
        self.url = url or _setting(root, "url") or f"http://127.0.0.1:{DEFAULT_PORT}"
        token = token or os.environ.get("RBFDASK_TOKEN") or _setting(root, "token")
        if not (token and token.isascii() and token.strip().isprintable()):
            raise InputError(
                "The service's token is needed. Set RBFDASK_TOKEN, or give the service's ``root``."
            )
        try:
            address = httpx.URL(self.url)
            trusted = (
                ssl.create_default_context(cafile=ca_file) if address.scheme == "https" else False
            )
        except (httpx.InvalidURL, OSError) as error:
            raise InputError(f"The URL or its authority's file cannot be used: {error}.") from None
        if address.scheme not in ("http", "https"):
            raise InputError(f"{self.url!r} is not a URL such as http://127.0.0.1:{DEFAULT_PORT}.")
        headers = {"Authorization": f"Bearer {token.strip()}"}
        # Only under HTTPS may a proxy carry the token.
        self._http = httpx.Client(
            base_url=address, headers=headers, verify=trusted, trust_env=bool(trusted), timeout=120
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections."""
        self._http.close()

    def submit(
        self, job: JobLike, idempotency_key: str | None = None, *, webhook: str | None = None
    ) -> dict[str, Any]:
        """Queue a job document, or that in a file. The same key again gives the same job.

        The URL ``webhook`` is told of the job's end, if the service's operator allows it.
        """
        headers = {"Idempotency-Key": quote(idempotency_key or uuid.uuid4().hex)}
        request = {"json": _document(job), "params": {"webhook": webhook} if webhook else {}}
        # It may have arrived, but the key makes a repeat safe.
        send = partial(self._call, "POST", "jobs", headers=headers, **request)
        return self._outlasting(send, _BRIEF_OUTAGE_SECONDS)

    def job(self, id: str) -> dict[str, Any]:
        """Fetch a job's status."""
        return self._call("GET", "jobs", id)

    def jobs(self, state: str | None = None) -> Iterator[dict[str, Any]]:
        """List all the jobs or those in one state, the newest first."""
        return self._pages("jobs", {"state": state} if state else {})

    def watch(self, id: str, timeout: float | None = None) -> Iterator[dict[str, Any]]:
        """Yield the job's status until it ends. Raise ``TimeoutError`` after ``timeout``."""
        started, state, pause = time.monotonic(), "out of reach", 0.02

        def check_time() -> None:
            if timeout is not None and time.monotonic() - started > timeout:
                raise TimeoutError(f"The job {id} is still {state} after {timeout:g} seconds.")

        while True:
            yield (status := self._outlasting(partial(self.job, id), _OUTAGE_SECONDS, check_time))
            if (state := status["state"]) in FINISHED:
                return
            check_time()
            time.sleep(pause := min(1.5 * pause, 0.5))

    def wait(self, id: str, timeout: float | None = None) -> dict[str, Any]:
        """Return the job's status once it has succeeded, failed or been cancelled."""
        return next(each for each in self.watch(id, timeout) if each["state"] in FINISHED)

    def cancel(self, id: str) -> dict[str, Any]:
        """Cancel a job, and return its status."""
        send = partial(self._call, "POST", "jobs", id, "cancel")
        return self._outlasting(send, _BRIEF_OUTAGE_SECONDS)

    def query(self, model: str, points: Any, layers: Sequence[str] = ()) -> dict[str, Any]:
        """Evaluate a stored model's ``values`` and ``layers`` at some points."""
        points = points.tolist() if hasattr(points, "tolist") else points
        return self._call(
            "POST", "query", json={"model": model, "points": points, "layers": layers}
        )

    def upload(
        self,
        file: PathLike,
        path: str | None = None,
        *,
        overwrite: bool = False,
        progress: Watcher | None = None,
    ) -> str:
        """Send a file or a folder to ``path`` under the root, by default its name. Return that.

        ``progress(done, total)`` is called with counts of bytes.
        """
        path, parts = path or Path(file).resolve().name, transfers.files_in(Path(file))
        meter = transfers.Meter(sum(parts.values()), progress)
        if overwrite and set(parts) & set(ZARR_ROOTS):
            self._clear_store(path, sum(parts.values()))
        for within, length in parts.items():
            place = _file_route(f"{path}/{within}" if within else path)
            # A refusal would otherwise be heard only once all was sent.
            self._call("PUT", *place, params={"overwrite": overwrite, "probe_bytes": length})
            self._call(
                "PUT",
                *place,
                params={"overwrite": overwrite},
                content=meter.counting(transfers.pieces_of(Path(file, within), length)),
                headers={"Content-Length": str(length)},
            )
        return path

    def download(
        self,
        path: str,
        file: PathLike | None = None,
        *,
        overwrite: bool = False,
        progress: Watcher | None = None,
    ) -> Path:
        """Fetch a file or a zarr store to ``file``, by default its name. Return that.

        It appears whole or not at all. A store is unpacked, unless ``file`` ends in ``.zip``.
        """
        target = transfers.checked_target(Path(file or PurePosixPath(path).name), overwrite)
        return self._outlasting(
            partial(self._fetch, path, target, overwrite, progress), _OUTAGE_SECONDS
        )

    def files(self, folder: str = "") -> Iterator[dict[str, Any]]:
        """List a folder under the root."""
        return self._pages("files", {}, *_file_route(folder)[1:])

    def delete_file(self, path: str, *, recursive: bool = False) -> None:
        """Delete a file or a store. A folder must be empty, unless ``recursive``."""
        self._call("DELETE", *_file_route(path), params={"recursive": recursive})

    def add_schedule(
        self, cron: str, job: JobLike, timezone: str = "UTC", **policies: Any
    ) -> dict[str, Any]:
        """Run a job by a cron line. Also takes ``missed``, ``overlap``, ``paused``, ``webhook``."""
        document = {"cron": cron, "timezone": timezone, "job": _document(job), **policies}
        return self._call("POST", "schedules", json=document)

    def schedule(self, id: str) -> dict[str, Any]:
        """Fetch a schedule."""
        return self._call("GET", "schedules", id)

    def schedules(self) -> Iterator[dict[str, Any]]:
        """List the schedules."""
        return self._pages("schedules", {})

    def pause_schedule(self, id: str) -> dict[str, Any]:
        """Stop a schedule from queueing jobs."""
        return self._call("POST", "schedules", id, "pause")

    def resume_schedule(self, id: str) -> dict[str, Any]:
        """Let a paused schedule queue jobs again."""
        return self._call("POST", "schedules", id, "resume")

    def run_schedule(self, id: str) -> dict[str, Any]:
        """Queue a schedule's job now, and return that job."""
        return self._call("POST", "schedules", id, "run")

    def delete_schedule(self, id: str) -> None:
        """Delete a schedule. Its jobs stay."""
        self._call("DELETE", "schedules", id)

    def _outlasting(
        self,
        request: Callable[[], Result],
        seconds: float,
        check: Callable[[], None] = lambda: None,
    ) -> Result:
        """Repeat a request through an outage. A URL at which nothing ever listened is none."""
        deadline, pause = None, 0.02
        while True:
            try:
                return request()
            except _UnreachableError:
                deadline = deadline or time.monotonic() + seconds
                if not self._has_connected or time.monotonic() > deadline:
                    raise
            check()
            time.sleep(pause := min(1.5 * pause, 1.0))
            if self._root and (url := _setting(self._root, "url")):  # its port may change
                self.url, self._http.base_url = url, httpx.URL(url)

    def _fetch(self, path: str, target: Path, overwrite: bool, progress: Watcher | None) -> Path:
        with self._answer("GET", *_file_route(path)) as response:
            kind = response.headers.get("content-type")
            if kind == "application/json":
                raise InputError(f"{path} is a folder. List it, and download its files.")
            meter = transfers.Meter(int(response.headers.get("content-length", 0)), progress)
            unpacks = kind == "application/zip" and target.suffix.lower() != ".zip"
            transfers.save(meter.counting(response.iter_bytes()), target, unpacks, overwrite)
        return target

    def _clear_store(self, path: str, length: int) -> None:
        """A chunk that the new store lacks must not be left over from the old one."""
        probe = {"overwrite": True, "probe_bytes": length}
        self._call("PUT", *_file_route(f"{path}/{ZARR_ROOTS[0]}"), params=probe)
        place = PurePosixPath(path)
        with suppress(_UnknownError):
            if any(
                (f["name"], f["kind"]) == (place.name, "store")
                for f in self.files(str(place.parent))
            ):
                self.delete_file(path)

    def _pages(self, kind: str, parameters: dict[str, Any], *path: str) -> Iterator[dict[str, Any]]:
        while True:
            page = self._call("GET", kind, *path, params=parameters)
            yield from page[kind]
            if page["next"] is None:
                return
            parameters = parameters | {"cursor": page["next"]}

    def _call(self, method: str, *path: str, **options: Any) -> Any:
        with self._answer(method, *path, **options) as response:
            if "attachment" in response.headers.get("content-disposition", ""):
                raise InputError(f"{'/'.join(path[1:])} is not a folder. Download it.")
            return self._json(response) if response.read() else None

    @contextmanager
    def _answer(self, method: str, *path: str, **options: Any) -> Iterator[httpx.Response]:
        """A successful response, whose body is yet to be read."""
        if not all(isinstance(part, str) and part.strip(".") for part in path):
            raise InputError(f"An id is text such as a job's ['id'], not {path[1]!r}.")
        try:
            request = self._http.build_request(
                method, "/".join(["/v1", *(quote(p, "") for p in path)]), **options
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"This cannot be sent as JSON: {error}.") from None
        try:
            with closing(self._http.send(request, stream=True)) as response:
                self._has_connected = True
                if response.is_success:
                    yield response
                    return
                response.read()
        except httpx.TransportError as error:
            self._has_connected |= not isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
            raise _UnreachableError(
                f"No service answered at {self.url} ({error}). Check the URL, and that it runs."
            ) from None
        if response.status_code in _PASSING:
            self._raise_if_away(response)
        if response.status_code == 404:
            raise _UnknownError(self._json(response, "detail"))
        is_refusal = response.is_client_error and response.status_code != 429
        raise (InputError if is_refusal else RBFDaskError)(self._json(response, "detail"))

    def _raise_if_away(self, response: httpx.Response) -> None:
        try:
            detail = self._json(response, "detail")
        except RBFDaskError:
            raise _UnreachableError(
                f"A proxy at {self.url} answered {response.status_code} in the service's place. "
                "Check that the service runs, and that the proxy reaches it."
            ) from None
        if response.status_code != 429:  # a full queue is the service's own answer
            raise _UnreachableError(detail)

    def _json(self, response: httpx.Response, key: str | None = None) -> Any:
        try:
            return response.json()[key] if key else response.json()
        except (ValueError, KeyError, TypeError):
            raise RBFDaskError(
                f"{self.url} answered with the status {response.status_code}, and not as rbfdask "
                "does. Check the URL, and the service's log."
            ) from None


def _file_route(path: str) -> list[str]:
    parts = PurePosixPath(path).parts
    if ".." in parts or path.startswith("/"):
        raise InputError(f"{path} must be a plain path from the service's root, with no '..'.")
    return ["files", *parts]


def _setting(root: str | os.PathLike[str] | None, name: str) -> str | None:
    if root is None:
        return os.environ.get(f"RBFDASK_{name.upper()}")
    try:
        return Path(root, STATE_FOLDER, name).read_text().strip()
    except OSError as error:
        if given := os.environ.get(f"RBFDASK_{name.upper()}"):
            return given
        raise InputError(
            f"The service's {name} cannot be read in {root} ({error.strerror}). Check that it is "
            f"the service's root and that the service runs as you, or set RBFDASK_{name.upper()}."
        ) from None


def _document(job: JobLike) -> Any:
    return dict(job) if isinstance(job, Mapping) else read_document(job)
