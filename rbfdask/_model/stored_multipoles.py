"""A large model's multipoles in the checkpoint store, so that a worker reads only its own."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._fmm.summary import Summary
from rbfdask._store.checkpoints import CheckpointStore

# A level up to this size goes to every worker whole. A larger one is cut into pages.
_SENT_BYTES, _PAGE_BYTES = 1 << 22, 1 << 19


@dataclass(frozen=True)
class _StoredLevel:
    checkpoints: CheckpointStore
    folder: str
    rows_per_page: int

    def __getitem__(self, rows: Integers) -> Floats:
        pages, within = np.divmod(rows, self.rows_per_page)
        return np.array([_page(self, p)[i] for p, i in zip(pages.tolist(), within, strict=True)])


@lru_cache(maxsize=64)
def _page(level: _StoredLevel, number: int) -> Floats:
    return level.checkpoints.read_arrays(f"{level.folder}/{number}")["multipoles"]


def with_large_levels_stored(summary: Summary, checkpoints: CheckpointStore) -> Summary:
    checkpoints.clear("multipoles")
    levels = list(summary.multipoles)
    for level, multipoles in enumerate(levels):
        if isinstance(multipoles, np.ndarray) and multipoles.nbytes > _SENT_BYTES:
            folder, rows = (
                checkpoints.fresh_name("multipoles"),
                -(-_PAGE_BYTES // multipoles[0].nbytes),
            )
            for number, start in enumerate(range(0, len(multipoles), rows)):
                page = multipoles[start : start + rows]
                checkpoints.write_arrays(f"{folder}/{number}", multipoles=page)
            levels[level] = _StoredLevel(checkpoints, folder, rows)
    return summary._replace(multipoles=levels)
