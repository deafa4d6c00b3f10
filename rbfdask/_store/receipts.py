"""A receipt says that an output was about to be put in place, and how it will be known there.

Whoever asked for a run can be killed between its end and noting that. The receipt tells its own
finished output from one that was there before, or came since.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict

from rbfdask._base.locations import LocalPath, Location
from rbfdask._base.report import Report

_SAMPLED_BYTES = 1 << 16
_wanted: ContextVar[tuple[Location | None, Location | None]] = ContextVar(
    "receipt", default=(None, None)
)


def signature_of(output: Location) -> str | None:
    """Identify an output by something that survives a move, but not being written again."""
    files = (output, *(output / name for name in ("zarr.json", ".zmetadata")))
    if (file := next((each for each in files if each.is_file()), None)) is None:
        return None
    size, changed = file.stamp()
    ends = file.read_bytes(0, _SAMPLED_BYTES) + file.read_bytes(max(size - _SAMPLED_BYTES, 0))
    stamp = changed if isinstance(file, LocalPath) else ""  # an object's changes as it is copied
    return f"{size}-{stamp}-{hashlib.sha256(ends).hexdigest()}"


def named_signature(output: Location) -> str:
    return f"{output.name} {signature_of(output)}"


@contextmanager
def with_receipt(receipt: Location | None, output: Location) -> Iterator[None]:
    """Have a run within the block write this receipt, just before it publishes this output."""
    token = _wanted.set((receipt, output))
    try:
        yield
    finally:
        _wanted.reset(token)


def write_receipt(target: Location, report: Report, staged: Location) -> None:
    receipt, output = _wanted.get()
    if receipt and output == target:
        noted = {"signature": signature_of(staged), "report": asdict(report)}
        receipt.write_bytes(json.dumps(noted).encode())


def delivered(receipt: Location, output: Location) -> Report | None:
    """The report, if the output is the very one that the receipt is for."""
    with suppress(FileNotFoundError, ValueError):
        noted = json.loads(receipt.read_bytes())
        if noted["signature"] == signature_of(output):
            return Report(**noted["report"])
    return None
