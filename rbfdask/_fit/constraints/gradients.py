"""Values and gradients on shared tiles, in which a point has a row for each.

Both kinds go through the usual sorting and merging, as columns: a datum times its precision, and
that precision. Their means give each place's weighted mean and its smoothing.
"""

from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.errors import InputError
from rbfdask._fit.constraints.given import Gradients
from rbfdask._fit.ingest.merging import merge_radius, merge_repeats
from rbfdask._fit.ingest.shuffle import shuffle
from rbfdask._fit.ingest.statistics import Batch, InputStatistics, checked_batch, find_frame
from rbfdask._fit.settings import Settings
from rbfdask._geometry.frame import Frame, bounding_box, enclosing_box
from rbfdask._geometry.polynomials import OrthonormalPolynomials, Polynomials, graded_exponents
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._runtime.tiles import Tile, Tiling

# The smoothing that stands for none, so that an exact datum outweighs any other at its place.
_EXACT = 2.0**-300
_ROWS_PER_PIECE = 1 << 18


def tiles_with_gradients(
    runtime: Runtime, statistics: InputStatistics, settings: Settings, given: Gradients, tiles: int
) -> tuple[Frame, Tiling, Floats]:
    """The frame, the tiles, and the unit of their values."""
    count, batches = len(given.places), PerTile(statistics.batches)
    statistics.batches.clear()
    pieces = [
        Batch(given.places[rows], given.slopes[rows], given.smoothing[rows], rows)
        for rows in np.array_split(np.arange(count), -(-count // _ROWS_PER_PIECE))
    ]
    both = replace(
        statistics,
        batches=PerTile([*batches, *runtime.put_tiles(pieces)]),
        offsets=PerTile([*statistics.offsets, *[statistics.given] * len(pieces)]),
        counts=PerTile([*statistics.counts, *(len(each.points) for each in pieces)]),
        checksums=PerTile([*statistics.checksums, *(each.checksum() for each in pieces)]),
        box=enclosing_box([statistics.box, bounding_box(given.places)]),
    )
    frame, extents = find_frame(runtime, both, settings)
    to_frame, amplitude = np.linalg.inv(frame.jacobian), settings.kernel._amplitude(frame.unit)
    largest = max(statistics.largest_values[0], np.abs(given.slopes @ to_frame).max())
    units = np.ldexp(1.0, np.frexp([largest])[1])
    # For values and for gradients: what takes them, and their smoothing, to the tiles' units.
    scalings = [(np.eye(1) / units, 1 / amplitude), (to_frame / units, frame.unit**2 / amplitude)]
    kinds = PerTile([0] * len(batches) + [1] * len(pieces))
    weighted, sums = runtime.map_tiles_in_parts(
        2, _weighted, both.batches, both.checksums, kinds, tuple(scalings)
    )
    both = replace(both, batches=weighted, checksums=PerTile(runtime.gather(sums)))
    del batches, weighted, sums
    radius = merge_radius(settings.kernel, float(extents.max()), frame.unit)
    tiling, _ = merge_repeats(runtime, *shuffle(runtime, both, frame, tiles), radius, "mean")
    starts = PerTile(tiling.edges[:-1].tolist())
    return (
        frame,
        tiling._replace(handles=runtime.map_tiles(_as_rows, tiling.handles, starts)),
        units,
    )


def polynomials_on_rows(tiling: Tiling, dimension: int, degree: int) -> OrthonormalPolynomials:
    low, high = enclosing_box(tiling.each(bounding_box))
    axes = np.eye(dimension) * 2 / ((high - low).max() or 1.0)
    terms = Polynomials((low + high) / 2, axes, graded_exponents(dimension, degree))
    plain, runtime = OrthonormalPolynomials(terms, np.eye(len(terms))), tiling.runtime
    if not len(terms):
        return plain
    triangles = runtime.gather(runtime.map_tiles(_triangle, tiling.handles, plain))
    factor = np.linalg.qr(np.vstack(triangles), mode="r")
    if np.linalg.matrix_rank(factor, rtol=1e-10) < len(terms):
        raise InputError(
            f"The values and ``gradients`` do not determine a polynomial of degree {degree}. "
            "Give more, or use the kernel cubic with ``degree=1``."
        )
    return OrthonormalPolynomials(terms, np.triu(np.linalg.inv(factor)))


def _weighted(
    batch: Batch, checksum: int, kind: int, scalings: tuple[tuple[Floats, float], ...]
) -> tuple[Batch, int]:
    """The columns become each row's datum, and then a value's and a gradient's precision."""
    (matrix, factor), dimension = scalings[kind], batch.points.shape[1]
    precisions = 1 / np.maximum(factor * checked_batch(batch, checksum).smoothing, _EXACT)
    table = np.zeros((len(precisions), dimension + 3))
    table[:, kind : kind + len(matrix)] = precisions[:, None] * (batch.values @ matrix)
    table[:, dimension + 1 + kind] = precisions
    batch = batch._replace(values=table, smoothing=np.ones(len(table)))
    return batch, batch.checksum()


def _as_rows(tile: Tile, start: int) -> Tile:
    """Merging has left one over the count of a place's rows as its smoothing."""
    data, precisions = np.hsplit(tile.values, [-2])
    precisions = np.repeat(precisions, [1, data.shape[1] - 1], axis=1)
    smoothing = tile.smoothing[:, None] / np.where(precisions > 0, precisions, np.nan)
    smoothing[smoothing <= 2 * _EXACT] = 0.0
    return Tile(start, tile.points, ratio(data, precisions).reshape(-1, 1), smoothing)


def _triangle(tile: Tile, polynomials: OrthonormalPolynomials) -> Floats:
    return np.asarray(np.linalg.qr(polynomials.on_rows(tile.points, tile.smoothing), mode="r"))
