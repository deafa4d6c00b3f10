"""The rows of a stack's input as the workers hold them, parted by their labels."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers, join_columns, take_rows
from rbfdask._diagnostics.shared_rows import SharedRows
from rbfdask._fit.ingest.rows import Rows, join_rows
from rbfdask._fit.ingest.shuffle import deal
from rbfdask._fit.ingest.statistics import Batch
from rbfdask._io.arrays import finite_rows
from rbfdask._io.columns.labels import Labels
from rbfdask._io.table import ROWS_PER_PART
from rbfdask._runtime.runtime import PerTile, Runtime, place_of

# A group's rows in all, those with a place, and those that also have every value or only some.
GIVEN, PLACED, WHOLE, PARTIAL = range(4)
# Multiplying by this odd number mixes all the bits into the upper ones.
_SCATTERING = 0x9E3779B97F4A7C15


class LabelledRows(NamedTuple):
    """Rows as they were read, with any gaps."""

    points: Floats
    values: Floats
    smoothing: Floats
    # Where each was in the input, and the number of its label, or -1 if it has none.
    numbers: Integers
    labels: Integers
    # The labels of those groups that have offsets.
    groups: np.ndarray | None

    def select(self, rows: Integers) -> "LabelledRows":
        return LabelledRows._make(take_rows(column, rows) for column in self)

    def usable(self, columns: int) -> Integers:
        """List the rows with a place and a value."""
        has_value = np.isfinite(self.values[:, :columns]).any(axis=1)
        return np.flatnonzero(finite_rows(self.points) & has_value)


class HeldRows(NamedTuple):
    # With labels, each holds a run of them, in order. Without, all the rows are one group.
    buckets: PerTile
    labels: Labels | None
    # Each label's bucket, and each group's counts of rows.
    homes: Integers
    counts: Integers
    # For each column of classes: the names of the codes 1, 2, ..., or none if it had numbers.
    class_names: list[list[str]]
    # An even thinning of the rows, with those of every extreme and of every class.
    sample: LabelledRows
    precision: float
    digest: str

    @property
    def given(self) -> list[int]:
        return self.counts[:, GIVEN].tolist()

    @property
    def shared(self) -> list[SharedRows]:
        return [SharedRows(*own) for own in self.counts[:, WHOLE:].tolist()]

    def of(self, runtime: Runtime, group: int, columns: Sequence[int], is_whole: bool) -> PerTile:
        """Return handles of a group's ``Rows``: of just one piece, if it ``is_whole``."""
        given = _part_of, self.precision, group, columns
        if self.labels is None:
            pieces = runtime.map_tiles(*given, self.buckets, 0, 1)
            return PerTile([runtime.submit(join_rows, list(pieces))]) if is_whole else pieces
        home, count = int(self.homes[group]), int(self.counts[group, GIVEN])
        parts, place = (
            1 if is_whole else -(-count // ROWS_PER_PART),
            place_of(home, len(self.buckets)),
        )
        bucket = self.buckets[home]
        return PerTile(runtime.submit(*given, bucket, i, parts, place=place) for i in range(parts))

    def places(self, runtime: Runtime, columns: int) -> PerTile:
        """Return handles of ``Rows`` at the usable rows' places. With labels, each comes once."""
        has_labels = self.labels is not None
        found = runtime.map_tiles(_places_of, self.buckets, columns, has_labels)
        if has_labels and (count := len(found)) > 1:
            found = deal(runtime, found, count, partial(_by_place, count))
        return runtime.map_tiles(_as_rows, found, has_labels)

    def released_digest(self, runtime: Runtime) -> str:
        """Hash the rows as an unfinished run of an earlier version has them. This gathers all."""
        rows = join_columns(runtime.gather(self.buckets))
        hashed, rows = hashlib.sha256(), rows.select(np.argsort(rows.numbers))
        by_label = np.argsort(rows.labels, kind="stable")[np.count_nonzero(rows.labels < 0) :]
        for array in (*rows[:3], by_label):
            hashed.update(np.ascontiguousarray(array).data)
        return hashed.hexdigest()


def _part_of(
    precision: float, group: int, columns: Sequence[int], rows: LabelledRows, part: int, parts: int
) -> Rows:
    start, stop = np.searchsorted(rows.labels, [group, group + 1])
    own = rows.select(np.array_split(np.arange(start, stop), parts)[part])
    return Rows(own.points, own.values[:, columns], own.smoothing, precision, own.groups)


def _places_of(rows: LabelledRows, columns: int, are_distinct: bool) -> Batch:
    places = rows.points[rows.usable(columns)]
    places = np.unique(places, axis=0) if are_distinct else places
    return Batch.exact(places, np.ones(len(places)))


def _by_place(count: int, batch: Batch) -> Integers:
    # Adding zero turns -0.0 into 0.0, which is the same place.
    bits = (batch.points + 0.0).view(np.uint64).sum(axis=1) * np.uint64(_SCATTERING)
    return ((bits >> np.uint64(32)) % np.uint64(count)).astype(np.int64)


def _as_rows(batch: Batch, are_distinct: bool) -> Rows:
    places = np.unique(batch.points, axis=0) if are_distinct else batch.points
    return Rows(places, np.ones((len(places), 1)), np.zeros(len(places)), EPSILON)
