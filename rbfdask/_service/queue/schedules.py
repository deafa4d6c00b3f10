"""Schedules. A run is queued and the next time is set in one transaction, so it fires once."""

import json
import logging
import sqlite3
import time
import uuid
from collections.abc import Callable

from rbfdask._base.errors import InputError
from rbfdask._jobs.description import AnyJob, as_document
from rbfdask._service.access.tokens import OPERATOR, Caller, Tokens
from rbfdask._service.http.views import JobStatus, Schedule, SchedulePage, ScheduleStatus
from rbfdask._service.queue.calendar import Calendar
from rbfdask._service.queue.database import Database
from rbfdask._service.queue.jobs import UNFINISHED, Queue
from rbfdask._service.refusals import ConflictError, ForbiddenError, FullError, UnknownError

# A run that is later than this was missed.
_GRACE_SECONDS = 60
_WITH_STATES = "SELECT *, (SELECT state FROM jobs WHERE id = last_job) AS last_state FROM schedules"

log = logging.getLogger("rbfdask.schedules")


class Schedules:
    def __init__(
        self,
        database: Database,
        queue: Queue,
        admit: Callable[[AnyJob, Caller, str | None], None],
        tokens: Tokens,
        most: int,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._database, self._queue, self._admit = database, queue, admit
        self._tokens, self._most, self._clock = tokens, most, clock

    def add(self, schedule: Schedule, sender: Caller = OPERATOR) -> ScheduleStatus:
        calendar, now, name = (
            Calendar(schedule.cron, schedule.timezone),
            self._clock(),
            uuid.uuid4().hex[:16],
        )
        if (first := calendar.after(now)) is None:
            raise InputError(f"{schedule.cron!r} never comes due. Check its day and its month.")
        self._admit(calendar.dated(schedule.job, first), sender, schedule.webhook)
        document = schedule.model_dump(exclude={"job", "paused"}) | {
            "job": as_document(schedule.job)
        }
        with self._database.writing() as sql:
            if sql.execute("SELECT count(*) FROM schedules").fetchone()[0] >= self._most:
                raise FullError(f"There are {self._most:,} schedules, the limit. Delete some.")
            sql.execute(
                "INSERT INTO schedules (id, document, paused, next_run, created_at, sender) "
                "VALUES (?, ?, ?, ?, ?, ?)",
                [
                    name,
                    json.dumps(document),
                    schedule.paused,
                    None if schedule.paused else first,
                    now,
                    sender.name,
                ],
            )
        return self.status(name)

    def status(self, name: str) -> ScheduleStatus:
        return _status_of(self._row(name))

    def page(self, limit: int, cursor: int | None) -> SchedulePage:
        rows = self._database.read(
            f"{_WITH_STATES} WHERE number < ? ORDER BY number DESC LIMIT ?",
            [2**62 if cursor is None else cursor, limit + 1],
        )
        following = rows[limit - 1]["number"] if len(rows) > limit else None
        return SchedulePage(schedules=list(map(_status_of, rows[:limit])), next=following)

    def remove(self, name: str) -> None:
        """Delete a schedule, and leave its jobs as they are."""
        with self._database.writing() as sql:
            sql.execute("DELETE FROM schedules WHERE id = ?", [self._row(name)["id"]])

    def set_paused(self, name: str, is_paused: bool) -> ScheduleStatus:
        """Times that pass in a pause are not made up for."""
        with self._database.writing() as sql:
            _, calendar = _parsed(self._row(name))
            sql.execute(
                "UPDATE schedules SET paused = ?1, next_run = ?2 WHERE id = ?3 AND paused != ?1",
                [is_paused, None if is_paused else calendar.after(self._clock()), name],
            )
        return self.status(name)

    def run_now(self, name: str) -> JobStatus:
        """The schedule may be paused, and keeps its next time."""
        with self._database.writing() as sql:
            return self._fire(sql, self._row(name), self._clock())

    def tick(self) -> None:
        """Queue what has come due."""
        now = self._clock()
        for (name,) in self._database.read("SELECT id FROM schedules WHERE next_run <= ?", [now]):
            with self._database.writing() as sql:
                query = "SELECT * FROM schedules WHERE id = ? AND next_run <= ?"
                if row := sql.execute(query, [name, now]).fetchone():
                    self._come_due(sql, row, now)

    def _come_due(self, sql: sqlite3.Connection, row: sqlite3.Row, now: float) -> None:
        following = None
        try:
            schedule, calendar = _parsed(row)
            following, due = calendar.after(now), calendar.latest(row["next_run"], now)
            if schedule.missed == "skip" and now - due > _GRACE_SECONDS:
                raise ConflictError("Its time passed while the service was down.")
            self._fire(sql, row, due)
        except InputError as error:
            log.warning("run skipped", extra={"schedule": row["id"], "reason": str(error)})
            outcome = f"skipped: {error}"
            # A run that the schedule's own policies skip is no failure. A refused one is.
            sql.execute(
                "UPDATE schedules SET last_outcome = ?, failures_in_a_row = failures_in_a_row + ? "
                "WHERE id = ?",
                [outcome, not isinstance(error, ConflictError), row["id"]],
            )
        sql.execute("UPDATE schedules SET next_run = ? WHERE id = ?", [following, row["id"]])

    def _fire(self, sql: sqlite3.Connection, row: sqlite3.Row, moment: float) -> JobStatus:
        (schedule, calendar), name = _parsed(row), row["id"]
        unfinished = f"SELECT 1 FROM jobs WHERE schedule = ? AND state IN {UNFINISHED}"
        if schedule.overlap == "skip" and sql.execute(unfinished, [name]).fetchone():
            raise ConflictError("Its last job is unfinished. Wait for that, or cancel it.")
        job = calendar.dated(schedule.job, moment)
        sender = OPERATOR if row["sender"] == OPERATOR.name else self._tokens.named(row["sender"])
        if sender is None or sender.role == "read":
            raise ForbiddenError(
                f"{row['sender']} may no longer submit jobs. Add the schedule with another token."
            )
        self._admit(job, sender, schedule.webhook)
        queued = self._queue.add(job, schedule=name, sender=sender, webhook=schedule.webhook)
        sql.execute(
            "UPDATE schedules SET last_job = ?, last_outcome = 'queued' WHERE id = ?",
            [queued.id, name],
        )
        log.info("run queued", extra={"schedule": name, "job": queued.id})
        return queued

    def _row(self, name: str) -> sqlite3.Row:
        rows = self._database.read(f"{_WITH_STATES} WHERE id = ?", [name])
        if not rows:
            raise UnknownError("There is no schedule with this id.")
        return rows[0]


def _parsed(row: sqlite3.Row) -> tuple[Schedule, Calendar]:
    schedule = Schedule.model_validate_json(row["document"])
    return schedule, Calendar(schedule.cron, schedule.timezone)


def _status_of(row: sqlite3.Row) -> ScheduleStatus:
    return ScheduleStatus(**{**row, **json.loads(row["document"])})
