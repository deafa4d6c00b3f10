"""The coarse correction over tiles. Each tile takes box averages, and one task corrects them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rbfdask._base.arrays import Floats, join_columns
from rbfdask._precond.coarse import BoxMeans, CoarseCorrection, may_help, smallest_boxes
from rbfdask._runtime.runtime import Handle, Inbox, PerTile, Runtime
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._system import System


class TiledCoarseCorrection(NamedTuple):
    runtime: Runtime
    # For each tile, the matrix that averages its rows over its boxes.
    matrices: PerTile
    correction: Handle
    polynomial_averages: Handle

    @classmethod
    def build(cls, tiling: Tiling, system: System) -> "TiledCoarseCorrection | None":
        """Build it, or return None if the smoothing is not heavy enough to need it."""
        runtime, tiles = tiling.runtime, tiling.handles
        if not may_help(system) or not any(runtime.gather(runtime.map_tiles(_is_smoothed, tiles))):
            return None
        matrices, boxes, polynomials = runtime.map_tiles_in_parts(3, _average_tile, system, tiles)
        correction, is_needed = runtime.submit_parts(2, _build_correction, system, list(boxes))
        if not runtime.gather([is_needed])[0]:
            return None
        return cls(runtime, matrices, correction, runtime.submit(np.vstack, list(polynomials)))

    def apply(self, averages: PerTile) -> tuple[Inbox, Floats, Floats]:
        """Apply the correction to the ``averages``: the tiles' ``matrices`` times the residual.

        Return its part of M residual on the boxes, and that part's dot products with the residual
        and with the polynomials Q.
        """
        images, dots = self.runtime.submit_parts(
            2, _apply_correction, self.correction, self.polynomial_averages, list(averages)
        )
        energy, polynomial_dots = self.runtime.gather([dots])[0]
        return Inbox.dealt(images, len(averages), are_bulky=True), energy, polynomial_dots


def _is_smoothed(tile: Tile) -> bool:
    return bool(tile.smoothing.any())


def _average_tile(system: System, tile: Tile) -> tuple[csr_array, BoxMeans, Floats]:
    matrix, boxes = smallest_boxes(tile.points, tile.smoothing)
    return matrix, boxes, matrix @ system.polynomials(tile.points)


def _build_correction(system: System, boxes: list[BoxMeans]) -> tuple[CoarseCorrection, bool]:
    correction = CoarseCorrection.build(system, join_columns(boxes))
    return correction, bool(correction.factors)


def _apply_correction(
    correction: CoarseCorrection, polynomial_averages: Floats, averages: list[Floats]
) -> tuple[dict[int, Floats], tuple[Floats, Floats]]:
    image, energy = correction.apply(np.concatenate(averages))
    by_tile = np.split(image, np.cumsum([len(own) for own in averages[:-1]], dtype=np.int64))
    return dict(enumerate(by_tile)), (energy, polynomial_averages.T @ image)
