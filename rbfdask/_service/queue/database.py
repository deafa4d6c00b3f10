"""The SQLite database of jobs and schedules. docs/formats.md describes it."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._service.access.privacy import create_private

# Entry i takes the schema from version i to i + 1. Released entries never change.
_MIGRATIONS = [
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        idempotency_key TEXT UNIQUE,
        schedule TEXT,
        document TEXT NOT NULL,
        state TEXT NOT NULL,
        cancel_requested INTEGER NOT NULL DEFAULT 0,
        attempts INTEGER NOT NULL DEFAULT 0,
        failures INTEGER NOT NULL DEFAULT 0,
        crashes INTEGER NOT NULL DEFAULT 0,
        not_before REAL NOT NULL DEFAULT 0,
        created_at REAL NOT NULL,
        started_at REAL,
        finished_at REAL,
        expanded TEXT,
        signatures TEXT,
        account TEXT NOT NULL DEFAULT '{}'
    );
    CREATE INDEX jobs_by_state ON jobs (state, number);
    CREATE INDEX jobs_by_schedule ON jobs (schedule, state);
    CREATE TABLE schedules (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        document TEXT NOT NULL,
        paused INTEGER NOT NULL,
        next_run REAL,
        last_job TEXT,
        last_outcome TEXT,
        created_at REAL NOT NULL
    );
    """,
    """
    ALTER TABLE jobs ADD COLUMN sender TEXT NOT NULL DEFAULT 'operator';
    ALTER TABLE jobs ADD COLUMN sender_role TEXT NOT NULL DEFAULT 'admin';
    ALTER TABLE jobs ADD COLUMN webhook TEXT;
    ALTER TABLE jobs ADD COLUMN webhook_outcome TEXT;
    ALTER TABLE jobs ADD COLUMN webhook_tries INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE jobs ADD COLUMN webhook_due REAL;
    CREATE INDEX jobs_by_webhook ON jobs (webhook_due) WHERE webhook_due IS NOT NULL;
    CREATE INDEX jobs_by_sender ON jobs (state, sender);
    ALTER TABLE schedules ADD COLUMN sender TEXT NOT NULL DEFAULT 'operator';
    ALTER TABLE schedules ADD COLUMN failures_in_a_row INTEGER NOT NULL DEFAULT 0;
    UPDATE schedules SET failures_in_a_row = (
        SELECT count(*) FROM jobs WHERE schedule = schedules.id AND state = 'failed' AND number > (
            SELECT coalesce(max(number), 0) FROM jobs
            WHERE schedule = schedules.id AND state = 'succeeded'
        )
    );
    CREATE TABLE owners (path TEXT PRIMARY KEY, owner TEXT NOT NULL);
    """,
    """
    ALTER TABLE owners ADD COLUMN is_upload INTEGER;
    CREATE TABLE folders (path TEXT NOT NULL, owner TEXT NOT NULL, PRIMARY KEY (path, owner));
    WITH RECURSIVE above (path, rest, owner) AS (
        SELECT '', path, owner FROM owners
        UNION ALL
        SELECT path || substr(rest, 1, instr(rest, '/')), substr(rest, instr(rest, '/') + 1), owner
        FROM above WHERE instr(rest, '/')
    )
    INSERT OR IGNORE INTO folders SELECT rtrim(path, '/'), owner FROM above WHERE path != '';
    """,
]


class Database:
    """Readers never wait for a writer, whose commit may be waiting for a busy disk."""

    def __init__(self, folder: Path) -> None:
        path = folder / "jobs.sqlite"
        self._write_lock, self._read_lock = threading.RLock(), threading.Lock()
        for file in (folder / "lock", path):  # SQLite gives its journals the mode of their file
            with suppress(FileExistsError):
                create_private(file).close()
        self._connections = [_claim(folder)]
        try:
            self._writer = self._connect(path)
            self._writer.execute("PRAGMA journal_mode = WAL")
            self._writer.execute("PRAGMA synchronous = FULL")
            self._migrate(path)
            self._reader = self._connect(path)
        except BaseException as error:
            self.close()
            if isinstance(error, sqlite3.DatabaseError):
                raise RBFDaskError(
                    f"{path} cannot be opened ({error}). Check its disk, or restore it. "
                    "Without it, the service starts with no jobs and no schedules."
                ) from error
            raise

    def read(self, query: str, parameters: Sequence[Any] = ()) -> list[sqlite3.Row]:
        with self._read_lock:
            return self._reader.execute(query, parameters).fetchall()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """A transaction, or part of the one that this thread has open."""
        with self._write_lock:
            if self._writer.in_transaction:
                yield self._writer
                return
            self._writer.execute("BEGIN IMMEDIATE")
            with self._writer:
                yield self._writer

    def close(self) -> None:
        with self._write_lock, self._read_lock:
            while self._connections:
                self._connections.pop().close()

    def _connect(self, path: Path) -> sqlite3.Connection:
        connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        connection.row_factory = sqlite3.Row
        self._connections.append(connection)
        return connection

    def _migrate(self, path: Path) -> None:
        [version] = self._writer.execute("PRAGMA user_version").fetchone()
        if version > len(_MIGRATIONS):
            raise InputError(
                f"{path} has schema version {version}, newer than the {len(_MIGRATIONS)} that this "
                "release reads. Upgrade rbfdask."
            )
        for number, script in enumerate(_MIGRATIONS[version:], start=version + 1):
            self._writer.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")


def _claim(folder: Path) -> sqlite3.Connection:
    """A lock that ends with its process, on any system."""
    lock = sqlite3.connect(
        folder / "lock", isolation_level=None, timeout=2, check_same_thread=False
    )
    try:
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError:
        lock.close()
        raise InputError(
            f"Another service is using {folder.parent}. Stop it, or choose another root."
        ) from None
    return lock
