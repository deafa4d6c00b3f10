"""A run that writes one output: its lease, its working folder, and whether it may resume."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rbfdask._base.checks import true_or_false
from rbfdask._base.errors import (
    ConvergenceError,
    InputError,
    RBFDaskError,
    marked_text,
)
from rbfdask._base.events import Notice, Progress, Stage, emit
from rbfdask._base.locations import LocalPath, Location, locate
from rbfdask._base.report import Report
from rbfdask._base.stopping import Cancelled, check_stop
from rbfdask._store import outputs
from rbfdask._store.checkpoints import CheckpointStore, DamagedCheckpointError
from rbfdask._store.first_identity import first_format_difference
from rbfdask._store.formats import CHECKPOINT, check_version, format_attributes
from rbfdask._store.identity import Identity, difference
from rbfdask._store.lease import Lease
from rbfdask._store.receipts import write_receipt
from rbfdask.findings import Finding


class Run:
    def __init__(self, target: Location, overwrite: bool, is_store: bool) -> None:
        self.target, self._overwrite = target, overwrite
        self._target_existed = target.exists()
        self._folder = outputs.working_folder(target, is_store)
        self._record = self._folder / "run.json"
        self._lease = Lease(self._folder, target)
        self._begun = self._published = self._is_kept = False
        self._publishing: Location | None = None

    def begin(self, identity: Identity | None) -> CheckpointStore:
        """Claim the checkpoints of the run with this identity. Without one, it cannot resume."""
        earlier, changed = self._earlier(), None
        if earlier:
            is_first = earlier["rbfdask_format_version"] == 1
            compare = first_format_difference if is_first else difference
            changed = compare(earlier["identity"], identity)
        if earlier and not changed:
            emit(Notice(f"Continuing the unfinished run in {self.target}"))
            self._begun = self._is_kept = True
            return CheckpointStore.claim(self._folder / earlier["shelf"])
        if earlier and not self._overwrite:
            raise InputError(
                f"{self.target} is an unfinished run of other {changed}. "
                "Repeat that run to finish it, choose another name, or start afresh by removing "
                f"{self._folder} or with ``overwrite=True``."
            )
        if earlier:
            emit(Notice(f"Discarding an unfinished run of other input or options in {self.target}"))
        self._begun = True
        self._clear()
        checkpoints = CheckpointStore.claim(self._folder / CheckpointStore.fresh_name("work"))
        if identity is not None:
            record = {"identity": identity, "shelf": checkpoints.folder.name}
            self._record.write_bytes(json.dumps(format_attributes(CHECKPOINT) | record).encode())
        return checkpoints

    def earlier_data(self) -> str | None:
        """Return the digest of the rows of any unfinished run that is there."""
        return earlier["identity"].get("data") if (earlier := self._earlier()) else None

    def keep_work(self) -> None:
        """From here on, bad input or a refusal is no reason to discard the work."""
        self._is_kept = True

    def room(self) -> float:
        return room_for(self.target)

    def check_held(self) -> None:
        """A rival that took over has removed this run's files, which explains any other failure."""
        if not self._published:
            with suppress(OSError):
                self._lease.check()

    def publish(self, staged: Location, report: Report) -> None:
        """Put the output in place. The ``report`` of the model behind it goes on any receipt."""
        check_stop()
        self._lease.check()
        with keeping_work():
            outputs.check_output(self.target, self._overwrite)
        write_receipt(self.target, report, staged)
        if isinstance(staged, LocalPath):  # the working folder may be about to move
            self._lease.stop_beating()
        else:
            emit(Progress(Stage.PUBLISHING))
        self._publishing = staged
        outputs.publish(staged, self.target)
        self._published = True

    def close(self, failure: BaseException | None) -> None:
        """Remove the working folder, unless it holds work that a rerun can use."""
        try:
            self._lease.stop_beating()
            if not self._lease.is_held():
                return
            if self._is_over(failure):
                self._clear()
            self._lease.release()
        finally:
            self._lease.abandon()
        if isinstance(self._folder, LocalPath) and isinstance(self.target, LocalPath):
            with suppress(OSError):  # only empty folders go
                self._folder.path.rmdir()
                if not self._target_existed:
                    self.target.path.rmdir()

    def _is_over(self, failure: BaseException | None) -> bool:
        """Tell whether the working folder can be removed.

        A ``failure`` is one that the same run would meet again, or a cancellation.
        """
        if self._publishing:  # stopped half way, this may be the only whole copy
            return self._published or not self._publishing.exists()
        # The answer to a question changes the options, so a rerun could not use this work.
        is_question = failure is not None and isinstance(failure.__cause__, Finding)
        is_excused = isinstance(failure, InputError) and self._is_kept and not is_question
        is_hopeless = failure is not None and self._begun and not is_excused
        return is_hopeless or not self._record.is_file()

    def _earlier(self) -> dict[str, Any] | None:
        if not self._record.is_file():
            return None
        try:
            record = json.loads(self._record.read_bytes())
            check_version(self._folder, CHECKPOINT, record["rbfdask_format_version"])
            if record["shelf"] not in self._folder.children():
                return None
            return record | {"identity": dict(record["identity"])}
        except (ValueError, KeyError, TypeError) as error:
            if isinstance(error, InputError) and not self._overwrite:
                raise
            return None

    def _clear(self) -> None:
        self._record.remove()
        for name in self._folder.children():
            if not name.startswith("lease-"):
                (self._folder / name).remove()


@contextmanager
def keeping_work() -> Iterator[None]:
    """An output's place may be taken during a run, which is no reason to lose the run's work."""
    try:
        yield
    except InputError as error:
        raise RBFDaskError(f"{marked_text(error)} The finished work is kept for that.") from None


def room_for(target: Location) -> float:
    """The bytes that a run has: those free, and those that its unfinished work already takes."""
    folder = outputs.unfinished_run(target)
    return CheckpointStore(folder).room() if folder else target.free_bytes()


@contextmanager
def running(path: object, overwrite: bool, is_store: bool = True) -> Iterator[Run]:
    """The sole right to write ``path``. What is there stays as it is until ``publish``."""
    target, overwrite = locate(path), true_or_false("overwrite", overwrite)
    outputs.check_output(target, overwrite)
    run: Run | None = None
    failure: BaseException | None = None
    try:
        run = Run(target, overwrite, is_store)
        yield run
    except (InputError, ConvergenceError, DamagedCheckpointError, Cancelled) as error:
        failure = error
        raise
    except RBFDaskError:
        if run is not None:
            run.check_held()
        raise
    except OSError as error:
        if run is not None:
            run.check_held()
        raise RBFDaskError(
            f"{target} could not be written: {error.strerror or error}. Nothing finished is "
            "harmed. Check the disk's free space and permissions, then run this again to continue."
        ) from error
    finally:
        if run is not None:
            with suppress(OSError, RBFDaskError):  # a failing store must not hide the first error
                run.close(failure)
