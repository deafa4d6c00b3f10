"""Exchanging rows between tiles.

A tile's *halo* is the rows of other tiles that it reads. Its *rim* is its own rows that others
read. Only rims and halos travel. A tile's *extended* rows are its own and its halo's, in order.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers


class Links(NamedTuple):
    """One tile's part in an exchange."""

    # How many of the extended rows precede the tile's own.
    offset: int
    size: int
    rim: Integers
    # The tiles that own the halo, and which rows of their rims make it up.
    owners: list[int]
    rim_rows: list[Integers]
    # The tiles that read from this one: where in their halos, and which rows of this tile.
    readers: list[int]
    halo_starts: list[int]
    own_rows: list[Integers]

    @property
    def own(self) -> slice:
        return slice(self.offset, self.offset + self.size)

    def extend(self, own: np.ndarray, rims: list[np.ndarray]) -> np.ndarray:
        """The extended rows, from the tile's own and the rims of its ``owners``."""
        parts = [rim[rows] for rim, rows in zip(rims, self.rim_rows, strict=True)]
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


def link_tiles(edges: Integers, halos: list[Integers]) -> list[Links]:
    """Tile t owns the rows ``edges[t]`` to ``edges[t + 1]``, and reads the sorted ``halos[t]``."""
    tiles = range(len(halos))
    cuts = np.array([np.searchsorted(halo, edges) for halo in halos])
    reads = np.diff(cuts) > 0

    def rows_read(reader: int, owner: int) -> Integers:
        return halos[reader][cuts[reader, owner] : cuts[reader, owner + 1]] - edges[owner]

    rims = [
        np.flatnonzero(np.bincount(np.concatenate([rows_read(reader, owner) for reader in tiles])))
        for owner in tiles
    ]
    links = []
    for tile in tiles:
        owners = np.flatnonzero(reads[tile]).tolist()
        readers = np.flatnonzero(reads[:, tile]).tolist()
        links.append(
            Links(
                offset=int(cuts[tile, tile]),
                size=int(edges[tile + 1] - edges[tile]),
                rim=rims[tile],
                owners=owners,
                rim_rows=[np.searchsorted(rims[o], rows_read(tile, o)) for o in owners],
                readers=readers,
                halo_starts=[int(cuts[reader, tile]) for reader in readers],
                own_rows=[rows_read(reader, tile) for reader in readers],
            )
        )
    return links
