"""Messages between workers, of which each gets only its own, at no cost in tasks.

Dask moves a task's result whole. So an ``Outbox`` travels without its contents, and tells Dask only
that they are ready. A task that receives one asks the worker that made it for its own messages.
If that worker has gone or has dropped them, a further task makes them again.
"""

import asyncio
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import MethodType
from typing import Any, NamedTuple

from dask.sizeof import sizeof
from dask.typing import Key
from distributed import Future, get_worker, worker_client
from distributed.protocol import dask_deserialize, dask_serialize, to_serialize
from distributed.utils import offload, sync

# By sender, and then by receiver.
Messages = dict[int, dict[int, Any]]
# How often to ask the scheduler whether a silent worker is still there.
_PATIENCE_SECONDS = 0.5


class Origin(NamedTuple):
    """A task that gives an outbox's messages as a parcel: ``runner(blob, results of the keys)``."""

    runner: Callable[[bytes, list[Any]], bytes]
    blob: bytes
    keys: list[Key]


@dataclass
class Outbox:
    """A share's messages. It may also keep the share's results, which are dropped if it spills."""

    address: str
    origin: Origin
    messages: Messages | None
    kept: Any = None

    def __sizeof__(self) -> int:
        return len(self.origin.blob) + sizeof(self.kept or self.messages)


@dataclass
class BulkMessages:
    """Bulky messages for one share. Dask moves them, without copying their arrays."""

    messages: Messages

    def __sizeof__(self) -> int:
        return sizeof(self.messages)


@dask_serialize.register(Outbox)
def _serialize(outbox: Outbox, context: dict[str, Any] | None = None) -> tuple[dict, list[bytes]]:
    # Only a transfer has a context. Spilled messages can still be asked for.
    messages = None if context else outbox.messages
    return {}, [_pickled(replace(outbox, messages=messages, kept=None))]


@dask_deserialize.register(Outbox)
def _deserialize(header: dict, frames: list[bytes]) -> Outbox:
    return pickle.loads(b"".join(frames))


def post(messages: Messages, origin: Origin, kept: Any) -> Outbox:
    """Make the result of a task that sends these messages."""
    worker = get_worker()
    worker.handlers.setdefault("rbfdask_mail", MethodType(_hand_over, worker))
    return Outbox(worker.address, origin, messages, kept)


def parcel(messages: Messages, receivers: range | None = None) -> bytes:
    """Pack messages in one piece, since Dask is slow with many small arrays."""
    return _pickled(messages if receivers is None else addressed_to(receivers, messages))


def addressed_to(receivers: range, messages: Messages) -> Messages:
    return {
        sender: {tile: message for tile, message in each.items() if tile in receivers}
        for sender, each in messages.items()
    }


def collect(sources: dict[Key, Outbox | BulkMessages], receivers: range) -> Messages:
    """Fetch the sources' messages, or at least those for the ``receivers``."""
    found: Messages = {}
    parcels, elsewhere = [], {}
    for key, source in sources.items():
        if source.messages is not None:
            found |= source.messages
        elif isinstance(source, Outbox):
            elsewhere[key] = source
    if elsewhere:
        worker = get_worker()
        answers = sync(worker.loop, _ask_all, worker, elsewhere, receivers)
        parcels += [answer for answer in answers.values() if answer is not None]
        lost = {key: elsewhere[key].origin for key, answer in answers.items() if answer is None}
        parcels += _made_again(lost) if lost else []
    for each in parcels:
        found |= pickle.loads(each)
    return found


def _pickled(value: Any) -> bytes:
    return pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)


async def _hand_over(worker: Any, key: str, start: int, stop: int) -> dict[str, Any] | None:
    outbox = worker.data.get(key)
    if outbox is None or outbox.messages is None:
        return None
    return {"parcel": to_serialize(await offload(parcel, outbox.messages, range(start, stop)))}


async def _ask_all(
    worker: Any, outboxes: dict[Key, Outbox], receivers: range
) -> dict[Key, bytes | None]:
    asked = (_ask(worker, outbox.address, key, receivers) for key, outbox in outboxes.items())
    return dict(zip(outboxes, await asyncio.gather(*asked), strict=True))


async def _ask(worker: Any, address: str, key: Key, receivers: range) -> bytes | None:
    request = worker.rpc(address).rbfdask_mail(key=key, start=receivers.start, stop=receivers.stop)
    asking = asyncio.ensure_future(request)
    try:
        # Dask would go on calling a dead worker for half a minute.
        while not (await asyncio.wait([asking], timeout=_PATIENCE_SECONDS))[0]:
            if not await worker.scheduler.ncores(workers=[address]):
                return None
        answer = asking.result()
    except OSError:
        return None
    finally:
        asking.cancel()
    return answer["parcel"] if answer else None


def _made_again(origins: dict[Key, Origin]) -> list[bytes]:
    """Compute lost messages again. The scheduler rebuilds their inputs too if it must.

    This task gives up its thread meanwhile, so that waiting cannot deadlock. The keys are the same
    for all receivers, who thus share the work.
    """
    with worker_client() as client:
        futures = [
            client.submit(runner, blob, [Future(each, client) for each in keys], key=f"again-{key}")
            for key, (runner, blob, keys) in origins.items()
        ]
        return client.gather(futures)
