"""The first passes over the rows: dropping what is missing, counting, bounding and digesting."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._cluster.runtime import PerTile, Runtime
from rbfdask._geometry.frame import Frame, bounding_box, enclosing_box, transform
from rbfdask._intake.arguments import Rows, finite_rows
from rbfdask._intake.sources import Source


class Batch(NamedTuple):
    """Finite rows. ``numbers`` ascend, and say where the rows were in the user's input."""

    points: Floats
    values: Floats
    smoothing: Floats
    numbers: Integers

    def select(self, rows: Integers) -> "Batch":
        return Batch._make(np.take(column, rows, axis=0) for column in self)

    def checksum(self) -> int:
        checksum = 0
        for column in self:
            checksum = zlib.crc32(np.ascontiguousarray(column).data, checksum)
        return checksum


class _Tally(NamedTuple):
    given: int
    kept: int
    precision: float
    box: tuple[Floats, Floats] | None
    largest_values: Floats
    largest_smoothing: float
    checksum: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Census:
    """``batches`` holds a handle for each piece with any finite row; sorting empties it."""

    batches: PerTile
    # For each batch, the rows before it in the input, and the finite rows in it.
    offsets: PerTile
    counts: PerTile
    # A lost batch is read again, and must then be the same.
    checksums: PerTile
    given: int
    box: tuple[Floats, Floats]
    precision: float
    largest_values: Floats
    largest_smoothing: float

    @property
    def kept(self) -> int:
        return sum(self.counts)

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return tuple(zip(self.box[0].tolist(), self.box[1].tolist(), strict=True))


def take_census(runtime: Runtime, source: Source, keep: bool = True) -> Census:
    """Read all the rows. Without ``keep``, they are only counted."""
    batches, handles = runtime.wave_of_parts(2, _clean, keep, *source.load(runtime))
    tallies: list[_Tally] = runtime.gather_with_progress("Reading", handles)
    offsets = np.cumsum([0] + [tally.given for tally in tallies]).tolist()
    used = [piece for piece, tally in enumerate(tallies) if tally.kept]
    boxes = [tally.box for tally in tallies if tally.box]
    return Census(
        batches=PerTile(batches[piece] for piece in used if keep),
        offsets=PerTile(offsets[piece] for piece in used),
        counts=PerTile(tallies[piece].kept for piece in used),
        checksums=PerTile(tallies[piece].checksum for piece in used),
        given=offsets[-1],
        box=enclosing_box(boxes or [(np.zeros(source.dimension),) * 2]),
        precision=max(tally.precision for tally in tallies),
        largest_values=np.max([tally.largest_values for tally in tallies], axis=0),
        largest_smoothing=max(tally.largest_smoothing for tally in tallies),
    )


def digest_rows(runtime: Runtime, census: Census) -> str:
    """It changes with any number or row, but not with how the rows are cut into pieces."""
    shares = runtime.gather(runtime.wave(_digest, census.batches, census.offsets))
    return f"{census.given}-{sum(shares) % 2**64:016x}"


def find_frame(runtime: Runtime, census: Census, matrix: Floats) -> tuple[Frame, Floats]:
    """The frame, and the points' extent in it along each axis."""
    origin = census.box[0]
    boxes = runtime.gather(runtime.wave(_transformed_box, census.batches, origin, matrix))
    low, high = enclosing_box(boxes)
    frame = Frame.around(origin, matrix, low, high)
    return frame, (high - low) / frame.unit


def _clean(keep: bool, read: Callable[..., Rows], *args: Any) -> tuple[Batch | None, _Tally]:
    rows = read(*args)
    given = len(rows.points)
    batch, finite = Batch(*rows[:3], np.arange(given)), finite_rows(*rows[:3])
    if not finite.all():
        batch = batch.select(np.flatnonzero(finite))
    kept = len(batch.numbers)
    box = bounding_box(batch.points) if kept else None
    largest = np.abs(batch.values).max(axis=0, initial=0.0), batch.smoothing.max(initial=0.0)
    return batch if keep else None, _Tally(
        given, kept, rows.precision, box, *largest, batch.checksum()
    )


def _digest(batch: Batch, offset: int) -> int:
    """The sum of the rows' hashes, each by SplitMix64's mixing. Stored runs depend on it."""
    state = (batch.numbers + offset).astype(np.uint64)
    for column in (np.ones(1), *batch.points.T, *batch.values.T, batch.smoothing):
        state += column.view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return int(state.sum())


def _transformed_box(batch: Batch, origin: Floats, matrix: Floats) -> tuple[Floats, Floats]:
    return bounding_box(transform(batch.points - origin, matrix))
