"""Named tokens and their roles. Only digests are stored. This module imports nothing heavy."""

import hashlib
import os
import re
import secrets
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._service.refusals import ForbiddenError
from rbfdask._service.settings import STATE_FOLDER

ROLES = ("read", "submit", "admin")
# By this a token that strays into a message is known, and hidden.
TOKEN_PATTERN = re.compile(r"rbfdask_[\w-]{43}")

_VERSION = 1
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS tokens (
        name TEXT PRIMARY KEY COLLATE NOCASE,
        role TEXT NOT NULL,
        digest TEXT NOT NULL UNIQUE,
        created_at REAL NOT NULL
    );
    PRAGMA user_version = {_VERSION};
    COMMIT;
"""


class Caller(NamedTuple):
    name: str
    role: str

    @property
    def is_admin(self) -> bool:
        return self.role == "admin"

    def check_owns(self, owner: str | None, what: str) -> None:
        if not (self.is_admin or owner == self.name):
            whose = f"is {owner}'s" if owner else "is not yours"
            raise ForbiddenError(f"{what} {whose}. Only its owner or an admin may change it.")


# Whoever has the service's own token.
OPERATOR = Caller("operator", "admin")


class Tokens:
    """The file is opened for each use, so a running service sees every change at once."""

    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise InputError(f"The root {root} is not a folder. Make it, or choose another.")
        self._path = root / STATE_FOLDER / "tokens.sqlite"

    def add(self, name: str, role: str) -> str:
        if not re.fullmatch(r"\w[\w.@-]{0,63}", name) or name.casefold() == OPERATOR.name:
            raise InputError(
                f"A token's name has up to 64 letters, digits and any of _.@-, and is not "
                f"{OPERATOR.name!r}. Choose another than {name!r}."
            )
        token = f"rbfdask_{secrets.token_urlsafe(32)}"
        self._path.parent.mkdir(0o700, exist_ok=True)
        os.close(os.open(self._path, os.O_CREAT | os.O_RDONLY, 0o600))
        with self._opened() as sql:
            row = name, role, _digest(token), time.time()
            if not sql.execute("INSERT OR IGNORE INTO tokens VALUES (?, ?, ?, ?)", row).rowcount:
                raise InputError(f"{name} has a token. Revoke it first, or choose another name.")
        return token

    def revoke(self, name: str) -> None:
        if not self.named(name):
            raise InputError(f"There is no token named {name!r}. See: rbfdask tokens list")
        self._rows("DELETE FROM tokens WHERE name = ?", name)

    def listed(self) -> list[dict[str, Any]]:
        return list(map(dict, self._rows("SELECT name, role, created_at FROM tokens ORDER BY 1")))

    def holder_of(self, token: str) -> Caller | None:
        rows = self._rows("SELECT name, role FROM tokens WHERE digest = ?", _digest(token))
        return Caller(*rows[0]) if rows else None

    def named(self, name: str) -> Caller | None:
        rows = self._rows("SELECT name, role FROM tokens WHERE name = ?", name)
        return Caller(*rows[0]) if rows else None

    def _rows(self, query: str, *parameters: str) -> list[sqlite3.Row]:
        if not self._path.exists():
            return []
        with self._opened() as sql:
            return sql.execute(query, parameters).fetchall()

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path, isolation_level=None)) as sql:
                sql.row_factory = sqlite3.Row
                [version] = sql.execute("PRAGMA user_version").fetchone()
                if version > _VERSION:
                    raise RBFDaskError("The tokens are of a later release. Upgrade rbfdask.")
                if not version:
                    sql.executescript(_SCHEMA)
                yield sql
        except sqlite3.DatabaseError as error:
            raise RBFDaskError(
                f"{STATE_FOLDER}/{self._path.name} cannot be used ({error}). Check its owner and "
                "its disk, or remove it and add the tokens again."
            ) from error


def _digest(token: str) -> str:
    # A token is 256 random bits, which need no slow hash.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
