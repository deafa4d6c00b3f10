"""A web server, and a bucket that may only be read, with the habits that real ones have."""

import gzip
import hashlib
import re
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

_DENIAL = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"


@contextmanager
def serving(handler, **attributes):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        vars(server).update(attributes, url=f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def site_of(folder, *habits):
    """Serve a folder. ``sent`` counts each path's bytes, and ``statuses`` overrides its answer."""
    return serving(_Site, folder=folder, habits=set(habits), sent=Counter(), statuses={})


class _Site(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        name, habits = unquote(urlsplit(self.path).path)[1:], self.server.habits
        file = self.server.folder / name
        absent = None if file.is_file() else 403 if "denies" in habits else 404
        if status := self.server.statuses.get(name, absent):
            return self.answer(status, {}, _DENIAL)
        status, body, headers = 200, file.read_bytes(), {}
        if "etag" in habits:
            headers["ETag"] = f'"{hashlib.md5(body).hexdigest()}"'
        if "dated" in habits:
            headers["Last-Modified"] = formatdate(1e9, usegmt=True)
        if "fresh" in habits:  # as within the second of a change, with an ETag made of that time
            headers |= {"Last-Modified": self.date_time_string(), "ETag": '"3b9aca00"'}
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if asked and "ranges" in habits:
            first, last = int(asked[1]), min(int(asked[2] or len(body)), len(body) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            status, body = 206, body[first : last + 1]
        if self.command == "GET":
            self.server.sent[name] += len(body)
        if "gzip" in habits:
            half = len(body) // 2
            body = gzip.compress(body[:half]) + gzip.compress(body[half:])
            headers["Content-Encoding"] = "gzip"
        return self.answer(status, headers, body)

    def do_HEAD(self):
        return self.answer(405, {}, b"") if "headless" in self.server.habits else self.do_GET()

    def do_PUT(self):
        self.server.sent["written"] += 1
        self.answer(403, {}, _DENIAL)

    def answer(self, status, headers, body):
        habits = self.server.habits
        if "chunked" in habits:
            headers["Transfer-Encoding"] = "chunked"
            body = (b"%x\r\n%s\r\n" % (len(body), body) if body else b"") + b"0\r\n\r\n"
        elif "unmeasured" not in habits:
            headers["Content-Length"] = len(body)
        self.send_response(status)
        for key, value in (headers | {"Connection": "close"}).items():
            self.send_header(key, value)
        self.end_headers()
        if self.command != "HEAD":
            with suppress(ConnectionError):
                self.wfile.write(body[:-20] if "cut" in habits else body)

    def date_time_string(self, timestamp=None):
        return super().date_time_string(1e9 if "fresh" in self.server.habits else time.time())

    def log_message(self, *_):
        pass
