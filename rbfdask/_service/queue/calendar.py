"""When a cron line comes due, and what a run's date does to its paths. Times are POSIX seconds."""

import re
from datetime import datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from rbfdask._base.errors import InputError
from rbfdask._base.options import with_paths
from rbfdask._jobs.description import AnyJob, as_document, parse_job

_PLACEHOLDER = re.compile(r"\{(\w*)(?::([^{}]*))?\}|[{}]")
_FORMATS = {"date": "%Y-%m-%d", "time": "%H%M%S"}
_CODES = re.compile(r"([^%]|%[YymdjHMSGVu])*")
_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}


class Calendar:
    def __init__(self, cron: str, timezone: str) -> None:
        self._cron = _SHORTHANDS.get(cron.strip().lower(), cron)
        try:
            self._zone = ZoneInfo(timezone)
        except (KeyError, ValueError, OSError):
            raise InputError(
                f"{timezone!r} is not a time zone. Give a name such as UTC or Europe/Oslo."
            ) from None
        try:
            self._is_hourly = len(CronSim(self._cron, datetime.now(self._zone)).hours) == 24
        except (CronSimError, ValueError) as error:
            raise InputError(
                f"{cron!r} is not a cron line ({error}). Give a minute, an hour, a day, a month "
                "and a weekday, such as '0 2 * * *'."
            ) from None

    def after(self, moment: float) -> float | None:
        local = self._local(moment)
        if self._is_hourly:  # with a star for the hour, cronsim keeps to real time
            fields = self._cron.split()
            times = CronSim(" ".join([*fields[:-4], "*", *fields[-3:]]), local)
            return next((each.timestamp() for each in times if each.timestamp() > moment), None)
        # In an hour that comes twice, the first times offered are in the past.
        moments = map(self._first_reaching, CronSim(self._cron, local.replace(tzinfo=None)))
        return next((each for each in moments if each > moment), None)

    def latest(self, since: float, now: float) -> float:
        """The last time up to now. ``since`` is one."""
        latest = since
        for window in (60, 3_600, 86_400, 40 * 86_400, now - since):
            moment = self.after(max(now - window, since))
            while moment is not None and moment <= now:
                latest, moment = moment, self.after(moment)
            if latest > since:
                break
        return latest

    def dated(self, job: AnyJob, moment: float) -> AnyJob:
        def fill(match: re.Match[str]) -> str:
            if match[1] not in _FORMATS or not _CODES.fullmatch(match[2] or ""):
                raise InputError(
                    f"{match[0]} cannot be filled in. Use {{date}}, {{time}}, or {{date:FORMAT}} "
                    "with %Y, %y, %m, %d, %j, %H, %M, %S, %G, %V and %u."
                )
            form = match[2] or _FORMATS[match[1]]
            # The second pass of an hour must not take the names of the first.
            return local.strftime(form) + ("b" if local.fold == 1 and "%H" in form else "")

        local, filled = self._local(moment), partial(_PLACEHOLDER.sub, fill)
        return parse_job(as_document(with_paths(job, filled, filled)))

    def _first_reaching(self, shown: datetime) -> float:
        """When the clocks first show this time, or jump past it."""
        shown = shown.replace(fold=0)
        while (
            self._local(shown.replace(tzinfo=self._zone).timestamp()).replace(tzinfo=None) != shown
        ):
            shown = shown.replace(second=0) + timedelta(minutes=1)
        return shown.replace(tzinfo=self._zone).timestamp()

    def _local(self, moment: float) -> datetime:
        return datetime.fromtimestamp(moment, self._zone)
