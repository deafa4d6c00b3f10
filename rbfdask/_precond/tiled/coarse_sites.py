"""Sending each tile the coarse sites that its stencils may use, which can lie beyond its halo.

One task sees a few of every tile's earliest sites. From those it bounds the reach of each tile's
stencils at each stage. It then sends each tile the earliest sites within that reach, and asks the
other tiles to send their later ones.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns, select_rows
from rbfdask._geometry.nearest import search_tree
from rbfdask._precond import hermite
from rbfdask._precond.stencils import neighbours_for
from rbfdask._precond.tiled.ordering import Balls, OrderedTiles, Sites
from rbfdask._runtime.runtime import Inbox, PerTile, Routes, Runtime
from rbfdask._system import System

# Radii are enlarged by this factor, so that rounding drops no site on a ball's surface.
_MARGIN = 1 + 1e-9


class _Offer(NamedTuple):
    members: Balls
    earliest: Sites
    later_stages: Integers


def share_coarse_sites(runtime: Runtime, system: System, ordered: OrderedTiles) -> list[Inbox]:
    """Return inboxes that bring each tile the earliest and the later ``Sites`` that it needs."""
    if not system.has_gradients:
        return _share(runtime, system, neighbours_for(system), ordered.coarse, ordered.members)
    # A stencil wants the nearest values and the nearest gradients, and either may be the sparser.
    neighbours = max(hermite.NEIGHBOURS[system.dimension])
    kinds = [runtime.map_tiles(_having, row, ordered.coarse) for row in (0, 1)]
    return [
        inbox
        for own in kinds
        for inbox in _share(runtime, system, neighbours, own, ordered.members)
    ]


def _having(row: int, coarse: Sites) -> Sites:
    return select_rows(coarse, ~np.isnan(coarse.smoothing[:, row]))


def _share(
    runtime: Runtime, system: System, neighbours: int, coarse: PerTile, members: PerTile
) -> list[Inbox]:
    offers, later = runtime.map_tiles_in_parts(2, _offer, system, neighbours, coarse, members)
    earliest, requests, senders = runtime.submit_parts(3, _deal, system, neighbours, list(offers))
    sent = runtime.map_messages(_export, system.count, later, Inbox.dealt(requests, len(offers)))
    routes = Routes(runtime.gather([senders])[0])
    return [Inbox.dealt(earliest, len(offers)), Inbox(sent, routes)]


def _offer(system: System, neighbours: int, coarse: Sites, members: Balls) -> tuple[_Offer, Sites]:
    """Split a tile's coarse sites into an offer of its earliest, and the later ones.

    The earliest are the fewest whole stages that hold ``neighbours`` points.
    """
    stages = coarse.ranks // system.count
    is_later = stages > np.sort(stages)[:neighbours].max(initial=0)
    offer = _Offer(members, select_rows(coarse, ~is_later), np.unique(stages[is_later]))
    return offer, select_rows(coarse, is_later)


def _deal(
    system: System, neighbours: int, offers: list[_Offer]
) -> tuple[dict[int, Sites], dict[int, dict[int, Balls]], list[list[int]]]:
    earliest = join_columns([offer.earliest for offer in offers])
    stages = earliest.ranks // system.count
    centres = np.array([offer.members.centre for offer in offers])
    radii = np.full((len(offers), max(len(offer.members.radii) for offer in offers)), -np.inf)
    later_radii = radii.copy()
    for tile, (members, _, later_stages) in enumerate(offers):
        radii[tile, : len(members.radii)] = members.radii
        later_radii[tile, later_stages] = members.radii[later_stages]
    reaches = _reaches(neighbours, earliest.points, stages, centres, radii)

    requests: dict[int, dict[int, Balls]] = {tile: {} for tile in range(len(offers))}
    senders = []
    for reader, (centre, reach) in enumerate(zip(centres, reaches, strict=True)):
        furthest = (later_radii + reach).max(axis=1, initial=-np.inf)
        is_sender = np.linalg.norm(centres - centre, axis=1) <= _MARGIN * furthest
        senders.append(np.flatnonzero(is_sender).tolist())
        for sender in senders[-1]:
            requests[sender][reader] = Balls(centre, reach)
    dealt = _within(earliest.points, stages, centres, reaches)
    return {tile: select_rows(earliest, rows) for tile, rows in enumerate(dealt)}, requests, senders


def _reaches(
    neighbours: int, points: Floats, stages: Integers, centres: Floats, radii: Floats
) -> Floats:
    """Bound the distance from each tile's centre to the sites it may use, for each stage.

    A stage's sites serve the groups of that stage and later ones. All points of earlier stages are
    candidates for those groups, so any of them bound how far a member's neighbours lie.
    """
    everywhere = 2 * np.sqrt(centres.shape[1])
    reaches, gaps = np.empty(radii.shape), np.full(len(centres), everywhere)
    for stage in range(radii.shape[1]):
        if (stages == stage - 1).any():
            tree = search_tree(points[stages < stage])
            gaps = np.minimum(tree.query(centres, [neighbours])[0][:, 0], everywhere)
        reaches[:, stage] = _MARGIN * (gaps + 2 * radii[:, stage])
    return reaches


def _within(points: Floats, stages: Integers, centres: Floats, reaches: Floats) -> list[Integers]:
    """Return, for each tile, the rows of the anchors and of the points within its reach."""
    found = [np.flatnonzero(stages < 0).tolist() for _ in centres]
    for stage in np.unique(stages[stages >= 0]):
        rows = np.flatnonzero(stages == stage)
        near = search_tree(points[rows]).query_ball_point(centres, reaches[:, stage].clip(0))
        for own, more in zip(found, near, strict=True):
            own += rows[more].tolist()
    return [np.array(own, dtype=np.int64) for own in found]


def _export(count: int, later: Sites, dealt: list[dict[int, Balls]]) -> dict[int, Sites]:
    [requests], stages = dealt, later.ranks // count
    return {
        reader: select_rows(later, np.linalg.norm(later.points - centre, axis=1) <= reach[stages])
        for reader, (centre, reach) in requests.items()
    }
