"""The queue and the schedules, on a clock that the tests set."""

import shutil
import socket
import sqlite3
from contextlib import closing
from datetime import datetime
from os.path import normpath
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from places import STORED
from served import grid_job

from rbfdask import InputError, RBFDaskError
from rbfdask._jobs.description import parse_job
from rbfdask._service.access.tokens import Caller, Tokens
from rbfdask._service.http.views import Account, Schedule
from rbfdask._service.queue import webhooks
from rbfdask._service.queue.database import Database
from rbfdask._service.queue.jobs import Queue
from rbfdask._service.queue.schedules import Schedules


class Office:
    def __init__(self, folder):
        self.database, self.now = Database(folder), 0.0
        self.queue = Queue(self.database, 100, lambda: self.now)
        self.tokens = Tokens(folder)
        self.schedules = Schedules(
            self.database, self.queue, lambda *_: None, self.tokens, 3, lambda: self.now
        )

    def add(self, at, cron, timezone="UTC", output="{date} {time:%H.%M}.zarr", **policies):
        self.now = moment(at)
        schedule = Schedule(cron=cron, timezone=timezone, job=grid_job(output), **policies)
        return self.schedules.add(schedule).id

    def jump(self, to):
        self.now = moment(to)
        self.schedules.tick()

    def live(self, until):
        """Every job succeeds at once."""
        while self.now < moment(until):
            self.now += 300
            self.schedules.tick()
            while claim := self.queue.claim(normpath):
                self.queue.finish(claim.id, "succeeded", Account())

    def jobs(self):
        return self.queue.page(100, None, None, None).jobs[::-1]

    def outputs(self):
        return [status.job["output"].removesuffix(".zarr") for status in self.jobs()]


def moment(text):
    return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo("UTC")).timestamp()


@pytest.fixture
def office(tmp_path):
    with closing((opened := Office(tmp_path)).database):
        yield opened


@pytest.mark.parametrize(
    ("zone", "cron", "start", "end", "expected_in_utc"),
    [
        # 02:30 does not happen: the run is at 03:00.
        ("Europe/Oslo", "30 2 * * *", "03-28", "03-31", ["28 01:30", "29 01:00", "30 00:30"]),
        # 02:30 happens twice: the run is at the first.
        ("Europe/Oslo", "30 2 * * *", "10-24", "10-27", ["24 00:30", "25 00:30", "26 01:30"]),
        ("Europe/Oslo", "0 30 2 * * *", "03-28", "03-30", ["28 01:30", "29 01:00"]),
        ("Europe/Oslo", "0 30 2 * * *", "10-25", "10-27", ["25 00:30", "26 01:30"]),
        ("Europe/Oslo", "*/30 2 * * *", "10-24 12:00", "10-26", ["25 00:00", "25 00:30"]),
        ("America/New_York", "0 9 * * *", "03-07", "03-09", ["07 14:00", "08 13:00"]),
        # Midnight does not happen.
        ("America/Santiago", "@daily", "09-05", "09-08", ["05 04:00", "06 04:00", "07 03:00"]),
        # The clocks move by half an hour.
        ("Australia/Lord_Howe", "45 1 * * *", "04-04", "04-06", ["04 14:45", "05 15:15"]),
    ],
)
def test_a_daily_run_is_made_once_a_day_when_the_clocks_change(
    office, zone, cron, start, end, expected_in_utc
):
    office.add(f"2026-{start}", cron, zone)
    office.live(f"2026-{end}")
    assert [f"{status.created_at:%d %H:%M}" for status in office.jobs()] == expected_in_utc


@pytest.mark.parametrize("cron", ["15 * * * *", "0 15 0-23 * * *"])
@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
def test_an_hourly_run_is_made_every_real_hour_when_the_clocks_change(office, day, cron):
    office.add(f"{day} 00:05", cron, "Europe/Oslo")
    office.live(f"{day} 04:00")
    times = [f"{status.created_at:%H:%M}" for status in office.jobs()]
    assert times == ["00:15", "01:15", "02:15", "03:15"]


def test_a_schedule_made_in_the_repeated_hour_does_not_run_for_its_first_pass(office):
    office.add("2026-10-25 01:10", "30 2 * * *", "Europe/Oslo")
    office.live("2026-10-26 03:00")
    assert office.outputs() == ["2026-10-26 02.30"]


def test_the_date_is_the_runs_own_in_its_zone(office):
    office.add("2026-12-31", "30 0 1 1 *", "Pacific/Auckland", "{date:%Y/%j}-{time}.zarr")
    office.jump("2027-01-03")
    assert office.outputs() == ["2027/001-003000"]


@pytest.mark.parametrize(("missed", "made"), [("latest", ["2026-01-09 02.00"]), ("skip", [])])
def test_of_missed_runs_the_latest_or_none_is_made(office, missed, made):
    name = office.add("2026-01-01", "0 2 * * *", missed=missed)
    office.jump("2026-01-09 12:00")
    office.jump("2026-01-09 12:01")
    assert office.outputs() == made
    status = office.schedules.status(name)
    assert status.next_run.timestamp() == moment("2026-01-10 02:00")
    assert status.last_outcome.startswith("queued" if made else "skipped")


@pytest.mark.parametrize(("overlap", "count"), [("skip", 1), ("queue", 3)])
def test_a_run_that_overlaps_is_skipped_or_queued(office, overlap, count):
    office.add("2026-01-01", "0 2 * * *", overlap=overlap)
    for day in "123":
        office.jump(f"2026-01-0{day} 02:00")
    assert len(office.jobs()) == count


def test_a_clock_that_is_set_back_repeats_no_run(office):
    office.add("2026-01-01", "0 2 * * *")
    office.live("2026-01-01 03:00")
    office.jump("2026-01-01 01:00")
    office.live("2026-01-01 03:00")
    assert len(office.jobs()) == 1


def test_a_pause_is_not_made_up_for_and_allows_a_run_now(office):
    name = office.add("2026-01-01", "0 2 * * *")
    office.schedules.set_paused(name, True)
    office.jump("2026-01-05 12:00")
    office.schedules.run_now(name)
    office.schedules.set_paused(name, False)
    office.live("2026-01-06 03:00")
    assert office.outputs() == ["2026-01-05 12.00", "2026-01-06 02.00"]


def test_the_two_passes_of_an_hour_have_names_of_their_own(office):
    office.add("2026-10-25 00:00", "15 * * * *", "Europe/Oslo", "{time}.zarr")
    office.live("2026-10-25 03:00")
    assert office.outputs() == ["021500", "021500b", "031500"]


def test_a_stored_job_that_cannot_be_read_holds_up_no_other(office):
    bad, good = (office.queue.add(parse_job(grid_job(f"{name}.zarr"))).id for name in "ab")
    with office.database.writing() as sql:
        sql.execute("UPDATE jobs SET document = '{}' WHERE id = ?", [bad])
    assert office.queue.claim(normpath).id == good
    assert office.queue.status(bad).state == "failed"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["61 * * * *"], "not a cron line"),
        (["0 0 31 2 *"], "cron line|never"),
        (["@daily", "Mars/Olympus"], "not a time zone"),
        (["@daily", "../../etc/passwd"], "not a time zone"),
        (["@daily", "UTC", "{day}.zarr"], "cannot be filled in"),
        (["@daily", "UTC", "{date:%c}.zarr"], "cannot be filled in"),
        (["@daily", "UTC", "{date-1}.zarr"], "cannot be filled in"),
    ],
)
def test_a_bad_schedule_is_refused(office, arguments, message):
    with pytest.raises(InputError, match=message):
        office.add("2026-01-01", *arguments)


def test_the_queue_and_the_schedules_have_limits(office):
    for number in range(100):
        office.queue.add(parse_job(grid_job(f"{number}.zarr")))
    with pytest.raises(InputError, match="queue is full"):
        office.queue.add(parse_job(grid_job("more.zarr")))
    names = [office.add("2026-01-01", "@daily") for _ in range(3)]
    with pytest.raises(InputError, match="the limit"):
        office.add("2026-01-01", "@daily")
    office.jump("2026-01-02")
    assert "queue is full" in office.schedules.status(names[0]).last_outcome


def test_jobs_on_one_output_take_turns_and_hold_up_no_other(office):
    names = [office.queue.add(parse_job(grid_job(o))).id for o in ["a.zarr", "./a.zarr"] * 49]
    other = office.queue.add(parse_job(grid_job("b.zarr"))).id
    assert [office.queue.claim(normpath).id, office.queue.claim(normpath).id] == [names[0], other]
    assert office.queue.claim(normpath) is None
    office.queue.finish(names[0], "failed", Account())
    assert office.queue.claim(normpath).id == names[1]


def test_a_job_that_keeps_killing_the_service_fails(office):
    name = office.queue.add(parse_job(grid_job("a.zarr"))).id
    while office.queue.claim(normpath):
        office.queue.recover()
    assert office.queue.status(name).error.startswith("The service died 10 times")


def test_the_first_schema_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite")) as sql:
        sql.executescript((STORED / "jobs-v1.sql").read_text())
    with closing((office := Office(tmp_path)).database):
        done, waiting = office.jobs()
        assert (done.state, done.outputs, done.report["points_used"]) == (
            "succeeded",
            ["m.zarr"],
            60,
        )
        assert office.queue.add(parse_job(waiting.job), "a key").id == waiting.id
        office.jump("2027-01-01 12:00")
        assert office.outputs()[-1] == "2027-01-01"
        assert office.queue.claim(normpath).job.grid.shape == [6, 5]


def test_the_failures_of_a_released_database_are_counted(tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite")) as sql:
        sql.executescript((STORED / "jobs-v1.sql").read_text())
        sql.executescript(
            "UPDATE jobs SET schedule = (SELECT id FROM schedules);"
            "UPDATE jobs SET state = 'failed' WHERE number = 2;"
            "UPDATE schedules SET last_job = (SELECT id FROM jobs WHERE number = 2);"
        )
    with closing((office := Office(tmp_path)).database):
        [shown] = office.schedules.page(10, None).schedules
        assert (shown.last_state, shown.failures_in_a_row, shown.sender) == (
            "failed",
            1,
            "operator",
        )


def test_the_second_schema_and_the_first_of_tokens_open(tmp_path):
    (tmp_path / ".rbfdask").mkdir()
    for file, stored in [
        ("jobs.sqlite", "jobs-v2.sql"),
        (".rbfdask/tokens.sqlite", "tokens-v1.sql"),
    ]:
        with closing(sqlite3.connect(tmp_path / file)) as sql:
            sql.executescript((STORED / stored).read_text())
    with closing((office := Office(tmp_path)).database):
        assert office.tokens.holder_of("rbfdask_" + "a" * 43) == Caller("night", "submit")
        [schedule] = office.schedules.page(10, None).schedules
        assert (schedule.last_state, schedule.failures_in_a_row) == ("failed", 1)
        assert office.schedules.run_now(schedule.id).sender == "night"


def test_failures_in_a_row_and_what_pruning_leaves(office):
    name, seen = office.add("2027-01-01", "@daily"), []
    for day, state in enumerate(["failed", "succeeded", "failed", "cancelled", "failed"], start=2):
        office.jump(f"2027-01-0{day}")
        office.queue.finish(office.queue.claim(normpath).id, state, Account())
        seen.append(office.schedules.status(name).failures_in_a_row)
    assert seen == [1, 0, 1, 1, 2]
    waiting = office.queue.add(parse_job(grid_job("waiting.zarr"))).id
    office.now = moment("2027-02-03")
    assert (office.queue.prune(40), office.queue.prune(31), office.queue.prune(1)) == (0, 1, 1)
    assert [job.state for job in office.jobs()] == ["succeeded", "cancelled", "failed", "queued"]
    assert (office.schedules.status(name).last_state, office.jobs()[-1].id) == ("failed", waiting)


def test_a_thousand_jobs_do_not_starve_anothers_one_nor_lose_their_order(tmp_path):
    with closing(database := Database(tmp_path)):
        queue, (busy, brief, late) = Queue(database, 1_000), (Caller(n, "submit") for n in "abc")
        with database.writing():
            for number in range(1_000):
                queue.add(parse_job(grid_job(f"{number}.zarr")), sender=busy)
        queue.finish(queue.claim(normpath).id, "succeeded", Account())
        queue.add(parse_job(grid_job("needs.zarr", "999.zarr")), sender=late)
        queue.add(parse_job(grid_job("one.zarr")), sender=brief)
        claimed = [queue.claim(normpath).job.output for _ in range(3)]
    assert claimed == ["one.zarr", "1.zarr", "2.zarr"]


def test_a_webhooks_tries_are_bounded(office, monkeypatch):
    monkeypatch.setattr(webhooks, "DELAYS", (0, 0))
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{refusing.getsockname()[1]}/hook"
        hooks = webhooks.Webhooks(office.database, office.queue, (url,), "secret")
        name, outcomes = office.queue.add(parse_job(grid_job("a.zarr")), webhook=url).id, []
        for _ in range(5):
            hooks.tick()
            outcomes.append(str(office.queue.status(name).webhook_outcome).partition(":")[0])
            office.queue.cancel(name)
    assert outcomes == ["None", "retrying", "retrying", "given up", "given up"]
    assert office.database.read("SELECT webhook_tries FROM jobs")[0][0] == 3


def test_a_newer_or_damaged_database_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite")) as sql:
        sql.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="Upgrade rbfdask"):
        Database(tmp_path)
    shutil.copy(__file__, tmp_path / "jobs.sqlite")
    with pytest.raises(RBFDaskError, match="cannot be opened"):
        Database(tmp_path)
    assert (tmp_path / "jobs.sqlite").read_bytes() == Path(__file__).read_bytes()
