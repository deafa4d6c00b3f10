"""The durable queue. Every change of a job's state is one transaction."""

import itertools
import json
import os
import sqlite3
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._jobs.description import AnyJob, as_document, outputs_of, parse_job, sources_of
from rbfdask._service.access.tokens import OPERATOR, Caller
from rbfdask._service.http.views import Account, JobPage, JobStatus, State
from rbfdask._service.queue.database import Database
from rbfdask._service.refusals import ConflictError, FullError, UnknownError
from rbfdask._service.settings import output_keys

UNFINISHED = "('queued', 'running')"
# A job that has been running at so many deaths of the service is taken to be their cause.
_MOST_CRASHES = 10
_DAY = 86_400


class Claim(NamedTuple):
    id: str
    job: AnyJob
    # With the files that its wildcards matched at first, which a resumed run must read again.
    expanded: list[str] | None
    schedule: str | None
    # If so, all that is left to do is to drop its checkpoints.
    is_cancelled: bool
    attempt: int
    failures: int
    account: Account
    sender: Caller


class _Paths(NamedTuple):
    sources: set[str]
    outputs: set[str]


class Queue:
    def __init__(
        self, database: Database, most_queued: int, clock: Callable[[], float] = time.time
    ) -> None:
        self._database, self._most_queued, self._clock = database, most_queued, clock
        self.changed = threading.Event()
        # Those of running jobs, which change too often to be stored each time.
        self.live_accounts: dict[str, Account] = {}
        # Those of unfinished jobs, which every claim goes through.
        self._paths: dict[str, _Paths] = {}
        # For each sender, the number of the claim that last served them.
        self._served: dict[str, int] = {}
        self._claims = itertools.count(1)

    def add(
        self,
        job: AnyJob,
        key: str | None = None,
        schedule: str | None = None,
        sender: Caller = OPERATOR,
        webhook: str | None = None,
    ) -> JobStatus:
        """Queue a job. With a key that was used before, return the job that it was used for."""
        document, name = json.dumps(as_document(job)), uuid.uuid4().hex[:16]
        if key and sender != OPERATOR:  # each has keys of their own; no header has a line break
            key = f"{sender.name}\n{key}"
        with self._database.writing() as sql:
            known = sql.execute("SELECT * FROM jobs WHERE idempotency_key = ?", [key]).fetchone()
            if known and parse_job(json.loads(known["document"])) != job:
                raise ConflictError("This Idempotency-Key was used for another job. Use a new one.")
            if known:
                return self._status_of(known)
            waiting = "SELECT count(*) FROM jobs WHERE state = 'queued' AND sender = ?"
            [queued] = sql.execute(waiting, [sender.name]).fetchone()
            if queued >= self._most_queued:
                raise FullError(f"The queue is full, with {queued:,} of your jobs. Try later.")
            sql.execute(
                "INSERT INTO jobs (id, idempotency_key, schedule, document, state, "
                "created_at, sender, sender_role, webhook, webhook_due) "
                "VALUES (?, ?, ?, ?, 'queued', ?, ?, ?, ?, ?)",
                [name, key, schedule, document, self._clock(), *sender, webhook, webhook and 0],
            )
            # RETURNING would need SQLite 3.35.
            [row] = sql.execute("SELECT * FROM jobs WHERE id = ?", [name])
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
        """A job that has not begun is cancelled at once. Another is marked, for the runner."""
        with self._database.writing() as sql:
            state = self.status(name).state
            if state in ("succeeded", "failed"):
                raise ConflictError(f"The job has already {state}, so it cannot be cancelled.")
            sql.execute("UPDATE jobs SET cancel_requested = 1 WHERE id = ?", [name])
            sql.execute(
                "UPDATE jobs SET state = 'cancelled', finished_at = ? "
                "WHERE id = ? AND state = 'queued' AND attempts = 0",
                [self._clock(), name],
            )
        self.changed.set()

    def claim(self, address: Callable[[str], str], can_start: bool = True) -> Claim | None:
        """A cancelled job, or else the oldest that can start of the sender whose turn it is.

        A job waits for any earlier one with which it shares an output. ``address`` gives one
        spelling for each path.
        """
        which = f"state IN {UNFINISHED}" if can_start else "state = 'queued' AND cancel_requested"
        written, read, running = set[str](), set[str](), Counter[str]()
        first: dict[str, str] = {}
        with self._database.writing() as sql:
            rows = sql.execute(
                f"SELECT id, state, sender, not_before, cancel_requested FROM jobs WHERE {which} "
                "ORDER BY state = 'queued' AND NOT cancel_requested, number"
            ).fetchall()
            senders, now = {row["sender"] for row in rows}, self._clock()
            if can_start:
                self._paths = {id: self._paths[id] for id, *_ in rows if id in self._paths}
            for name, state, sender, not_before, is_cancelled in rows:
                try:
                    sources, outputs = self._paths_of(sql, name, address)
                except InputError as error:  # it must not hold up the others
                    if state == "queued":
                        self.finish(name, "failed", Account(error=str(error)))
                    continue
                if state == "running":
                    running[sender] += 1
                elif is_cancelled:
                    return self._claimed(sql, name)
                elif not_before <= now and not (
                    sources & written or outputs & written or outputs & read
                ):
                    first.setdefault(sender, name)
                    if len(first) == len(senders):
                        break
                written |= outputs
                read |= sources
            if not first:
                return None
            sender = min(first, key=lambda each: (running[each], self._served.get(each, 0)))
            self._served[sender] = next(self._claims)
            return self._claimed(sql, first[sender])

    def unfinished(self) -> Iterator[tuple[str, AnyJob, list[str] | None]]:
        """Each such job's id, its document, and what its wildcards matched."""
        query = f"SELECT id, document, expanded FROM jobs WHERE state IN {UNFINISHED}"
        for name, document, expanded in self._database.read(query):
            with suppress(InputError):
                yield name, parse_job(json.loads(document)), json.loads(expanded or "null")

    def prune(self, days: float) -> int:
        """Forget the jobs that ended so long ago, but for those that a schedule still needs."""
        with self._database.writing() as sql:
            return sql.execute(
                f"DELETE FROM jobs WHERE state NOT IN {UNFINISHED} AND finished_at < ? "
                "AND webhook_due IS NULL AND number NOT IN (SELECT max(number) FROM jobs "
                "WHERE schedule IN (SELECT id FROM schedules) GROUP BY schedule, state)",
                [self._clock() - days * _DAY],
            ).rowcount

    def has_written(self, schedule: str, signature: str) -> bool:
        query = "SELECT 1 FROM jobs WHERE schedule = ? AND instr(signatures, ?) LIMIT 1"
        return bool(self._database.read(query, [schedule, json.dumps(signature)]))

    def signatures(self, name: str) -> list[str]:
        """Those of the outputs as the job left them. A job that a release ran may have none."""
        rows = self._database.read("SELECT signatures FROM jobs WHERE id = ?", [name])
        return json.loads(rows[0][0] or "[]") if rows else []

    def as_run(self, name: str) -> AnyJob:
        """The job, with the files that its wildcards matched."""
        document = self.status(name).job
        for [expanded] in self._database.read("SELECT expanded FROM jobs WHERE id = ?", [name]):
            document |= {"inputs": json.loads(expanded)} if expanded else {}
        return parse_job(document)

    def keep_expanded(self, name: str, inputs: list[str]) -> None:
        self._update(name, expanded=json.dumps(inputs))

    def keep_signatures(self, name: str, signatures: list[str]) -> None:
        self._update(name, signatures=json.dumps(signatures))

    def keep_account(self, name: str, account: Account) -> None:
        self._update(name, account=account.model_dump_json())

    def finish(self, name: str, state: State, account: Account) -> None:
        with self._database.writing() as sql:
            self._update(
                name, state=state, finished_at=self._clock(), account=account.model_dump_json()
            )
            if state != "cancelled":
                sql.execute(
                    "UPDATE schedules SET failures_in_a_row = (failures_in_a_row + 1) * ? "
                    "WHERE id = (SELECT schedule FROM jobs WHERE id = ?)",
                    [state == "failed", name],
                )

    def put_back(self, name: str, account: Account, failures: int, delay: float) -> None:
        waiting = {"failures": failures, "not_before": self._clock() + delay}
        self._update(name, state="queued", account=account.model_dump_json(), **waiting)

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
        return len(rows)

    def _paths_of(
        self, sql: sqlite3.Connection, name: str, address: Callable[[str], str]
    ) -> _Paths:
        if name not in self._paths:
            [document] = sql.execute("SELECT document FROM jobs WHERE id = ?", [name]).fetchone()
            job = parse_job(json.loads(document))
            sources, outputs = ({*map(address, of(job))} for of in (sources_of, outputs_of))
            # A model may be one of a stack's, which a job writes as one store.
            folders = {os.path.dirname(source) for source in sources}
            sources |= {folder for folder in folders if folder.endswith(".zarr")}
            self._paths[name] = _Paths(sources, outputs)
        return self._paths[name]

    def _claimed(self, sql: sqlite3.Connection, name: str) -> Claim:
        [row] = sql.execute("SELECT * FROM jobs WHERE id = ?", [name])
        is_cancelled = bool(row["cancel_requested"])
        attempt = row["attempts"] + (not is_cancelled)
        self._update(
            row["id"],
            state="running",
            attempts=attempt,
            started_at=row["started_at"] or self._clock(),
        )
        return Claim(
            id=row["id"],
            job=parse_job(json.loads(row["document"])),
            expanded=json.loads(row["expanded"] or "null"),
            schedule=row["schedule"],
            is_cancelled=is_cancelled,
            attempt=attempt,
            failures=row["failures"],
            account=Account.model_validate_json(row["account"]),
            sender=Caller(row["sender"], row["sender_role"]),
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
        written = output_keys(document) if row["state"] == "succeeded" else ()
        outputs = [document[key] for key in written]
        return JobStatus(**{**row, **account, **replaced}, job=document, outputs=outputs)
