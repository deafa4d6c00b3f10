"""One writer to an output at a time, on any kind of store.

A lease is a numbered file that only one rival can create, and that its holder keeps rewriting.
The highest number holds. No clocks are compared: a holder is dead if its process is gone or,
on another machine, if its file stops changing.
"""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from rbfdask._base.errors import OutputBusyError, RBFDaskError
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import Location

_BEAT_SECONDS = 3.0
_SILENT_BEATS = 10
# This process's running leases. A store that was failing may still have the files of others.
_RUNNING: set[str] = set()


class Lease:
    def __init__(self, folder: Location, output: Location) -> None:
        self._folder, self._output = folder, output
        latest = self._latest()
        if latest and self._is_alive(self._file(latest)):
            raise self._taken()
        self._number = latest + 1
        self._name, pid = uuid.uuid4().hex, os.getpid()
        self._holder = {"machine": _machine(), "pid": pid, "born": _birth(pid), "name": self._name}
        _RUNNING.add(self._name)
        try:
            self._create()
        except BaseException as error:
            self.abandon()
            if isinstance(error, FileExistsError):
                raise self._taken() from None
            raise
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="rbfdask-lease", daemon=True)
        self._heart.start()

    def is_held(self) -> bool:
        with suppress(FileNotFoundError, ValueError):
            holder = json.loads(self._file(self._number).read_bytes())
            return self._latest() == self._number and self._holder.items() <= holder.items()
        return False

    def check(self) -> None:
        if not self.is_held():
            raise RBFDaskError(
                f"Another run has taken over {self._output}, or its working folder was removed. "
                "This run stops, and has written nothing there."
            )

    def stop_beating(self) -> None:
        self._released.set()
        self._heart.join()

    def release(self) -> None:
        self.stop_beating()
        if self.is_held():
            for number in range(1, self._number + 1):
                self._file(number).remove()

    def abandon(self) -> None:
        _RUNNING.discard(self._name)

    def _create(self) -> None:
        file, content = self._file(self._number), self._content(0)
        try:
            file.create(content)
        except FileExistsError:
            # A client that got no answer writes again, and is refused for its own first write.
            with suppress(FileNotFoundError):
                if file.read_bytes() == content:
                    return
            raise

    def _beat(self) -> None:
        beats = 0
        while not self._released.wait(_BEAT_SECONDS):
            beats += 1
            with suppress(OSError, RBFDaskError):  # the run's own writes report a failing store
                if self.is_held():
                    self._file(self._number).write_bytes(self._content(beats))

    def _content(self, beats: int) -> bytes:
        return json.dumps(self._holder | {"beats": beats}).encode()

    def _file(self, number: int) -> Location:
        return self._folder / f"lease-{number}"

    def _latest(self) -> int:
        numbers = (name.removeprefix("lease-") for name in self._folder.children())
        return max((int(number) for number in numbers if number.isdecimal()), default=0)

    def _is_alive(self, file: Location) -> bool:
        try:
            content, holder = file.read_bytes(), {}
            with suppress(ValueError):  # caught between its creation and its first write
                holder = json.loads(content)
            if holder.get("machine") == _machine():
                if holder["pid"] == os.getpid():
                    return holder["name"] in _RUNNING
                return _birth(holder["pid"]) == holder["born"]
            emit(Notice(f"Waiting to see whether another run is still writing {self._output}"))
            for _ in range(_SILENT_BEATS):
                time.sleep(_BEAT_SECONDS)
                if file.read_bytes() != content:
                    return True
        except FileNotFoundError:  # released meanwhile
            pass
        return False

    def _taken(self) -> OutputBusyError:
        return OutputBusyError(
            f"Another run is writing {self._output}. Wait for it, stop it, or choose another name."
        )


def _machine() -> str:
    """Where a process number means the same: containers and other hosts may share a name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')} {boot}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode():x}"


def _birth(pid: int) -> Any:
    """What tells a live process from a later one with its number. None if there is none."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        # Linux counts from the boot, whose time moves when the clock is set. Others note the time.
        return round(process.create_time() - (psutil.boot_time() if psutil.LINUX else 0), 2)
    except psutil.NoSuchProcess:
        return None
