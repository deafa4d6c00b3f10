"""The pieces of a table that tasks read, and what is done to their rows as they are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.locations import Location
from rbfdask._base.remarks import recording
from rbfdask._io.conversion import Conversion
from rbfdask._io.in_memory import Input
from rbfdask._io.opening import reading_file
from rbfdask._io.raster import is_marker
from rbfdask._io.table import ROWS_PER_PART, Part, Table, batched
from rbfdask._io.times import Clock
from rbfdask.findings import LostFixes

# A marker smaller than this, such as 0, could well be a real coordinate.
_LEAST_MARKER_OF_A_PLACE = 999
# Points so far from the origin are in a national grid, and no survey there reaches its origin.
_NATIONAL_GRID = 1e5


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Which columns are read, the coordinates first, and how."""

    positions: list[int]
    dimension: int
    nodata: tuple[float, ...] = ()
    conversion: Conversion | None = None
    # The coordinates that count west or south.
    negated: tuple[int, ...] = ()
    # Whether rows at (0, 0) are looked for, and whether that is in degrees.
    seeks_lost_fixes: bool = False
    is_in_degrees: bool = False
    # Columns that are read as they are written: any that groups the rows, and any of class names.
    labelled: tuple[int, ...] = ()
    # Those of the column that groups the rows, such as the epoch of its times.
    group_attributes: Mapping[str, str] = field(default_factory=dict)
    # The column whose labels each have an offset.
    groups: tuple[int, ...] = ()
    # What reads the last coordinate, if that is time.
    clock: Clock | None = None

    @property
    def numeric(self) -> list[int]:
        """The positions that are read as numbers."""
        is_stamped = self.clock and not self.clock.is_counted
        return [
            p for i, p in enumerate(self.positions) if not is_stamped or i != self.dimension - 1
        ]


@dataclass(frozen=True)
class Piece:
    """Some rows of a file, or of an object in its place."""

    file: Input
    part: Part
    # A lost piece is read again, and must not then come from a newer file.
    stamp: tuple[int, str] | None
    reading: Reading

    def read(self, converts: bool = True) -> list[np.ndarray]:
        reading = self.reading
        with reading_file(self.file):
            if isinstance(self.file, Location) and not self.file.exists():
                raise InputError(
                    f"{self.file.address} is gone, or a worker cannot see it. Put the input in a "
                    "folder that all the workers share, or in an object store."
                )
            columns, last = self._load(), reading.dimension - 1
            self._check_unchanged()
        for marker in reading.nodata:
            first = reading.dimension * (abs(marker) < _LEAST_MARKER_OF_A_PLACE)
            with np.errstate(over="ignore"):  # the marker may be beyond single precision
                columns[first:] = [
                    np.where(is_marker(c, marker), np.nan, c) for c in columns[first:]
                ]
        if reading.clock and reading.clock.is_counted:
            columns[last] = reading.clock(columns[last])
        for axis in reading.negated:
            columns[axis] = -columns[axis]
        if reading.seeks_lost_fixes:
            columns[0] = self._without_lost_fixes(*columns[:2])
        return reading.conversion.apply(columns) if reading.conversion and converts else columns

    def _load(self) -> list[np.ndarray]:
        reading, last = self.reading, self.reading.dimension - 1
        columns = list(self.part.load(reading.numeric)) if reading.numeric else []
        if reading.clock and not reading.clock.is_counted:
            with recording():  # reading the numbers has said it all
                columns.insert(last, reading.clock(self.part.labels(reading.positions[last])))
        return columns

    def read_labels(self, positions: Sequence[int] = ()) -> list[np.ndarray]:
        with reading_file(self.file):
            columns = list(map(self.part.labels, positions or self.reading.labelled))
            self._check_unchanged()
        return columns

    def _check_unchanged(self) -> None:
        if self.stamp and isinstance(self.file, Location) and self.file.stamp() != self.stamp:
            raise InputError(f"{self.file} changed while it was read. Run this again.")

    def _without_lost_fixes(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """Drop or warn of the zeros that a receiver with no fix writes, far from its survey."""
        if not (count := int((is_zero := (east == 0) & (north == 0)).sum())):
            return east
        others = np.column_stack([east, north])[~is_zero & np.isfinite(east + north)]
        if len(others) < 3:
            return east
        low, high = others.min(axis=0), others.max(axis=0)
        gap, size = np.linalg.norm(np.clip(0, low, high)), np.linalg.norm(high - low)
        if not size or gap <= size * (10 / len(others) ** 0.5 if self.reading.is_in_degrees else 5):
            return east
        if 0 in self.reading.nodata:
            return np.where(is_zero, np.nan, east)
        drops = bool(self.reading.is_in_degrees or gap > _NATIONAL_GRID)
        warn_of_accuracy(LostFixes(files=(str(self.file),), count=count, are_dropped=drops))
        return np.where(is_zero, np.nan, east) if drops else east


def pieces_of(file: Input, table: Table, reading: Reading) -> list[Piece]:
    table.check_numeric(reading.numeric)
    stamp = file.stamp() if isinstance(file, Location) and file.is_file() else None
    parts = table.split([*reading.positions, *reading.labelled, *reading.groups])
    return [Piece(file, part, stamp, reading) for part in parts]


def read_groups(pieces: Sequence[Piece]) -> np.ndarray:
    """Read the label of each row's group."""
    with recording():  # reading the numbers has said it all
        parts = [piece.read_labels(piece.reading.groups)[0] for piece in pieces]
    is_alike = len({part.dtype.kind for part in parts}) == 1
    return np.concatenate(parts, dtype=None if is_alike else object)


def in_batches(pieces: Sequence[Piece]) -> list[list[Piece]]:
    """Group small pieces, so that many files do not make as many tasks."""
    return list(batched(pieces, lambda piece: piece.part.rows, ROWS_PER_PART))
