"""Links that need no token, by which a browser saves a download straight to its disk."""

import secrets
import threading
import time

from rbfdask._service.refusals import ConflictError

_SECONDS, _MOST = 60, 1000


class Links:
    def __init__(self) -> None:
        self._paths: dict[str, tuple[str, float]] = {}
        self._lock = threading.Lock()

    def add(self, path: str) -> str:
        with self._lock:
            self._paths[secret := secrets.token_urlsafe(32)] = path, time.monotonic() + _SECONDS
            if len(self._paths) > _MOST:
                del self._paths[next(iter(self._paths))]
        return secret

    def path_of(self, secret: str) -> str:
        path, end = self._paths.get(secret, ("", float("-inf")))
        if time.monotonic() > end:
            raise ConflictError("This link has expired. Start the download again from the page.")
        return path
