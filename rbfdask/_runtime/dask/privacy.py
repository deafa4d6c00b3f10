"""What keeps a machine's other users out of a cluster on it: keys, a folder and a secret path.

Loopback is open to every user, and whoever talks to a scheduler, a worker or a nanny can run code.
"""

import datetime
import hmac
import os
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from distributed import Security
from tornado import web

# The keys end with their cluster. A service that runs for years, or a clock that is set, must not
# outdate them before that.
_VALID_FROM = datetime.datetime(2000, 1, 1)
_VALID_UNTIL = datetime.datetime(9999, 1, 1)


def new_keys() -> Security:
    """Make the keys for mutual TLS within one cluster. They reach its processes through pipes.

    Dask's ``Security.temporary`` takes far longer over an RSA key, which then expires in a year.
    """
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "rbfdask")])
    unsigned = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=_VALID_FROM,
        not_valid_after=_VALID_UNTIL,
    )
    pem = serialization.Encoding.PEM
    certificate = unsigned.sign(key, hashes.SHA256()).public_bytes(pem).decode()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    identities = {
        f"tls_{role}_{part}": text
        for role in ("client", "scheduler", "worker")
        for part, text in {"cert": certificate, "key": secret.decode()}.items()
    }
    return Security(require_encryption=True, tls_ca_file=certificate, **identities)


@contextmanager
def private_scratch() -> Iterator[Path]:
    """Provide a folder for Dask's own files that no other user can read or write.

    Workers spill there, and Dask imports modules from there. Its usual folder belongs to whoever
    made it first. Ours keeps its name if it can, so that Dask clears what a killed run has left.
    """
    parent = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    parent.mkdir(parents=True, exist_ok=True)
    if lasting := _lasting_folder(parent):
        yield lasting
        return
    with tempfile.TemporaryDirectory("", "rbfdask-", parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def _lasting_folder(parent: Path) -> Path | None:
    """Return this user's own folder in ``parent``, or None if it cannot be shown to be private."""
    with suppress(OSError):
        if sys.platform == "win32":  # modes tell nothing there, but a user's profile is private
            return parent if parent.resolve().is_relative_to(Path.home().resolve()) else None
        folder = parent / f"rbfdask-workers-{os.geteuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if (status.st_mode & ~stat.S_ISGID, status.st_uid) == (stat.S_IFDIR | 0o700, os.geteuid()):
            return folder
    return None


def new_secret_path() -> str:
    """Make a path for a dashboard. A browser would send a cookie to other users' ports too."""
    return f"/{secrets.token_urlsafe(24)}/"


class SecretPathRouter(web.Application):
    """Passes on the requests that are below a secret path, and refuses all others."""

    def __init__(self, application: web.Application, path: str) -> None:
        super().__init__(log_function=lambda handler: None)
        self._application, self._path = application, path.encode()

    def find_handler(self, request: Any, **options: Any) -> Any:
        if hmac.compare_digest(request.path.encode()[: len(self._path)], self._path):
            return self._application.find_handler(request, **options)
        return self.get_handler_delegate(request, _Refusal)


class _Refusal(web.RequestHandler):
    def prepare(self) -> None:
        self.send_error(403)
