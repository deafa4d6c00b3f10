"""The whole preconditioner M over the tiles: B B', plus any coarse correction."""

import operator
from dataclasses import replace
from typing import NamedTuple

from scipy.sparse import csr_array

from rbfdask._base.arrays import Floats
from rbfdask._geometry.layout import follows_lines
from rbfdask._precond.factor import FactorQuality
from rbfdask._precond.stencils import FEW_POINTS, NEIGHBOURS_ON_LINES
from rbfdask._precond.tiled.coarse import TiledCoarseCorrection
from rbfdask._precond.tiled.factor import AnyFactor, FactorStorage, build_factors
from rbfdask._runtime.halos import Exchange, Links
from rbfdask._runtime.runtime import Handle, PerTile, Runtime
from rbfdask._runtime.tiles import Tiling
from rbfdask._system import System


class Preconditioner(NamedTuple):
    """A linear operator on tiles, called as ``preconditioner(residual)``, each (rows, columns).

    CG merges the same steps into tasks of its own, and so uses the fields directly.
    """

    runtime: Runtime
    # Each tile's columns of B. They act on its own rows and on its halo in the ``exchange``.
    factors: PerTile
    exchange: Exchange
    coarse: TiledCoarseCorrection | None
    quality: FactorQuality

    @classmethod
    def build(
        cls,
        tiling: Tiling,
        system: System,
        top: Handle | None,
        storage: FactorStorage | None = None,
    ) -> "Preconditioner":
        """Build the preconditioner. ``top`` is the result of ``build_top_tree``."""
        is_planar = system.dimension == 2 and system.required_degree >= 0
        if is_planar and system.count > FEW_POINTS and follows_lines(tiling):
            system = replace(system, least_neighbours=NEIGHBOURS_ON_LINES)
        factors, exchange, quality = build_factors(tiling, system, top, storage)
        coarse = TiledCoarseCorrection.build(tiling, system)
        return cls(tiling.runtime, factors, exchange, coarse, quality)

    def __call__(self, residual: PerTile) -> PerTile:
        runtime, links = self.runtime, self.exchange.links
        received = self.exchange.from_owners(runtime.map_messages(_to_send, links, residual))
        own, halos = runtime.map_tiles_in_parts(
            2, _apply_factor, self.factors, links, residual, received
        )
        box_images = None
        if self.coarse:
            averages = runtime.map_tiles(operator.matmul, self.coarse.matrices, residual)
            box_images = self.coarse.apply(averages)[0]
        returned = self.exchange.from_readers(halos)
        return runtime.map_tiles(collect_image, links, own, returned, self.averaging, box_images)

    @property
    def averaging(self) -> PerTile | None:
        return self.coarse.matrices if self.coarse else None


def collect_image(
    links: Links,
    own: Floats,
    halos: list[Floats],
    averaging: csr_array | None,
    box_images: list[Floats] | None,
) -> Floats:
    """Add up M residual on a tile's own rows, from its factor and its neighbours' factors."""
    image = links.collect(own, halos)
    if averaging is not None and box_images:
        image += averaging.T @ box_images[0]
    return image


def _to_send(links: Links, residual: Floats) -> dict[int, Floats]:
    return links.to_readers(residual)


def _apply_factor(
    factor: AnyFactor, links: Links, residual: Floats, received: list[Floats]
) -> tuple[Floats, dict[int, Floats]]:
    image, _ = factor.apply(links.extend(residual, received))
    return image[links.own], links.to_owners(image)
