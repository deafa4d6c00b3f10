"""Tile tasks on Dask's distributed scheduler, which gets one task for each worker's share of them.

Dask moves a task's result whole. So what another worker needs of a share's results is first
picked out, by a further task beside them. ``shares.py``, ``mail.py`` and ``readouts.py`` have the
workers' side.
"""

import itertools
import pickle
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from dask.typing import Key
from distributed import Client, Future
from distributed.protocol.pickle import dumps

from rbfdask._base.events import Progress, Stage, emit
from rbfdask._runtime.dask import shares
from rbfdask._runtime.dask.clients import most_workers
from rbfdask._runtime.dask.cluster import Cluster
from rbfdask._runtime.dask.graphs import MOST_BYTES
from rbfdask._runtime.dask.handles import Held, Needs, Share, Site, by_share
from rbfdask._runtime.dask.readouts import Wanted
from rbfdask._runtime.dask.shares import Call, Each, Entry, Mail, Slot
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Handle, Inbox, PerTile, Runtime, count_tiles, place_of

# The most that a tile holds, which bounds a share before there is a plan.
_TILE_BYTES = 250e6
# Dask spills a result whole. So a worker whose memory is full has so many shares. If the plan is to
# spill, each thread has so many, and those that run at once are then a small part of the whole.
_SHARES_WHEN_FULL, _SHARES_WHEN_SPILLING = 8, 16
# Chunks go out in batches, two to a worker at once. A batch grows while it comes back within so
# many seconds for each worker, which bounds the scheduler's load and lets other jobs in between.
_BATCHES_AHEAD, _SECONDS_A_WORKER, _LEAST_SECONDS = 2, 0.02, 0.3
# So that the workers end together, each gets at least so many batches.
_LEAST_BATCHES = 16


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

    def submit_parts(self, parts: int, function: Callable[..., Any], *args: Any) -> list[Handle]:
        share = self._start_share(self._site_at(0), range(1), function, args, parts)
        return [Held(share, (0, part)) for part in range(parts)]

    def map_tiles(self, task: Callable[..., Any], *args: Any) -> PerTile:
        return self._map(task, args, None)[0]

    def map_tiles_in_parts(
        self, parts: int, task: Callable[..., Any], *args: Any, fleeting: bool = False
    ) -> list[PerTile]:
        return self._map(task, args, parts, fleeting)

    def map_messages(self, task: Callable[..., dict[int, Any]], *args: Any) -> PerTile:
        return self._map(task, args, None, fleeting=True)[0]

    def post(self, inbox: Inbox) -> Inbox:
        for tiles, site in self._layout(len(inbox.routes.senders)):
            self._mail(inbox, site, tiles, Needs())
        return inbox

    def map_chunks(
        self,
        stage: Stage,
        task: Callable[..., Any],
        chunks: Sequence[Any],
        *args: Any,
        done: int = 0,
    ) -> list[Any]:
        total, results, first, rounds = done + len(chunks), {}, 0, 1
        running: dict[Share, float] = {}
        emit(Progress(stage, done, total))
        while first < len(chunks) or running:
            threads, busy = Counter(self._cluster.slots), Counter(s.site.worker for s in running)
            worker = min(threads, key=busy.__getitem__)
            if first < len(chunks) and busy[worker] < _BATCHES_AHEAD:
                rounds = min(rounds, -(-len(chunks) // (_LEAST_BATCHES * threads.total())))
                batch = range(first, min(first + rounds * threads[worker], len(chunks)))
                given, first = (*args, Each([chunks[i] for i in batch])), batch.stop
                share = self._start_share(Site(worker, -1, -1), batch, task, given, None)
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
            share = Share(self._put_at(site, results), tiles, site)
            handles += [Held(share, slot) for slot in results.entries]
        return handles

    def compute(self, lazy: Sequence[Any]) -> list[Handle]:
        return self._cluster.compute(lazy)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        wanted = by_share(handles)
        found = self._read_out(wanted)
        if late := {share: own for share, own in wanted.items() if share.future.key not in found}:
            self._cluster.wait([share.future for share in late])
            found |= self._read_out(late)
        whole = {handle.key: handle for handle in handles if isinstance(handle, Future)}
        picked = {
            share.future.key: self._picked(share, slots)
            for share, slots in late.items()
            if share.future.key not in found
        }
        self._cluster.wait(rest := [*whole.values(), *picked.values()])
        for key, result in zip([*whole, *picked], self._cluster.fetch(rest), strict=True):
            found[key] = result.entries if key in picked else result
        return [
            found[h.share.future.key][h.slot] if isinstance(h, Held) else found[h.key]
            for h in handles
        ]

    def _read_out(self, wanted: dict[Share, list[Slot]]) -> dict[Key, Any]:
        by_worker: dict[int, Wanted] = defaultdict(dict)
        for share, slots in wanted.items():
            if share.site.worker is not None:
                by_worker[share.site.worker][share.future.key] = slots
        return self._cluster.read_out(by_worker, [share.future for share in wanted])

    def wait(self, handles: Sequence[Handle]) -> None:
        futures = (each.share.future if isinstance(each, Held) else each for each in handles)
        self._cluster.wait(list(dict.fromkeys(futures)))

    def wait_with_progress(self, stage: Stage, handles: Sequence[Handle], done: int = 0) -> None:
        """A share may take minutes, so the workers are asked how far theirs have come."""
        sizes = Counter(each.share.future if isinstance(each, Held) else each for each in handles)
        total, shown = done + len(handles), done - 1

        def show(within: dict[Key, int]) -> None:
            nonlocal shown
            finished = done + sum(
                size if each.status == "finished" else min(within.get(each.key, 0), size - 1)
                for each, size in sizes.items()
            )
            while shown < finished:
                emit(Progress(stage, shown := shown + 1, total))

        show({})
        while pending := [each for each in sizes if each.status != "finished"]:
            self._cluster.wait(pending, "FIRST_COMPLETED", lambda: show(self._cluster.tiles_done()))
            show({})

    def on_every_worker(self, function: Callable[[], None]) -> None:
        self._cluster.on_every_worker(function)

    def close(self) -> None:
        self._cluster.release_all()

    def shares_of(self, count: int) -> list[range]:
        return [tiles for tiles, _ in self._layout(count)]

    @property
    def _spills(self) -> bool:
        return bool(self._plan and self._plan.spills)

    @property
    def _least_shares(self) -> int:
        """Cut the tiles finely enough for the plan's memory, however many they are."""
        if not (self._plan and self._plan.spills):
            return 1
        if self._plan.memory_per_worker <= self.resources.spill_share * self.resources.memory:
            return _SHARES_WHEN_FULL * self.resources.workers
        return _SHARES_WHEN_SPILLING * self.resources.threads

    def _layout(self, count: int) -> list[tuple[range, Site]]:
        most = max(self.resources.memory / _TILE_BYTES, self.resources.threads_per_worker)
        if self._plan:
            most = max(count // self._least_shares, 1)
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
                site = Site(worker, place_of(tiles[0], count), place_of(tiles[-1], count))
                layout.append((tiles, site))
            first += size
        return layout

    def _site_at(self, place: float | None) -> Site:
        return Site(None) if place is None else Site(self._cluster.worker_at(place), place, place)

    def _map(
        self,
        task: Callable[..., Any],
        args: Sequence[Any],
        parts: int | None,
        fleeting: bool = False,
    ) -> list[PerTile]:
        # What a fleeting task keeps would be lost by spilling.
        fleeting &= not self._spills
        handles = [PerTile() for _ in range(parts or 1)]
        for tiles, site in self._layout(count_tiles(args)):
            own = [Each(a[tiles.start : tiles.stop]) if isinstance(a, PerTile) else a for a in args]
            share = self._start_share(site, tiles, task, own, parts, fleeting)
            for part, column in enumerate(handles):
                column += [Held(share, (tile, part)) for tile in tiles]
        return handles

    def _submit_at(self, site: Site, function: Callable[..., Any], *args: Any) -> Future:
        return self._start(
            shares.run_alone, site, *self._call(site, range(1), function, args, None)
        )

    def _put_at(self, site: Site, value: Any) -> Future:
        # Scattered data die with their worker; a task's arguments stay with the scheduler.
        # As an array, a piece is not copied each time that its task is pickled.
        blob = np.frombuffer(pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL), np.uint8)
        *pieces, last = np.split(blob, range(MOST_BYTES, len(blob), MOST_BYTES))
        sent = [self._cluster.start(_key(_piece), site.worker, _piece, each) for each in pieces]
        return self._cluster.start(_key(_unpack), site.worker, _unpack, last, sent)

    def _start_share(
        self,
        site: Site,
        tiles: range,
        task: Callable[..., Any],
        args: Sequence[Any],
        parts: int | None,
        fleeting: bool = False,
    ) -> Share:
        call, needs = self._call(site, tiles, task, args, parts)
        future = self._start(
            shares.run_fleeting if fleeting else shares.run_share, site, call, needs
        )
        return Share(future, tiles, site, (call, needs) if fleeting else None)

    def _start(self, runner: Callable[..., Any], site: Site, call: Call, needs: Needs) -> Future:
        blob, futures = dumps((list(needs.futures), call)), list(needs.futures.values())
        # Another worker is waiting for these, and they take no time.
        is_urgent = call.function in (shares.pick, shares.pick_messages, shares.post_messages)
        key = _key(call.function)
        return self._cluster.start(key, site.worker, runner, blob, futures, is_urgent)

    def _call(
        self,
        site: Site,
        tiles: range,
        function: Callable[..., Any],
        args: Sequence[Any],
        parts: int | None,
    ) -> tuple[Call, Needs]:
        """Replace the handles by stand-ins, and start the tasks that send what is elsewhere."""
        needs = Needs()
        sent = [self._sent_to(site, tiles, argument, needs) for argument in args]
        return Call(function, tiles, sent, parts, needs.origins), needs

    def _sent_to(self, site: Site, tiles: range, argument: Any, needs: Needs) -> Any:
        if isinstance(argument, Inbox):
            return self._mail(argument, site, tiles, needs)
        if isinstance(argument, Each):
            return Each(self._sent_to(site, tiles, list(argument.values), needs))
        sources = {}
        for share, slots in by_share([argument]).items():
            if site.meets(share.site):
                needs.add_share(share)
                sources[share] = share.future.key
            else:
                sources[share] = needs.add(self._picked(share, slots))
        return needs.stand_in(argument, sources)

    def _mail(self, inbox: Inbox, site: Site, tiles: range, needs: Needs) -> Mail:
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

    def _picked(self, share: Share, slots: list[Slot]) -> Future:
        return self._export(share, slots, shares.pick, tuple(slots))

    def _export(
        self, share: Share, slots: list[Slot], function: Callable[..., Any], *args: Hashable
    ) -> Future:
        exports = self._exports_of(share)
        if (name := (function, *args, *slots)) not in exports:
            handles = [Held(share, slot) for slot in slots]
            exports[name] = self._submit_at(share.site, function, *args, handles)
        return exports[name]

    def _outbox(self, share: Share, slots: list[Slot]) -> Future:
        """Make an outbox for the messages of a task that was not fleeting."""
        exports = self._exports_of(share)
        if (name := (shares.post_messages, *slots)) not in exports:
            sent = Each([Held(share, slot) for slot in slots])
            exports[name] = self._start_share(
                share.site, share.tiles, shares.post_messages, [sent], None, fleeting=True
            ).future
        return exports[name]

    def _exports_of(self, share: Share) -> dict[Hashable, Future]:
        """Return a share's exports. They are kept, so that a tile's state moves only once."""
        if share.exported_for != self._cluster.slots:
            share.exports, share.exported_for = {}, self._cluster.slots
        return share.exports


def _key(function: Callable[..., Any]) -> str:
    return f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"


def _piece(piece: np.ndarray, earlier: list[np.ndarray]) -> np.ndarray:
    return piece


def _unpack(last: np.ndarray, earlier: list[np.ndarray]) -> Any:
    return pickle.loads(np.concatenate([*earlier, last]).data)
