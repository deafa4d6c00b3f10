"""What runs on a Dask worker: one task for its whole share of the tiles, with threads inside.

The scheduler sees only the task, an opaque ``Call``, and the results that the call needs.
"""

import pickle
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask.sizeof import sizeof
from dask.typing import Key
from distributed import Reschedule, get_worker

from rbfdask._runtime.dask import mail, readouts
from rbfdask._runtime.dask.mail import Outbox
from rbfdask._runtime.runtime import run_task

# A tile, and a part of what its task returned.
Slot = tuple[int, int]
_POOLS: weakref.WeakKeyDictionary[Any, ThreadPoolExecutor] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Results:
    entries: dict[Slot, Any]

    def __sizeof__(self) -> int:
        return sum(map(sizeof, self.entries.values()))


class Whole(NamedTuple):
    """Stands for the result of a task."""

    key: Key


class Entry(NamedTuple):
    """Stands for one of a task's ``Results``."""

    key: Key
    slot: Slot


class Mail(NamedTuple):
    """Stands for messages: some tiles' own dicts of them, and those in these results."""

    near: list[Entry]
    outboxes: list[Key]


class Each(NamedTuple):
    """An argument that differs among a call's tiles."""

    values: list[Any]


class Call(NamedTuple):
    function: Callable[..., Any]
    tiles: range
    args: list[Any]
    # None if the function returns no tuple of parts.
    parts: int | None
    # The calls that made the fleeting results among the arguments.
    origins: dict[Key, "Call"]


class _Inputs:
    """The results that Dask hands to a task, by key."""

    def __init__(self, values: dict[Key, Any], origins: dict[Key, Call]) -> None:
        self._values, self._origins, self.keys = values, origins, list(values)

    def run(self, call: Call) -> Results:
        columns = [self._by_tile(argument, call.tiles) for argument in call.args]
        by_tile = [[column[i] for column in columns] for i in range(len(call.tiles))]
        entries: dict[Slot, Any] = {}
        for tile, found in zip(call.tiles, _on_threads(call.function, by_tile), strict=True):
            parts = [found] if call.parts is None else found
            entries |= {(tile, part): value for part, value in enumerate(parts)}
        return Results(entries)

    def resolve(self, argument: Any) -> Any:
        if type(argument) is list:
            return [self.resolve(item) for item in argument]
        if isinstance(argument, Entry):
            return self._entries(argument.key)[argument.slot]
        return self._values[argument.key] if isinstance(argument, Whole) else argument

    def _entries(self, key: Key) -> dict[Slot, Any]:
        value = self._values[key]
        if not isinstance(value, Outbox):
            return value.entries
        if value.kept is None:  # it has travelled or spilled
            origin = self._origins[key]
            value.kept = _Inputs(self._values, origin.origins).run(origin)
        return value.kept.entries

    def _by_tile(self, argument: Any, tiles: range) -> list[Any]:
        if isinstance(argument, Each):
            return self.resolve(argument.values)
        if not isinstance(argument, Mail):
            return [self.resolve(argument)] * len(tiles)
        sent = mail.collect({key: self._values[key] for key in argument.outboxes}, tiles)
        sent |= {entry.slot[0]: self.resolve(entry) for entry in argument.near}
        in_order = [sent[sender] for sender in sorted(sent)]
        return [[each[tile] for each in in_order if tile in each] for tile in tiles]


def _inputs(blob: bytes, values: list[Any]) -> tuple[_Inputs, Call]:
    keys, call = pickle.loads(blob)
    return _Inputs(dict(zip(keys, values, strict=True)), call.origins), call


def run_alone(blob: bytes, values: list[Any]) -> Any:
    inputs, call = _inputs(blob, values)
    return run_task(call.function, *inputs.resolve(call.args))


def run_share(blob: bytes, values: list[Any]) -> Results:
    inputs, call = _inputs(blob, values)
    readouts.announce(results := inputs.run(call))
    return results


def run_fleeting(blob: bytes, values: list[Any]) -> Outbox:
    inputs, call = _inputs(blob, values)
    results, origin = inputs.run(call), mail.Origin(_run_for_parcel, blob, inputs.keys)
    readouts.announce(results)
    return mail.post(_messages_in(results, call), origin, results)


def _run_for_parcel(blob: bytes, values: list[Any]) -> bytes:
    inputs, call = _inputs(blob, values)
    return mail.parcel(_messages_in(inputs.run(call), call))


def _messages_in(results: Results, call: Call) -> mail.Messages:
    return {tile: results.entries[tile, (call.parts or 1) - 1] for tile in call.tiles}


def pick(slots: tuple[Slot, ...], values: list[Any]) -> Results:
    return Results(dict(zip(slots, values, strict=True)))


def pick_messages(
    senders: range, receivers: range, sent: list[dict[int, Any]]
) -> mail.BulkMessages:
    return mail.BulkMessages(mail.addressed_to(receivers, dict(zip(senders, sent, strict=True))))


def post_messages(sent: dict[int, Any]) -> dict[int, Any]:
    """Return the messages unchanged. Run as a fleeting task, this puts them in an outbox."""
    return sent


class _Tally(list[None]):
    """It has an entry for each finished tile. Unlike a plain list, it can be held weakly."""


_TALLIES: weakref.WeakValueDictionary[Key, _Tally] = weakref.WeakValueDictionary()


def tiles_done() -> dict[Key, int]:
    return {ref.key: len(ref() or ()) for ref in _TALLIES.valuerefs()}


def _on_threads(function: Callable[..., Any], by_tile: list[list[Any]]) -> Iterable[Any]:
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def run(args: list[Any]) -> Any:
        if task.state == "cancelled":  # Dask cannot stop a running task itself
            raise Reschedule
        found = run_task(function, *args)
        tally.append(None)
        return found

    _TALLIES[task.key] = tally = _Tally()
    if len(by_tile) == 1 or worker.state.nthreads == 1:
        return [run(args) for args in by_tile]
    # One pool for the worker, so that tasks side by side take no more threads or memory than one.
    if (pool := _POOLS.get(worker)) is None:
        pool = _POOLS.setdefault(worker, ThreadPoolExecutor(worker.state.nthreads, "rbfdask"))
    started = [pool.submit(run, args) for args in by_tile]
    try:
        return [each.result() for each in started]
    finally:
        wait([each for each in started if not each.cancel()])
