"""Small results, read from the workers at no cost in tasks.

The driver asks before the tasks have ended, and a worker answers as soon as they do. Dask's own
news of the end would first have to reach the driver by way of the scheduler.
"""

import asyncio
import pickle
import weakref
from typing import Any

from dask.sizeof import sizeof
from dask.typing import Key
from distributed import get_worker
from distributed.protocol import Serialize
from distributed.protocol.pickle import dumps

from rbfdask._runtime.dask.mail import Outbox

# For each task, the slots of its ``Results``.
Wanted = dict[Key, list[Any]]
# More than this is not read on a worker's event loop.
_MOST_BYTES = 4_000_000
_AWAITED: weakref.WeakKeyDictionary[Any, dict[Key, asyncio.Future[Any]]]
_AWAITED = weakref.WeakKeyDictionary()


async def relay(wanted: dict[str, Wanted], patience: float, dask_scheduler: Any) -> list[bytes]:
    """Ask the workers from the scheduler, since ``Client.run`` opens new connections every time."""
    function = pickle.dumps(_read)
    asked = (
        dask_scheduler.rpc(address).run(function=function, args=pickle.dumps((own, patience)))
        for address, own in wanted.items()
        if address in dask_scheduler.workers
    )
    answers = await asyncio.gather(*asked, return_exceptions=True)
    found = (each["result"] for each in answers if isinstance(each, dict) and "result" in each)
    # Within one process, an answer comes still marked for sending.
    return [each.data if isinstance(each, Serialize) else each for each in found]


def announce(results: Any) -> None:
    """Within a task: answer anyone who is waiting for its ``Results``."""
    worker = get_worker()
    if awaited := _AWAITED.get(worker, {}).pop(worker.get_current_task(), None):
        worker.loop.add_callback(awaited.set_result, results)


async def _read(wanted: Wanted, patience: float, dask_worker: Any) -> bytes:
    """Return the wanted entries that this worker has, waiting for them for so many seconds."""
    awaited, loop = _AWAITED.setdefault(dask_worker, {}), asyncio.get_running_loop()
    coming = {key: loop.create_future() for key in wanted if key not in dask_worker.data}
    if coming and patience:
        awaited |= coming
        try:
            await asyncio.wait(coming.values(), timeout=patience)
        finally:
            for key in coming:
                awaited.pop(key, None)
    found = {}
    for key, slots in wanted.items():
        is_announced = key in coming and coming[key].done()
        held = coming[key].result() if is_announced else dask_worker.data.get(key)
        if results := held.kept if isinstance(held, Outbox) else held:
            entries = {slot: results.entries[slot] for slot in slots}
            if sum(map(sizeof, entries.values())) <= _MOST_BYTES:
                found[key] = entries
    return dumps(found)
