"""Tile tasks on Dask's distributed scheduler, which gets one task for each worker's share of them.

Dask moves a task's result whole. So what another worker needs of a share's results is first
picked out, by a further task beside them. ``shares.py`` and ``mail.py`` have the workers' side.
"""

import itertools
import pickle
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dask.typing import Key
from distributed import Client, Future
from distributed.protocol.pickle import dumps

from rbfdask._base.events import Progress, Stage, emit
from rbfdask._runtime import shares
from rbfdask._runtime.clients import most_workers
from rbfdask._runtime.cluster import Cluster
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Handle, Inbox, PerTile, Runtime, count_tiles, place_of
from rbfdask._runtime.shares import Call, Each, Entry, Mail, Slot, Whole

# Dask warns of any one submission above 10 MB.
_PIECE_BYTES = 8_000_000
# The most that a tile holds, which bounds a share before there is a plan.
_TILE_BYTES = 250e6
# Chunks go out in batches, two to a worker at once. A batch grows while it comes back within so
# many seconds for each worker, which bounds the scheduler's load and lets other jobs in between.
_BATCHES_AHEAD, _SECONDS_A_WORKER, _LEAST_SECONDS = 2, 0.02, 0.3
# So that the workers end together, each gets at least so many batches.
_LEAST_BATCHES = 16


class _Site(NamedTuple):
    """Where a task runs: its worker, and the places that it covers."""

    worker: int | None
    low: float = 0.0
    high: float = 0.0

    def meets(self, other: "_Site") -> bool:
        return self.worker == other.worker and self.low <= other.high and other.low <= self.high


@dataclass
class _Needs:
    """The results that a call's arguments stand for."""

    futures: dict[Key, Future] = field(default_factory=dict)
    origins: dict[Key, Call] = field(default_factory=dict)

    def add(self, future: Future) -> Key:
        self.futures[future.key] = future
        return future.key

    def add_share(self, share: "_Share") -> None:
        if share.origin and share.future.key not in self.origins:
            self.origins[share.future.key], earlier = share.origin
            self.futures |= earlier.futures
        self.add(share.future)


@dataclass(eq=False)
class _Share:
    """A started task for a run of tiles."""

    future: Future
    tiles: range
    site: _Site
    # For a fleeting task: how to compute it again.
    origin: tuple[Call, _Needs] | None = None
    # The tasks that pick out what travels, and the workers' slots for which they were made.
    exports: dict[Hashable, Future] = field(default_factory=dict)
    exported_for: list[int] | None = None


@dataclass(eq=False, slots=True)
class _Held:
    """The handle of one tile's result, or of a part of it."""

    share: _Share
    slot: Slot


class DaskRuntime(Runtime):
    def __init__(self, client: Client) -> None:
        self._cluster = Cluster(client)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        present = Resources.of_workers(
            [(worker["host"], worker["nthreads"], worker["memory_limit"]) for worker in workers]
        )
        expected = most_workers(client, present.workers) * present.threads_per_worker
        self.resources = present._replace(expected_threads=expected)
        self._adapts = client.cluster is not None and expected > 0

    def submit(self, function: Callable[..., Any], *args: Any, place: float | None = 0) -> Handle:
        return self._submit_at(self._site_at(place), function, *args)

    def submit_parts(
        self, parts: int, function: Callable[..., Any], *args: Any, place: float = 0
    ) -> list[Handle]:
        share = self._start_share(self._site_at(place), range(1), function, args, parts)
        return [_Held(share, (0, part)) for part in range(parts)]

    def map_tiles(self, task: Callable[..., Any], *args: Any) -> PerTile:
        return self._map(task, args, None)[0]

    def map_tiles_in_parts(
        self, parts: int, task: Callable[..., Any], *args: Any, fleeting: bool = False
    ) -> list[PerTile]:
        # What a fleeting task keeps would be lost by spilling.
        return self._map(task, args, parts, fleeting and not (self._plan and self._plan.spills))

    def map_chunks(
        self,
        stage: Stage,
        task: Callable[..., Any],
        chunks: Sequence[Any],
        *args: Any,
        done: int = 0,
    ) -> list[Any]:
        total, results, first, rounds = done + len(chunks), {}, 0, 1
        running: dict[_Share, float] = {}
        emit(Progress(stage, done, total))
        while first < len(chunks) or running:
            threads, busy = Counter(self._cluster.slots), Counter(s.site.worker for s in running)
            worker = min(threads, key=busy.__getitem__)
            if first < len(chunks) and busy[worker] < _BATCHES_AHEAD:
                rounds = min(rounds, -(-len(chunks) // (_LEAST_BATCHES * threads.total())))
                batch = range(first, min(first + rounds * threads[worker], len(chunks)))
                given, first = (*args, Each([chunks[i] for i in batch])), batch.stop
                share = self._start_share(_Site(worker, -1, -1), batch, task, given, None)
                running[share] = time.monotonic() + max(
                    _SECONDS_A_WORKER * len(threads), _LEAST_SECONDS
                )
                continue
            self._cluster.wait([share.future for share in running], until="FIRST_COMPLETED")
            for share in [share for share in running if share.future.done()]:
                rounds = rounds + 1 if time.monotonic() < running.pop(share) else -(-rounds // 2)
                for (index, _), result in self._cluster.fetch([share.future])[0].entries.items():
                    results[index] = result
                    emit(Progress(stage, done + len(results), total))
        return [results[index] for index in range(len(chunks))]

    def put(self, value: Any, place: float = 0) -> Handle:
        return self._put_at(self._site_at(place), value)

    def put_tiles(self, values: Sequence[Any]) -> PerTile:
        handles = PerTile()
        for tiles, site in self._layout(len(values)):
            results = shares.Results({(tile, 0): values[tile] for tile in tiles})
            share = _Share(self._put_at(site, results), tiles, site)
            handles += [_Held(share, slot) for slot in results.entries]
        return handles

    def compute(self, lazy: Sequence[Any]) -> list[Handle]:
        return self._cluster.compute(lazy)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        self.wait(handles)
        wanted = _by_share(handles)
        found: dict[Key, Any] = {}
        workers = {share.site.worker for share in wanted if share.site.worker is not None}
        by_key = {share.future.key: slots for share, slots in wanted.items()}
        for answer in self._cluster.ask_workers(workers, shares.read_small, by_key):
            found |= answer
        rest = {handle.key: handle for handle in handles if isinstance(handle, Future)}
        for share, slots in wanted.items():
            if share.future.key not in found:
                rest[share.future.key] = self._picked(share, slots)
        self._cluster.wait(list(rest.values()))
        found |= zip(rest, self._cluster.fetch(list(rest.values())), strict=True)
        return [
            found[h.share.future.key].entries[h.slot] if isinstance(h, _Held) else found[h.key]
            for h in handles
        ]

    def wait(self, handles: Sequence[Handle]) -> None:
        futures = (each.share.future if isinstance(each, _Held) else each for each in handles)
        self._cluster.wait(list(dict.fromkeys(futures)))

    def on_every_worker(self, function: Callable[[], None]) -> None:
        self._cluster.on_every_worker(function)

    def close(self) -> None:
        self._cluster.release_all()

    def shares_of(self, count: int) -> list[range]:
        return [tiles for tiles, _ in self._layout(count)]

    def _layout(self, count: int) -> list[tuple[range, _Site]]:
        most = max(self.resources.memory / _TILE_BYTES, self.resources.threads_per_worker)
        if self._plan:  # Dask spills a result whole, and a task needs all of its own at once
            most = 1 if self._plan.spills else count
        # An adaptive cluster asks for no more threads than it has tasks.
        if self._adapts and len(self._cluster.slots) < self.resources.expected_threads:
            most = min(most, -(-count // (2 * len(set(self._cluster.slots)))))
        most = int(min(most, count))
        homes = (self._cluster.worker_at(place_of(tile, count)) for tile in range(count))
        layout, first = [], 0
        for worker, own in itertools.groupby(homes):
            size = len(list(own))
            pieces = -(-size // most)
            for start, stop in itertools.pairwise(size * i // pieces for i in range(pieces + 1)):
                tiles = range(first + start, first + stop)
                site = _Site(worker, place_of(tiles[0], count), place_of(tiles[-1], count))
                layout.append((tiles, site))
            first += size
        return layout

    def _site_at(self, place: float | None) -> _Site:
        return _Site(None) if place is None else _Site(self._cluster.worker_at(place), place, place)

    def _map(
        self,
        task: Callable[..., Any],
        args: Sequence[Any],
        parts: int | None,
        fleeting: bool = False,
    ) -> list[PerTile]:
        handles = [PerTile() for _ in range(parts or 1)]
        for tiles, site in self._layout(count_tiles(args)):
            own = [Each(a[tiles.start : tiles.stop]) if isinstance(a, PerTile) else a for a in args]
            share = self._start_share(site, tiles, task, own, parts, fleeting)
            for part, column in enumerate(handles):
                column += [_Held(share, (tile, part)) for tile in tiles]
        return handles

    def _submit_at(self, site: _Site, function: Callable[..., Any], *args: Any) -> Future:
        return self._start(
            shares.run_alone, site, *self._call(site, range(1), function, args, None)
        )

    def _put_at(self, site: _Site, value: Any) -> Future:
        # Scattered data die with their worker; a task's arguments stay with the scheduler.
        blob = pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)
        pieces = [blob[start : start + _PIECE_BYTES] for start in range(0, len(blob), _PIECE_BYTES)]
        sent = [self._cluster.start(_key(bytes), site.worker, bytes, piece) for piece in pieces[1:]]
        return self._cluster.start(_key(_unpack), site.worker, _unpack, [pieces[0], *sent])

    def _start_share(
        self,
        site: _Site,
        tiles: range,
        task: Callable[..., Any],
        args: Sequence[Any],
        parts: int | None,
        fleeting: bool = False,
    ) -> _Share:
        call, needs = self._call(site, tiles, task, args, parts)
        future = self._start(
            shares.run_fleeting if fleeting else shares.run_share, site, call, needs
        )
        return _Share(future, tiles, site, (call, needs) if fleeting else None)

    def _start(self, runner: Callable[..., Any], site: _Site, call: Call, needs: _Needs) -> Future:
        blob, futures = dumps((list(needs.futures), call)), list(needs.futures.values())
        return self._cluster.start(_key(call.function), site.worker, runner, blob, futures)

    def _call(
        self,
        site: _Site,
        tiles: range,
        function: Callable[..., Any],
        args: Sequence[Any],
        parts: int | None,
    ) -> tuple[Call, _Needs]:
        """Replace the handles by stand-ins, and start the tasks that send what is elsewhere."""
        needs = _Needs()

        def stand_in(argument: Any, sources: dict[_Share, Key]) -> Any:
            if type(argument) is list:
                return [stand_in(item, sources) for item in argument]
            if isinstance(argument, _Held):
                return Entry(sources[argument.share], argument.slot)
            return Whole(needs.add(argument)) if isinstance(argument, Future) else argument

        def sent_here(argument: Any) -> Any:
            if isinstance(argument, Inbox):
                return self._mail(argument, site, tiles, needs)
            if isinstance(argument, Each):
                return Each(sent_here(list(argument.values)))
            sources = {}
            for share, slots in _by_share([argument]).items():
                if site.meets(share.site):
                    needs.add_share(share)
                    sources[share] = share.future.key
                else:
                    sources[share] = needs.add(self._picked(share, slots))
            return stand_in(argument, sources)

        return Call(function, tiles, list(map(sent_here, args)), parts, needs.origins), needs

    def _mail(self, inbox: Inbox, site: _Site, tiles: range, needs: _Needs) -> Mail:
        mail, senders = Mail([], []), inbox.routes.senders_to(tiles)
        for share, part in {(inbox.sent[s].share, inbox.sent[s].slot[1]): 0 for s in senders}:
            own, slots = share.tiles, [(tile, part) for tile in share.tiles]
            if site.meets(share.site):
                needs.add_share(share)
                mail.near.extend(Entry(share.future.key, slot) for slot in slots)
                continue
            if inbox.routes.are_bulky:
                outbox = self._export(share, slots, shares.pick_messages, own, tiles)
            elif share.origin:
                outbox = share.future
            else:
                outbox = self._outbox(share, slots)
            mail.outboxes.append(needs.add(outbox))
        return mail

    def _picked(self, share: _Share, slots: list[Slot]) -> Future:
        return self._export(share, slots, shares.pick, tuple(slots))

    def _export(
        self, share: _Share, slots: list[Slot], function: Callable[..., Any], *args: Hashable
    ) -> Future:
        exports = self._exports_of(share)
        if (name := (function, *args, *slots)) not in exports:
            handles = [_Held(share, slot) for slot in slots]
            exports[name] = self._submit_at(share.site, function, *args, handles)
        return exports[name]

    def _outbox(self, share: _Share, slots: list[Slot]) -> Future:
        """For the messages of a task that was not fleeting."""
        exports = self._exports_of(share)
        if (name := (shares.post_messages, *slots)) not in exports:
            sent = Each([_Held(share, slot) for slot in slots])
            exports[name] = self._start_share(
                share.site, share.tiles, shares.post_messages, [sent], None, fleeting=True
            ).future
        return exports[name]

    def _exports_of(self, share: _Share) -> dict[Hashable, Future]:
        """Each is made once, so that a tile's state moves once to a worker that takes it over."""
        if share.exported_for != self._cluster.slots:
            share.exports, share.exported_for = {}, self._cluster.slots
        return share.exports


def _by_share(handles: Sequence[Any]) -> dict[_Share, list[Slot]]:
    """The slots of the tiles' results among these arguments, and in lists within them."""
    slots: dict[_Share, dict[Slot, None]] = defaultdict(dict)
    pending = list(handles)
    for each in pending:
        if type(each) is list:
            pending += each
        elif isinstance(each, _Held):
            slots[each.share][each.slot] = None
    return {share: list(own) for share, own in slots.items()}


def _key(function: Callable[..., Any]) -> str:
    return f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"


def _unpack(pieces: list[bytes]) -> Any:
    return pickle.loads(b"".join(pieces))
