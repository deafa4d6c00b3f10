"""A small job as one task on one worker. Many tasks would cost more than its work."""

from pathlib import Path
from typing import NamedTuple

from rbfdask._base.errors import AccuracyWarning, RBFDaskError, collecting_warnings
from rbfdask._base.events import Event, listening
from rbfdask._base.locations import locate
from rbfdask._base.report import Report
from rbfdask._base.stopping import Cancelled, stoppable
from rbfdask._base.visits import Visit, visiting
from rbfdask._jobs.description import AnyJob
from rbfdask._jobs.run import run_job
from rbfdask._runtime.planning import STARTING_SECONDS, Planned
from rbfdask._service.access.admission import check_plan
from rbfdask._service.settings import Limits

SMALL_INPUT_BYTES = 200_000
# A worker has loaded its libraries already.
_SMALL_SECONDS = STARTING_SECONDS + 1.0


class Outcome(NamedTuple):
    """With neither a report nor a failure, the job turned out not to be small, and did nothing."""

    events: list[Event]
    warnings: list[AccuracyWarning]
    report: Report | None = None
    failure: BaseException | None = None


class _NotSmallError(Exception):
    pass


def run_small_job(
    job: AnyJob, visit: Visit, receipt: Path, cancel_mark: Path, limits: Limits
) -> Outcome:
    """A running task cannot be interrupted, so it looks out for the ``cancel_mark``."""
    outcome = Outcome([], [])

    def check() -> None:
        if cancel_mark.exists():
            raise Cancelled

    def note(event: Event) -> None:
        if isinstance(event, Planned):
            check_plan(event.plan, limits)
            if event.plan.seconds > _SMALL_SECONDS:
                raise _NotSmallError
        outcome.events.append(event)

    try:
        if not receipt.parent.is_dir():
            raise RBFDaskError(
                "A worker cannot see the service's root. Give it that folder, under the same path."
            )
        with (
            visiting(visit),
            stoppable(check),
            listening(note),
            collecting_warnings(outcome.warnings.append),
        ):
            return outcome._replace(report=run_job(job, None, locate(receipt)))
    except _NotSmallError:
        return Outcome([], [])
    except (Exception, Cancelled) as error:
        return outcome._replace(failure=error)
