"""Exchanging rows between tiles.

A tile's *halo* is the rows of other tiles that it reads. Its *rows to send* are its own that others
read. Nothing else travels. A tile's *extended* rows are its own and its halo's, in order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._runtime.runtime import Handle, PerTile, Runtime, place_of


class Links(NamedTuple):
    """One tile's part in an exchange."""

    # How many of the extended rows precede the tile's own.
    offset: int
    size: int
    rows_to_send: Integers
    # The tiles that own the halo, and which of their sent rows make it up.
    owners: list[int]
    received_rows: list[Integers]
    # The tiles that read from this one: where in their halos, and which rows of this tile.
    readers: list[int]
    halo_starts: list[int]
    own_rows: list[Integers]

    @property
    def own(self) -> slice:
        return slice(self.offset, self.offset + self.size)

    def extend(self, own: np.ndarray, received: list[np.ndarray]) -> np.ndarray:
        """The extended rows, from the tile's own and those that its ``owners`` sent."""
        parts = [sent[rows] for sent, rows in zip(received, self.received_rows, strict=True)]
        halo = np.concatenate([own[:0], *parts])
        return np.concatenate([halo[: self.offset], own, halo[self.offset :]])

    def halo_of(self, extended: Floats) -> Floats:
        return np.delete(extended, self.own, axis=0)

    def collect(self, own: Floats, halos: list[Floats]) -> Floats:
        """``own`` plus what the ``readers`` computed for these rows in their halos."""
        total = own.copy()
        for halo, start, rows in zip(halos, self.halo_starts, self.own_rows, strict=True):
            total[rows] += halo[start : start + len(rows)]
        return total


class RowsToSend(NamedTuple):
    """A tile's rows that others read; and for each reader, where in its halo, and which rows."""

    rows: Integers
    halo_starts: list[int]
    own_rows: list[Integers]


class Exchange(NamedTuple):
    """The driver knows only which tiles are neighbours. Their ``links`` stay with them."""

    owners: list[list[int]]
    readers: list[list[int]]
    links: PerTile
    # If given, its tasks cut what each pair of tiles exchanges out of the sent rows and halos.
    cutter: Runtime | None = None

    @classmethod
    def of(
        cls, runtime: Runtime, edges: Integers, halos: PerTile, by_pairs: bool = False
    ) -> "Exchange":
        """Tile t owns the rows ``edges[t]`` to ``edges[t + 1]`` and reads the sorted halos[t].

        ``by_pairs`` costs a task for each pair. It pays where tiles send most of their rows.
        """
        tiles = PerTile(range(len(halos)))
        owners = runtime.gather(runtime.map_tiles(_find_owners, halos, edges))
        readers: list[list[int]] = [[] for _ in tiles]
        for reader, owned_by in enumerate(owners):
            for owner in owned_by:
                readers[owner].append(reader)
        exchange = cls(owners, readers, PerTile())
        to_send = runtime.map_tiles(_find_rows_to_send, tiles, edges, exchange.from_readers(halos))
        neighbours = PerTile(owners), exchange.from_owners(to_send), PerTile(readers)
        links = runtime.map_tiles(_link, tiles, edges, halos, to_send, *neighbours)
        if by_pairs:
            return cls(owners, readers, runtime.map_tiles(_link_by_pairs, links), runtime)
        return cls(owners, readers, links)

    def from_owners(self, sent: PerTile) -> PerTile:
        return self._deliver(sent, self.owners, _cut_from_sent)

    def from_readers(self, halos: PerTile) -> PerTile:
        return self._deliver(halos, self.readers, _cut_from_halo)

    def _deliver(
        self, parcels: PerTile, senders: list[list[int]], cut: Callable[..., Floats]
    ) -> PerTile:
        def parcel(sender: int, receiver: int) -> Handle:
            if self.cutter is None:
                return parcels[sender]
            arguments = parcels[sender], self.links[sender], receiver
            return self.cutter.submit(cut, *arguments, place=place_of(sender, len(senders)))

        return PerTile([parcel(each, tile) for each in own] for tile, own in enumerate(senders))


def _link_by_pairs(links: Links) -> Links:
    whole: list[Integers] = [np.arange(len(rows), dtype=np.int32) for rows in links.received_rows]
    return links._replace(received_rows=whole, halo_starts=[0] * len(links.readers))


def _cut_from_sent(sent: Floats, links: Links, reader: int) -> Floats:
    return sent[np.searchsorted(links.rows_to_send, links.own_rows[links.readers.index(reader)])]


def _cut_from_halo(halo: Floats, links: Links, owner: int) -> Floats:
    *before, size = map(len, links.received_rows[: links.owners.index(owner) + 1])
    return halo[sum(before) : sum(before) + size].copy()


def _find_owners(halo: Integers, edges: Integers) -> list[int]:
    return np.flatnonzero(np.diff(np.searchsorted(halo, edges))).tolist()


def _rows_in(tile: int, edges: Integers, halo: Integers) -> tuple[int, Integers]:
    first, last = np.searchsorted(halo, edges[tile : tile + 2])
    return int(first), (halo[first:last] - edges[tile]).astype(np.int32)


def _find_rows_to_send(tile: int, edges: Integers, halos: list[Integers]) -> RowsToSend:
    reads = [_rows_in(tile, edges, halo) for halo in halos]
    is_read = np.zeros(edges[tile + 1] - edges[tile], dtype=bool)
    for _, rows in reads:
        is_read[rows] = True
    to_send = np.flatnonzero(is_read).astype(np.int32)
    return RowsToSend(to_send, [start for start, _ in reads], [rows for _, rows in reads])


def _link(
    tile: int,
    edges: Integers,
    halo: Integers,
    to_send: RowsToSend,
    owners: list[int],
    owners_rows: list[RowsToSend],
    readers: list[int],
) -> Links:
    received_rows: list[Integers] = [
        np.searchsorted(theirs.rows, _rows_in(owner, edges, halo)[1]).astype(np.int32)
        for owner, theirs in zip(owners, owners_rows, strict=True)
    ]
    offset, size = _rows_in(tile, edges, halo)[0], int(edges[tile + 1] - edges[tile])
    return Links(
        offset,
        size,
        to_send.rows,
        owners,
        received_rows,
        readers,
        to_send.halo_starts,
        to_send.own_rows,
    )
