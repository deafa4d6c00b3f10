"""Exchanging rows between tiles.

A tile's *halo* is the rows of other tiles that it reads; those are its *owners*, and it is one of
their *readers*. A tile's *extended* rows are its own and its halo's, in order.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._runtime.runtime import Inbox, PerTile, Routes, Runtime


class Links(NamedTuple):
    """One tile's part in an exchange."""

    # How many of the extended rows precede the tile's own.
    offset: int
    size: int
    # For each owner, where its rows are among the extended. For each reader, the rows it reads.
    halo_runs: dict[int, slice]
    read_rows: dict[int, Integers]

    @property
    def own(self) -> slice:
        return slice(self.offset, self.offset + self.size)

    def to_readers(self, own: np.ndarray) -> dict[int, np.ndarray]:
        return {reader: own.take(rows, axis=0) for reader, rows in self.read_rows.items()}

    def extend(self, own: np.ndarray, received: list[np.ndarray]) -> np.ndarray:
        """Build the extended rows from the tile's own and those that its owners sent."""
        before = sum(run.start < self.offset for run in self.halo_runs.values())
        return np.concatenate([*received[:before], own, *received[before:]])

    def to_owners(self, extended: Floats) -> dict[int, Floats]:
        return {owner: extended[run] for owner, run in self.halo_runs.items()}

    def collect(self, own: Floats, received: list[Floats]) -> Floats:
        """Add to ``own`` what the readers computed for these rows in their halos."""
        total = own.copy()
        for part, rows in zip(received, self.read_rows.values(), strict=True):
            total[rows] += part
        return total


class Exchange(NamedTuple):
    """An exchange as the driver sees it: which tiles are neighbours. ``links`` stay with tiles."""

    outward: Routes
    inward: Routes
    links: PerTile

    @classmethod
    def of(
        cls, runtime: Runtime, edges: Integers, halos: PerTile, are_bulky: bool = False
    ) -> "Exchange":
        """Tile t owns the rows ``edges[t]`` to ``edges[t + 1]`` and reads the sorted halos[t]."""
        owners, requests = runtime.map_tiles_in_parts(2, _request_rows, halos, edges)
        outward = Routes(runtime.gather(owners), are_bulky)
        inward, tiles = outward.reversed(), PerTile(range(len(halos)))
        readers = PerTile(map(tuple, inward.senders))
        links = runtime.map_tiles(_link, tiles, edges, requests, readers, Inbox(requests, inward))
        return cls(outward, inward, links)

    def from_owners(self, sent: PerTile) -> Inbox:
        return Inbox(sent, self.outward)

    def from_readers(self, sent: PerTile) -> Inbox:
        return Inbox(sent, self.inward)


def _request_rows(halo: Integers, edges: Integers) -> tuple[list[int], dict[int, Integers]]:
    cuts = np.searchsorted(halo, edges)
    requests = {
        owner: (halo[cuts[owner] : cuts[owner + 1]] - edges[owner]).astype(np.int32)
        for owner in np.flatnonzero(np.diff(cuts)).tolist()
    }
    return list(requests), requests


def _link(
    tile: int,
    edges: Integers,
    requests: dict[int, Integers],
    readers: tuple[int, ...],
    requested: list[Integers],
) -> Links:
    size = int(edges[tile + 1] - edges[tile])
    runs, start = {}, 0
    for owner in sorted([tile, *requests]):
        stop = start + (size if owner == tile else len(requests[owner]))
        runs[owner], start = slice(start, stop), stop
    return Links(runs.pop(tile).start, size, runs, dict(zip(readers, requested, strict=True)))
