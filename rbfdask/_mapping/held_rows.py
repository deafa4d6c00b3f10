"""All the rows of a stack's input in this process, parted by their labels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.remarks import recording
from rbfdask._fit.ingest.rows import Rows
from rbfdask._fit.ingest.sources import Source, gather_rows
from rbfdask._io.columns.labels import Labels, as_text, number_labels
from rbfdask._io.pieces import Piece
from rbfdask._io.points import PointFiles
from rbfdask._runtime.planning import size
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask.findings import RowsWithoutLabel

# A column's distinct cells in one piece, and each row's place among them.
_Coded = tuple[np.ndarray, Integers]


class HeldRows(NamedTuple):
    rows: Rows
    # Without labels, there is one group of all the rows.
    labels: Labels | None
    groups: list[Integers]
    # For each column of classes: the names of the codes 1, 2, ..., or none if it had numbers.
    class_names: list[list[str]]

    def of(self, group: int, columns: Sequence[int]) -> Rows:
        own = self.groups[group]
        rows = self.rows._replace(values=self.rows.values[:, :0]).select(own)
        return rows._replace(values=self.rows.values[own[:, None], columns])


def hold_rows(runtime: Runtime, files: PointFiles, source: Source) -> HeldRows:
    _refuse_if_too_many(source)
    points, values, *_ = rows = gather_rows(runtime, source)
    pieces = runtime.put_tiles(files.pieces) if files.holds_rows else PerTile(files.pieces)
    by_piece = runtime.gather(runtime.map_tiles(_coded_labels, pieces))
    columns = list(zip(*by_piece, strict=True))
    labels, class_names = None, []
    groups: list[Integers] = [np.arange(len(points))]
    if files.group:
        stated = [piece.reading.group_attributes for piece in files.pieces]
        labels, numbers = _numbered(files.group, stated, columns.pop(0), len(points))
        if lacking := int((np.isfinite(points).all(axis=1) & (numbers < 0)).sum()):
            warn_of_accuracy(RowsWithoutLabel(column=labels.name, count=lacking))
        order = np.argsort(numbers, kind="stable")
        groups = [*np.split(order, np.searchsorted(numbers[order], range(len(labels.nodes))))[1:]]
    for number, column in enumerate(columns):
        classes, numbers = _numbered("", [{}] * len(column), column, len(points))
        codes, names = _codes_of(classes, files.pieces[0].reading.nodata)
        class_names.append(names)
        values = np.insert(values, number, np.append(codes, np.nan)[numbers], axis=1)
    return HeldRows(rows._replace(values=values), labels, groups, class_names)


def _codes_of(classes: Labels, nodata: Sequence[float]) -> tuple[Floats, list[str]]:
    """Numbers are their own codes. Names are given theirs."""
    if classes.nodes.dtype.kind == "U" or classes.attributes:
        names = list(map(classes.describe, range(len(classes.nodes))))
        return np.arange(1.0, len(names) + 1), names
    return np.where(np.isin(classes.nodes, nodata), np.nan, classes.nodes), []


def _refuse_if_too_many(source: Source) -> None:
    needed = 2 * 8 * (source.dimension + source.all_columns + 3) * source.rows
    if needed > (memory := Resources.of_this_process().memory):
        raise InputError(
            f"The rows of all the maps are held in one process, and would take about "
            f"{size(needed)} of its {size(memory)}. Split the input, such as by month."
        )


def _coded_labels(piece: Piece) -> list[_Coded]:
    with recording():  # reading the numbers has said it all
        columns = piece.read_labels()
    plain = (cells if cells.dtype.kind in "fiuM" else cells.astype(str) for cells in columns)
    return [np.unique(cells, return_inverse=True) for cells in plain]


def _numbered(
    name: str, stated: Sequence[Mapping[str, str]], pieces: Sequence[_Coded], count: int
) -> tuple[Labels, Integers]:
    cells, attributes = [distinct for distinct, _ in pieces], stated[0]
    # Files may differ in their format, or in the epoch of their times.
    if len({each.dtype.kind for each in cells}) > 1 or any(own != attributes for own in stated):
        cells, attributes = list(map(as_text, cells, stated)), {}
    labels, numbers = number_labels(name, np.concatenate(cells), attributes)
    starts = np.cumsum([0, *map(len, cells)])
    rows = [numbers[start + own] for start, (_, own) in zip(starts, pieces, strict=False)]
    if sum(map(len, rows)) != count or not len(labels.nodes):
        raise InputError(
            f"The column {name or 'of classes'} does not have a label for each row. Check it."
        )
    return labels, np.concatenate(rows)
