"""The coarse correction over tiles: they take box averages, and one task corrects those."""

import operator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rbfdask._base.arrays import Floats, join_columns
from rbfdask._precond.coarse import BoxMeans, CoarseCorrection, may_help, smallest_boxes
from rbfdask._runtime.runtime import Handle, PerTile, Runtime
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._system import System


class TiledCoarseCorrection(NamedTuple):
    runtime: Runtime
    # They average each tile's rows over its boxes.
    matrices: PerTile
    # Each tile's boxes among all.
    boxes: PerTile
    correction: Handle
    polynomial_averages: Handle

    @classmethod
    def build(cls, tiling: Tiling, system: System) -> "TiledCoarseCorrection | None":
        """Build it, or return None if the smoothing is not heavy enough to need it."""
        runtime, tiles = tiling.runtime, tiling.handles
        if not may_help(system) or not any(runtime.gather(runtime.map_tiles(_is_smoothed, tiles))):
            return None
        matrices, boxes, polynomials = runtime.map_tiles_in_parts(3, _average_tile, system, tiles)
        correction, sizes = runtime.submit_parts(2, _build_correction, system, list(boxes))
        [counts] = runtime.gather([sizes])
        if not counts:
            return None
        stops = np.cumsum(counts).tolist()
        runs = PerTile(range(stop - count, stop) for stop, count in zip(stops, counts, strict=True))
        return cls(
            runtime, matrices, runs, correction, runtime.submit(np.vstack, list(polynomials))
        )

    def __call__(self, residual: PerTile) -> PerTile:
        """This part of M residual."""
        return self.apply(self.runtime.map_tiles(operator.matmul, self.matrices, residual))[0]

    def apply(self, averages: PerTile) -> tuple[PerTile, Floats, Floats]:
        """This part of M residual, of its dot with the residual, and of its dots with Q.

        ``averages`` are the tiles' ``matrices`` times the residual.
        """
        image, dots = self.runtime.submit_parts(
            2, _apply_correction, self.correction, self.polynomial_averages, list(averages)
        )
        images = self.runtime.map_tiles(_spread_image, self.matrices, self.boxes, image)
        energy, polynomial_dots = self.runtime.gather([dots])[0]
        return images, energy, polynomial_dots


def _is_smoothed(tile: Tile) -> bool:
    return bool(tile.smoothing.any())


def _average_tile(system: System, tile: Tile) -> tuple[csr_array, BoxMeans, Floats]:
    matrix, boxes = smallest_boxes(tile.points, tile.smoothing)
    return matrix, boxes, matrix @ system.polynomials(tile.points)


def _build_correction(system: System, boxes: list[BoxMeans]) -> tuple[CoarseCorrection, list[int]]:
    correction = CoarseCorrection.build(system, join_columns(boxes))
    return correction, [len(own.keys) for own in boxes] if correction.factors else []


def _apply_correction(
    correction: CoarseCorrection, polynomial_averages: Floats, shares: list[Floats]
) -> tuple[Floats, tuple[Floats, Floats]]:
    image, energy = correction.apply(np.concatenate(shares))
    return image, (energy, polynomial_averages.T @ image)


def _spread_image(matrix: csr_array, boxes: range, image: Floats) -> Floats:
    return matrix.T @ image[boxes.start : boxes.stop]
