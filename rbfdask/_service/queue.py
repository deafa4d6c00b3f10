"""The durable queue. Every change of a job's state is one transaction."""

import json
import os
import sqlite3
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

from rbfdask._jobs.description import AnyJob, as_document, parse_job, sources_of
from rbfdask._service.database import Database
from rbfdask._service.refusals import ConflictError, FullError, UnknownError
from rbfdask._service.views import Account, JobPage, JobStatus, State

UNFINISHED = "('queued', 'running')"
# A job that has been running at so many deaths of the service is taken to be their cause.
_MOST_CRASHES = 10
# How far down the queue a job that can start is looked for.
_LOOKED_AT = 200


class Claim(NamedTuple):
    id: str
    job: AnyJob
    # With the files that its wildcards matched at first, which a resumed run must read again.
    expanded: AnyJob | None
    attempt: int
    failures: int
    account: Account


class Queue:
    def __init__(
        self, database: Database, most_queued: int, clock: Callable[[], float] = time.time
    ) -> None:
        self._database, self._most_queued, self._clock = database, most_queued, clock
        self.changed = threading.Event()
        # Those of running jobs, which change too often to be stored each time.
        self.live_accounts: dict[str, Account] = {}

    def add(self, job: AnyJob, key: str | None = None, schedule: str | None = None) -> JobStatus:
        """With a key that was used before, the job that it was used for."""
        document, name = json.dumps(as_document(job)), uuid.uuid4().hex[:16]
        with self._database.writing() as sql:
            known = sql.execute("SELECT * FROM jobs WHERE idempotency_key = ?", [key]).fetchone()
            if known and parse_job(json.loads(known["document"])) != job:
                raise ConflictError("This Idempotency-Key was used for another job. Use a new one.")
            if known:
                return self._status_of(known)
            [queued] = sql.execute("SELECT count(*) FROM jobs WHERE state = 'queued'").fetchone()
            if queued >= self._most_queued:
                raise FullError(f"The queue is full, with {queued:,} jobs. Try again later.")
            [row] = sql.execute(
                "INSERT INTO jobs (id, idempotency_key, schedule, document, output, state, "
                "created_at) VALUES (?, ?, ?, ?, ?, 'queued', ?) RETURNING *",
                [name, key, schedule, document, os.path.normpath(job.output), self._clock()],
            )
        self.changed.set()
        return self._status_of(row)

    def status(self, name: str) -> JobStatus:
        rows = self._database.read("SELECT * FROM jobs WHERE id = ?", [name])
        if not rows:
            raise UnknownError("There is no job with this id.")
        return self._status_of(rows[0])

    def page(
        self, limit: int, cursor: int | None, state: State | None, schedule: str | None
    ) -> JobPage:
        rows = self._database.read(
            "SELECT * FROM jobs WHERE number < ? AND state = coalesce(?, state) "
            "AND schedule IS coalesce(?, schedule) ORDER BY number DESC LIMIT ?",
            [2**62 if cursor is None else cursor, state, schedule, limit + 1],
        )
        jobs = [self._status_of(row, residual_history=[], notices=[]) for row in rows[:limit]]
        return JobPage(jobs=jobs, next=rows[limit - 1]["number"] if len(rows) > limit else None)

    def counts(self) -> dict[str, int]:
        return dict(map(tuple, self._database.read("SELECT state, count(*) FROM jobs GROUP BY 1")))

    def cancel(self, name: str) -> None:
        """A queued job is cancelled at once. A running one is marked, for its runner to stop."""
        with self._database.writing() as sql:
            state = self.status(name).state
            if state in ("succeeded", "failed"):
                raise ConflictError(f"The job has already {state}, so it cannot be cancelled.")
            sql.execute("UPDATE jobs SET cancel_requested = 1 WHERE id = ?", [name])
            self._settle_cancelled(sql)
        self.changed.set()

    def claim(self) -> Claim | None:
        """The oldest job that is due, and shares no output with an earlier unfinished one."""
        with self._database.writing() as sql:
            written: set[str] = set()
            read: set[str] = set()
            query = f"SELECT * FROM jobs WHERE state IN {UNFINISHED} ORDER BY number LIMIT ?"
            for row in sql.execute(query, [_LOOKED_AT]).fetchall():
                job = parse_job(json.loads(row["document"]))
                sources = set(map(os.path.normpath, sources_of(job)))
                is_free = not (sources & written or row["output"] in written | read)
                if is_free and row["state"] == "queued" and row["not_before"] <= self._clock():
                    sql.execute(
                        "UPDATE jobs SET state = 'running', attempts = attempts + 1, "
                        "started_at = coalesce(started_at, ?) WHERE id = ?",
                        [self._clock(), row["id"]],
                    )
                    expanded = row["expanded"] and parse_job(json.loads(row["expanded"]))
                    account = Account.model_validate_json(row["account"])
                    return Claim(
                        row["id"], job, expanded, row["attempts"] + 1, row["failures"], account
                    )
                written.add(row["output"])
                read |= sources
        return None

    def keep_expanded(self, name: str, job: AnyJob) -> None:
        self._update(name, expanded=json.dumps(as_document(job)))

    def keep_account(self, name: str, account: Account) -> None:
        self._update(name, account=account.model_dump_json())

    def finish(self, name: str, state: State, account: Account) -> None:
        self._update(
            name, state=state, finished_at=self._clock(), account=account.model_dump_json()
        )

    def put_back(self, name: str, account: Account, failures: int, delay: float) -> None:
        with self._database.writing() as sql:
            self.keep_account(name, account)
            self._update(name, state="queued", failures=failures, not_before=self._clock() + delay)
            self._settle_cancelled(sql)

    def recover(self) -> int:
        """Queue again the jobs that were running when the service died. Returns how many."""
        with self._database.writing() as sql:
            rows = sql.execute("SELECT * FROM jobs WHERE state = 'running'").fetchall()
            for row in rows:
                self._update(row["id"], state="queued", crashes=row["crashes"] + 1)
                if row["crashes"] + 1 >= _MOST_CRASHES:
                    error = (
                        f"The service died {_MOST_CRASHES} times while this job ran. "
                        "Look in its log, and check its memory."
                    )
                    self.finish(row["id"], "failed", Account(error=error))
            self._settle_cancelled(sql)
        return len(rows)

    def _settle_cancelled(self, sql: sqlite3.Connection) -> None:
        sql.execute(
            "UPDATE jobs SET state = 'cancelled', finished_at = ? "
            "WHERE state = 'queued' AND cancel_requested",
            [self._clock()],
        )

    def _update(self, name: str, **columns: Any) -> None:
        assignments = ", ".join(f"{column} = ?" for column in columns)
        with self._database.writing() as sql:
            sql.execute(f"UPDATE jobs SET {assignments} WHERE id = ?", [*columns.values(), name])

    def _status_of(self, row: sqlite3.Row, **replaced: Any) -> JobStatus:
        live = self.live_accounts.get(row["id"]) if row["state"] == "running" else None
        account, document = (
            dict(live) if live else json.loads(row["account"]),
            json.loads(row["document"]),
        )
        outputs = [document["output"]] if row["state"] == "succeeded" else []
        return JobStatus(**{**row, **account, **replaced}, job=document, outputs=outputs)
