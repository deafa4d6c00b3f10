"""Faults that strike at a chosen moment of a run.

As a script, this is the command line, killed outright at a moment: faults.py MOMENT ARGUMENT...
"""

import os
import signal
import sys
from contextlib import contextmanager

from rbfdask._base.events import Iteration, Progress, listening


def name_of(event):
    """Such as "Sorting 0", "Gridding 3" or "Iteration 5"."""
    if isinstance(event, Progress):
        return f"{event.stage} {event.done}"
    return f"Iteration {event.number}" if isinstance(event, Iteration) else event.text


@contextmanager
def striking(moment, fault):
    """Call ``fault`` the first time that the run reaches this moment, which it must."""
    pending = [fault]

    def listener(event):
        if pending and name_of(event) == moment:
            pending.pop()()

    with listening(listener):
        yield
    assert not pending, f"the run never reached {moment!r}"


@contextmanager
def recording():
    moments = []
    with listening(lambda event: moments.append(name_of(event))):
        yield moments


def interrupt():
    raise KeyboardInterrupt


if __name__ == "__main__":
    from rbfdask._cli.main import main

    with striking(sys.argv[1], lambda: os.kill(os.getpid(), signal.SIGKILL)):
        main(sys.argv[2:])
