"""Reading a stack's rows, numbering their labels and classes, and dealing them by label."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Stage
from rbfdask._base.remarks import pass_on, recording, with_remarks
from rbfdask._fit.ingest.rows import Rows
from rbfdask._fit.ingest.shuffle import deal
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import Batch, digest_of
from rbfdask._io.arrays import finite_rows
from rbfdask._io.columns.labels import Labels, as_text, number_labels
from rbfdask._io.pieces import Piece, in_batches
from rbfdask._io.points import PointFiles
from rbfdask._io.table import ROWS_PER_PART
from rbfdask._mapping.held_rows import GIVEN, PLACED, HeldRows, LabelledRows
from rbfdask._runtime.planning import size
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask.findings import RowsWithoutLabel

# The driver sees about so many of the rows.
_SAMPLED_ROWS = 100_000


class _Tally(NamedTuple):
    # The labels that a batch has, and the counts of each.
    labels: Integers
    counts: Integers
    sample: LabelledRows
    digest: int


def hold_rows(runtime: Runtime, files: PointFiles, source: Source) -> HeldRows:
    _refuse_if_too_many(source, runtime.resources)
    batches = PerTile(in_batches(files.pieces))
    batches = runtime.put_tiles(batches) if files.holds_rows else batches
    read, cells, facts = runtime.map_tiles_in_parts(3, _read, batches, *source.load(runtime))
    sizes, precisions, distinct, remarks = zip(
        *runtime.gather_with_progress(Stage.READING, facts), strict=True
    )
    pass_on(remarks)

    # Number each column of labels or classes alike in all the pieces.
    labels, class_names = None, []
    tables: list[list[np.ndarray]] = []
    for column in zip(*(piece for batch in distinct for piece in batch), strict=True):
        if files.group and labels is None:
            stated = [piece.reading.group_attributes for piece in files.pieces]
            labels, numbers = _numbered(files.group, stated, column)
            tables.append(numbers)
        else:
            classes, numbers = _numbered("", [{}] * len(column), column)
            codes, names = _codes_of(classes, files.pieces[0].reading.nodata)
            class_names.append(names)
            tables.append([np.append(codes, np.nan)[own] for own in numbers])
    ends, starts = np.cumsum([0, *map(len, distinct)]), np.cumsum([0, *sizes]).tolist()
    own = PerTile([table[ends[i] : ends[i + 1]] for table in tables] for i in range(len(sizes)))
    given = files.group, source.columns, -(-max(starts[-1], 1) // _SAMPLED_ROWS)
    buckets, handles = runtime.map_tiles_in_parts(
        2, _labelled, read, cells, own, PerTile(starts[:-1]), *given
    )
    del read, cells
    tallies: list[_Tally] = runtime.gather(handles)

    # The last row of the counts is for the rows that have no label.
    counts = np.zeros((1 + (len(labels.nodes) if labels else 1), 4), dtype=np.int64)
    for tally in tallies:
        counts[tally.labels] += tally.counts
    if labels and (lacking := int(counts[-1, PLACED])):
        warn_of_accuracy(RowsWithoutLabel(column=labels.name, count=lacking))
    before = np.cumsum(counts[:-1, GIVEN]) - counts[:-1, GIVEN]
    homes = np.unique(before // ROWS_PER_PART, return_inverse=True)[1]
    if labels:
        buckets = deal(runtime, buckets, int(homes[-1]) + 1, partial(_by_label, homes))
        buckets = runtime.map_tiles(_in_order_of_labels, buckets)
    sample = join_columns([tally.sample for tally in tallies])
    digest = f"{starts[-1]}-{sum(tally.digest for tally in tallies) % 2**64:016x}"
    return HeldRows(
        buckets, labels, homes, counts[:-1], class_names, sample, max(precisions), digest
    )


def _read(pieces: list[Piece], read: Any, *args: Any) -> tuple[Rows, list[list[Integers]], Any]:
    """Return the rows, their places among each piece's distinct cells, and the driver's part."""
    rows, remarks = with_remarks(read, *args)
    coded = [_coded_labels(piece) for piece in pieces]
    distinct, places = ([[column[i] for column in own] for own in coded] for i in (0, 1))
    return rows, places, (len(rows.points), rows.precision, distinct, remarks)


def _labelled(
    rows: Rows,
    places: list[list[Integers]],
    tables: list[list[np.ndarray]],
    start: int,
    group: str | None,
    columns: int,
    step: int,
) -> tuple[LabelledRows, _Tally]:
    count, found = len(rows.points), []
    for number, by_piece in enumerate(tables):
        found.append(
            np.concatenate([t[own[number]] for t, own in zip(by_piece, places, strict=True)])
        )
        if len(found[-1]) != count:
            raise _lacking_labels("" if number else group)
    labels = found.pop(0) if group else np.zeros(count, dtype=np.int64)
    values = np.column_stack([*found, rows.values])
    groups = None if rows.groups is None else rows.groups.astype(object)
    own = LabelledRows(
        rows.points, values, rows.smoothing, start + np.arange(count), labels, groups
    )

    is_placed, known = finite_rows(own.points), np.isfinite(values[:, :columns]).sum(axis=1)
    kinds = known >= 0, is_placed, is_placed & (known == columns), is_placed & (known % columns > 0)
    present, places_among = np.unique(labels, return_inverse=True)
    counts = np.column_stack(
        [np.bincount(places_among[kind], None, len(present)) for kind in kinds]
    )
    sampled = [np.flatnonzero(own.numbers % step == 0), *_extremes(own.points, values[:, :columns])]
    sampled += [np.unique(classes, return_index=True)[1] for classes in found]
    return own, _Tally(
        present, counts, own.select(np.unique(np.concatenate(sampled))), _digest(own)
    )


def _extremes(points: Floats, values: Floats) -> list[Integers]:
    """List the rows with the least and the greatest of each column, and of the values' sum."""
    with np.errstate(all="ignore"):
        sums = values.sum(axis=1)
    columns = (own for own in (*points.T, *values.T, sums) if not np.isnan(own).all())
    return [np.array([np.nanargmin(own), np.nanargmax(own)]) for own in columns]


def _digest(rows: LabelledRows) -> int:
    import pandas

    labels = [rows.labels]
    if rows.groups is not None:
        labels.append(pandas.util.hash_array(rows.groups.astype(str).astype(object)))
    table = np.column_stack([rows.values, *labels])
    return digest_of(Batch(rows.points, table, rows.smoothing, rows.numbers), 0)


def _by_label(homes: Integers, rows: Any) -> Integers:
    return homes[np.maximum(rows.labels, 0)]


def _in_order_of_labels(rows: LabelledRows) -> LabelledRows:
    return rows.select(np.lexsort([rows.numbers, rows.labels]))


def _codes_of(classes: Labels, nodata: Sequence[float]) -> tuple[Floats, list[str]]:
    """Numbers are their own codes. Names are given theirs."""
    if classes.nodes.dtype.kind == "U" or classes.attributes:
        names = list(map(classes.describe, range(len(classes.nodes))))
        return np.arange(1.0, len(names) + 1), names
    return np.where(np.isin(classes.nodes, nodata), np.nan, classes.nodes), []


def bytes_to_hold(source: Source) -> int:
    return 2 * 8 * (source.dimension + source.all_columns + 3) * source.rows


def _refuse_if_too_many(source: Source, resources: Resources) -> None:
    if (needed := bytes_to_hold(source)) > (memory := resources.workers * resources.memory):
        raise InputError(
            f"The rows of all the maps would take about {size(needed)} of memory, and there is "
            f"{size(memory)}. Add workers, or split the input, such as by month."
        )


def _coded_labels(piece: Piece) -> list[tuple[np.ndarray, Integers]]:
    """Return each column's distinct cells, and each row's place among them."""
    with recording():  # reading the numbers has said it all
        columns = piece.read_labels()
    plain = (cells if cells.dtype.kind in "fiuM" else cells.astype(str) for cells in columns)
    return [np.unique(cells, return_inverse=True) for cells in plain]


def _numbered(
    name: str, stated: Sequence[Mapping[str, str]], cells: Sequence[np.ndarray]
) -> tuple[Labels, list[Integers]]:
    """Return the labels, and for each piece the number of each of its distinct cells."""
    attributes = stated[0]
    # Files may differ in their format, or in the epoch of their times.
    if len({each.dtype.kind for each in cells}) > 1 or any(own != attributes for own in stated):
        cells, attributes = list(map(as_text, cells, stated)), {}
    labels, numbers = number_labels(name, np.concatenate(cells), attributes)
    if not len(labels.nodes):
        raise _lacking_labels(name)
    return labels, np.split(numbers, np.cumsum([*map(len, cells)])[:-1])


def _lacking_labels(name: str | None) -> InputError:
    return InputError(
        f"The column {name or 'of classes'} does not have a label for each row. Check it."
    )
