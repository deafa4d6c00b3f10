"""The preconditioner's box averages: tiles take them, and one task applies their basis."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rbfdask._base.arrays import Floats, Integers, join_columns
from rbfdask._cluster.halos import Links
from rbfdask._cluster.runtime import Handle, PerTile, Runtime
from rbfdask._cluster.tiles import Tile, Tiling
from rbfdask._cluster.waves import Iterate
from rbfdask._solvers.averages import Averages, BoxMeans, may_help, smallest_boxes
from rbfdask._solvers.system import System


class TiledAverages(NamedTuple):
    runtime: Runtime
    matrices: PerTile
    # Each tile's boxes among all.
    boxes: PerTile
    averages: Handle
    polynomial_averages: Handle

    @classmethod
    def build(cls, tiling: Tiling, system: System) -> "TiledAverages | None":
        """None unless the smoothing is heavy."""
        runtime, tiles = tiling.runtime, tiling.handles
        if not may_help(system) or not any(runtime.gather(runtime.wave(_is_smoothed, tiles))):
            return None
        matrices, boxes, polynomials = runtime.wave_of_parts(3, _average_tile, system, tiles)
        averages, sizes = runtime.submit_parts(2, _build_averages, system, list(boxes))
        [counts] = runtime.gather([sizes])
        if not counts:
            return None
        stops = np.cumsum(counts).tolist()
        runs = PerTile(range(stop - count, stop) for stop, count in zip(stops, counts, strict=True))
        return cls(runtime, matrices, runs, averages, runtime.submit(np.vstack, list(polynomials)))

    def of_polynomials(self, projected: Integers) -> tuple[PerTile, Floats]:
        """This part of M Q for the projected terms, and of Q'M Q."""
        shares = [self.runtime.submit(_columns, self.polynomial_averages, projected)]
        images, _, moments = self._precondition(shares)
        return images, moments[projected]

    def of_residual(self, iterate: PerTile, links: PerTile) -> tuple[PerTile, Floats, Floats]:
        """This part of M residual, of its dot with the residual, and of its dots with Q."""
        return self._precondition(self.runtime.wave(_average, self.matrices, iterate, links))

    def _precondition(self, shares: list[Handle]) -> tuple[PerTile, Floats, Floats]:
        image, dots = self.runtime.submit_parts(
            2, _precondition_averages, self.averages, self.polynomial_averages, list(shares)
        )
        images = self.runtime.wave(_spread_image, self.matrices, self.boxes, image)
        energy, moments = self.runtime.gather([dots])[0]
        return images, energy, moments


def _is_smoothed(tile: Tile) -> bool:
    return bool(tile.smoothing.any())


def _average_tile(system: System, tile: Tile) -> tuple[csr_array, BoxMeans, Floats]:
    matrix, boxes = smallest_boxes(tile.points, tile.smoothing)
    return matrix, boxes, matrix @ system.polynomials(tile.points)


def _build_averages(system: System, boxes: list[BoxMeans]) -> tuple[Averages, list[int]]:
    averages = Averages.build(system, join_columns(boxes))
    return averages, [len(own.keys) for own in boxes] if averages.bases else []


def _columns(table: Floats, which: Integers) -> Floats:
    return table[:, which]


def _average(matrix: csr_array, iterate: Iterate, links: Links) -> Floats:
    return matrix @ iterate.residual[links.own]


def _precondition_averages(
    averages: Averages, polynomial_averages: Floats, shares: list[Floats]
) -> tuple[Floats, tuple[Floats, Floats]]:
    image, energy = averages.precondition(np.concatenate(shares))
    return image, (energy, polynomial_averages.T @ image)


def _spread_image(matrix: csr_array, boxes: range, image: Floats) -> Floats:
    return matrix.T @ image[boxes.start : boxes.stop]
