"""Faults that strike at a chosen moment of a run.

As a script, this is the command line, killed outright at a moment: faults.py STAGE DONE ARGUMENT...
"""

import os
import signal
import sys
from contextlib import contextmanager, suppress

import rbfdask
from rbfdask._base.errors import collecting_warnings
from rbfdask._base.events import Estimate, Iteration, Progress, Stage, listening


def moment_of(event):
    """A stage and how much of it is done, such as (Stage.SOLVING, 5); or a notice's text."""
    if isinstance(event, Progress):
        return event.stage, event.done
    return (Stage.SOLVING, event.number) if isinstance(event, Iteration) else event.text


@contextmanager
def striking(moment, fault):
    """Call ``fault`` the first time that the run reaches this moment, which it must."""
    pending = [fault]

    def listener(event):
        if pending and moment_of(event) == moment:
            pending.pop()()

    with listening(listener):
        yield
    assert not pending, f"the run never reached {moment!r}"


@contextmanager
def recording():
    moments = []
    with listening(lambda event: isinstance(event, Estimate) or moments.append(moment_of(event))):
        yield moments


def assert_read_or_refused(tmp_path_factory, content, data):
    """With some bytes changed, and perhaps its end cut off, nothing but InputError comes out."""
    from hypothesis import strategies as st

    damaged, places = bytearray(content), st.integers(0, len(content) - 1)
    for place, byte in data.draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=4)):
        damaged[place] = byte
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(damaged[: data.draw(st.none() | places)])
    with suppress(rbfdask.InputError), collecting_warnings([].append):
        found = rbfdask.read_points(path)
        assert len(found.points) == len(found.values)


def interrupt():
    raise KeyboardInterrupt


if __name__ == "__main__":
    from rbfdask._cli.main import main

    with striking(
        (Stage[sys.argv[1]], int(sys.argv[2])), lambda: os.kill(os.getpid(), signal.SIGKILL)
    ):
        main(sys.argv[3:])
