"""The product on the sphere, by the FMM in the stereographic plane.

The plane has a curve of its own, and so its own tiles. In each product the weights are sent to the
plane's tiles, and the sums come back.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, run_edges
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.stereographic import CORNER, PlanarForm, Projection, best_projection
from rbfdask._fmm.tiled.product import Product, Step, build_top_tree, finish_product, plan_product
from rbfdask._geometry.curve import curve_keys, even_cuts, sort_keys
from rbfdask._geometry.frame import Frame
from rbfdask._runtime.halos import Links
from rbfdask._runtime.runtime import Inbox, PerTile, Routes
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask.kernels._profile import Profile

_SAMPLE_PER_TILE = 1 << 10


class _Departures(NamedTuple):
    """What a tile on the sphere needs to send its weights to the plane's tiles."""

    links: Links
    log_contractions: Floats
    factors: Floats


class _Arrivals(NamedTuple):
    """A planar tile's run of incoming rows from each sender, and the order that sorts them."""

    runs: dict[int, slice]
    order: Integers


def plan_sphere_product(
    tiling: Tiling, frame: Frame, expansion: Expansion, columns: int
) -> Product:
    """Plan the product on the sphere, for a kernel that ``has_planar_form``."""
    assert isinstance(expansion.profile, Profile)
    runtime, tiles, _ = tiling
    candidates = Projection.candidates(frame)
    projection = best_projection(candidates, np.min(tiling.each(_clearances, candidates), axis=0))
    extents, samples = zip(*tiling.each(_survey, projection), strict=True)
    form = PlanarForm(expansion.profile, projection.holding(max(extents)))
    cuts = even_cuts(curve_keys(np.vstack(samples) / form.projection.unit, CORNER), len(tiles))

    departures, counts, sent = runtime.map_tiles_in_parts(3, _deal_images, form, tiles, cuts)
    by_sender: list[dict[int, int]] = runtime.gather(counts)
    inward, sizes = Routes([list(own) for own in by_sender]), np.zeros(len(cuts) + 1, dtype=int)
    for own in by_sender:
        sizes[list(own)] += list(own.values())
    outward, edges = inward.reversed(len(sizes)), np.append(0, np.cumsum(sizes))
    starts, senders = PerTile(edges[:-1].tolist()), PerTile(map(tuple, outward.senders))
    images, arrivals = runtime.map_tiles_in_parts(
        2, _sort_images, starts, senders, Inbox(sent, outward)
    )
    plane = Tiling(runtime, images, edges)
    planar = plan_product(
        plane, build_top_tree(plane, 2, CORNER), form.expansion(expansion.tolerance, columns)
    )
    return _SphereProduct(tiling, form, planar, departures, arrivals, outward, inward)


@dataclass(frozen=True)
class _SphereProduct(Product):
    tiling: Tiling
    form: PlanarForm
    planar: Product
    departures: PerTile
    arrivals: PerTile
    outward: Routes
    inward: Routes

    def loosened(self, tolerance: float) -> Product:
        return replace(self, planar=self.planar.loosened(tolerance / self.form.magnification))

    def between(self, before: Step, after: Step, parts: int) -> list[PerTile]:
        runtime, tiles, _ = self.tiling
        given = self.form, tiles, self.departures
        weights, moments, sent = runtime.map_tiles_in_parts(
            3, _send_weights, *given, before.task, *before.args, fleeting=True
        )
        _, returned = self.planar.between(
            Step(_sort_weights, (self.arrivals, Inbox(sent, self.outward))),
            Step(_return_sums, (self.arrivals,)),
            parts=2,
        )
        received = sum(runtime.gather(moments)), Inbox(returned, self.inward)
        return runtime.map_tiles_in_parts(
            parts, _take_sums, *given, weights, *received, after.task, *after.args, fleeting=True
        )


def _clearances(points: Floats, candidates: list[Projection]) -> list[float]:
    return [each.clearance(points) for each in candidates]


def _survey(points: Floats, projection: Projection) -> tuple[float, Floats]:
    images = projection.images(points)
    return float(np.abs(images).max()), images[:: -(-len(images) // _SAMPLE_PER_TILE)].copy()


def _deal_images(
    form: PlanarForm, tile: Tile, cuts: Integers
) -> tuple[_Departures, dict[int, int], dict[int, Floats]]:
    images = form.projection.images(tile.points)
    readers = np.searchsorted(cuts, curve_keys(images, CORNER), side="right")
    order: Integers = np.argsort(readers, kind="stable").astype(np.int32)
    rows = {int(readers[own[0]]): own for own in np.split(order, run_edges(readers[order])[1:-1])}
    links, logarithms = Links(0, len(images), {}, rows), form.projection.log_contractions(images)
    counts = {reader: len(own) for reader, own in rows.items()}
    departures = _Departures(links, logarithms, form.factors(logarithms))
    return departures, counts, links.to_readers(images)


def _sort_images(
    start: int, senders: tuple[int, ...], received: list[Floats]
) -> tuple[Tile, _Arrivals]:
    images, edges = np.vstack(received), np.cumsum([0, *map(len, received)]).tolist()
    order = sort_keys(curve_keys(images, CORNER)).astype(np.int32)
    runs = dict(zip(senders, map(slice, edges, edges[1:]), strict=True))
    tile = Tile(start, images.take(order, axis=0), np.empty((len(order), 0)), np.zeros(len(order)))
    return tile, _Arrivals(runs, order)


def _send_weights(
    form: PlanarForm, tile: Tile, own: _Departures, before: Callable[..., Floats], *args: Any
) -> tuple[Floats, Floats | float, dict[int, Floats]]:
    weights = before(*args)
    moments = form.moments(tile.points, own.log_contractions, weights) if form.has_remainder else 0
    return weights, moments, own.links.to_readers(own.factors * weights)


def _sort_weights(arrivals: _Arrivals, received: list[Floats]) -> Floats:
    return np.vstack(received).take(arrivals.order, axis=0)


def _return_sums(
    sums: Floats, weights: Floats, arrivals: _Arrivals
) -> tuple[None, dict[int, Floats]]:
    unsorted = np.empty_like(sums)
    unsorted[arrivals.order] = sums
    return None, {sender: unsorted[run] for sender, run in arrivals.runs.items()}


def _take_sums(
    form: PlanarForm,
    tile: Tile,
    own: _Departures,
    weights: Floats,
    moments: Floats,
    received: list[Floats],
    then: Callable[..., tuple[Any, ...]],
    *args: Any,
) -> tuple[Any, ...]:
    sums = own.factors * own.links.collect(np.zeros_like(weights), received)
    if form.has_remainder:
        sums += form.remainder(tile.points, own.log_contractions, moments)
    return finish_product(tile, weights, sums, then, *args)
