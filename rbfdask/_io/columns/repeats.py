"""Finding the column that tells a table's rows at one place apart, such as their date."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.remarks import recording
from rbfdask._io.columns.names import words_of
from rbfdask._io.opening import opened_table
from rbfdask._io.options import ReadOptions
from rbfdask._io.pieces import Piece, pieces_of
from rbfdask._io.table import Table

_LIKELIEST = {"date", "time", "day", "datetime", "timestamp", "year", "month", "depth", "level"}
_MOST_TRIED = 8


def column_that_tells_apart(piece: Piece, options: ReadOptions) -> str | None:
    """Return its name, or its number if it has none, as ``by`` takes them."""
    with recording(), opened_table(piece.file, replace(options, keeps_gaps=True)) as table:
        others = [p for p in range(len(table.names)) if p not in piece.reading.positions]
        others.sort(key=lambda p: _LIKELIEST.isdisjoint(words_of(table.names[p])))
        found = next((p for p in others[:_MOST_TRIED] if _tells_apart(table, p, piece)), None)
    return None if found is None else table.names[found] or str(found + 1)


def _tells_apart(table: Table, position: int, piece: Piece) -> bool:
    with suppress(InputError):
        first = pieces_of(piece.file, table, replace(piece.reading, labelled=(position,)))[0]
        places, [labels] = (
            np.column_stack(first.read()[: piece.reading.dimension]),
            first.read_labels(),
        )
        distinct, numbers = np.unique(labels, return_inverse=True)
        alone, together = (len(np.unique(r, axis=0)) for r in (places, np.c_[places, numbers]))
        # A column that numbers the rows would part anything.
        return 2 * len(distinct) <= len(labels) and together - alone > (len(labels) - alone) / 2
    return False
