"""Requests to web servers, which may state no length, serve no ranges and answer no HEAD."""

import atexit
import gzip
import re
import ssl
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from email.utils import parsedate_to_datetime
from functools import cache, partial

import httpx

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.locations import without_queries
from rbfdask._base.stopping import check_stop

_PIECE_BYTES = 1 << 20
# A server may work for minutes on a query before it sends the first byte.
_TIMEOUT = httpx.Timeout(300, connect=30)
# Last-Modified counts whole seconds, and some file systems count them in twos.
_SETTLING_SECONDS = 2
# These statuses say to try later, and not that the file is absent.
_BUSY = (408, 425, 429)


@cache
def _client() -> httpx.Client:
    # Ranges count the file's own bytes, and a cache on the way must ask the server again.
    headers = {"Accept-Encoding": "identity", "Cache-Control": "no-cache"}
    client = httpx.Client(
        headers=headers,
        timeout=_TIMEOUT,
        follow_redirects=True,
        trust_env=False,
        verify=ssl.create_default_context(),
    )
    atexit.register(client.close)
    return client


@contextmanager
def requested(address: str, span: range | None = None) -> Iterator[httpx.Response | None]:
    """Yield the answer to a GET with its body unread, or None if the server offers no such file."""
    headers = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
    name = address.partition("?")[0]
    try:
        with _client().stream("GET", address, headers=headers) as response:
            if response.is_client_error and response.status_code not in _BUSY:
                yield None
            elif response.is_success:
                yield response
            else:
                raise httpx.HTTPError(f"it answered {response.status_code}")
    except (httpx.InvalidURL, httpx.UnsupportedProtocol, UnicodeError) as error:
        raise InputError(f"{name} is not a usable URL ({without_queries(error)}).") from None
    except (httpx.HTTPError, ssl.SSLError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise RBFDaskError(
            f"The server did not send the whole of {name} ({without_queries(error)}). "
            "Check the URL and the server, then run this again."
        ) from None
    except OSError as error:
        raise RBFDaskError(
            f"{name} cannot be downloaded to {tempfile.gettempdir()}: {error.strerror}. "
            "Make room there, or set TMPDIR to another folder."
        ) from None


def stated_size(response: httpx.Response) -> int | None:
    """Return the whole file's size, if the answer states it in the file's own bytes."""
    if response.headers.get("content-encoding", "").lower() not in ("", "identity"):
        return None
    header = "content-range" if response.status_code == 206 else "content-length"
    found = re.search(r"(?:^|/)([0-9]{1,18})$", response.headers.get(header, ""))
    return int(found[1]) if found else None


def validator_of(response: httpx.Response) -> str:
    return response.headers.get("etag") or response.headers.get("last-modified", "")


def is_range_of(response: httpx.Response, size: int, validator: str) -> bool:
    """Say whether the answer is a range of that very version of the file."""
    stated = stated_size(response), validator_of(response)
    return response.status_code == 206 and stated == (size, validator)


def reveals_changes(response: httpx.Response) -> bool:
    """Say whether any later change of the file must change its validator.

    Another change within the same second would not, and some ETags are made of that time too.
    """
    if "last-modified" not in response.headers:
        return validator_of(response).startswith('"')
    try:
        now, then = (parsedate_to_datetime(response.headers[h]) for h in ("date", "last-modified"))
        return (now - then).total_seconds() > _SETTLING_SECONDS
    except (KeyError, TypeError, ValueError):
        return False


def body_of(response: httpx.Response, most_bytes: float) -> Iterator[bytes]:
    """Yield the file's own bytes, in pieces."""

    def check(size: int) -> None:
        check_stop()
        if size > most_bytes:
            raise InputError(
                f"{without_queries(response.url)} has over {most_bytes:,.0f} bytes, which is this "
                "service's limit. Use less, or ask its operator to raise the limit."
            )

    def checked(pieces: Iterable[bytes]) -> Iterator[bytes]:
        size = 0
        for piece in pieces:
            check(size := size + len(piece))
            yield piece

    check(stated_size(response) or 0)
    if response.headers.get("content-encoding", "").lower() not in ("gzip", "x-gzip"):
        yield from checked(response.iter_bytes())
        return
    # httpx would take a gzip stream that is cut short for a whole one.
    with tempfile.TemporaryFile() as packed:
        packed.writelines(checked(response.iter_raw()))
        packed.seek(0)
        with gzip.open(packed, "rb") as file:
            yield from checked(iter(partial(file.read, _PIECE_BYTES), b""))
