"""Gathering the sample on which a model is chosen. Neither units, order nor pieces change it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns
from rbfdask._fit.ingest.statistics import Batch, InputStatistics, in_one_turn
from rbfdask._fit.settings import Settings
from rbfdask._geometry.halton import halton_points
from rbfdask._geometry.hull import hull_of
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.outlines import is_within
from rbfdask._geometry.sites import Site
from rbfdask._geometry.spacing import Lottery
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._selection.sample import Sample

MOST_ROWS = 120_000
# A sample of more rows has about so many spread thinly, which show the broad shapes.
_THIN_ROWS = 80_000
# It has about so many more in whole windows, which show the detail and the noise.
_WINDOW_ROWS = 40_000
_ROWS_PER_WINDOW = 400
_PROBES, _FEW_PROBES = 4096, 1024


class _Box(NamedTuple):
    """The data's bounds, as the unit cube."""

    low: Floats
    extents: Floats
    is_spherical: bool

    def __call__(self, points: Floats) -> Floats:
        points = in_one_turn(points, self.low[0] if self.is_spherical else None)
        return (points - self.low) / np.where(self.extents > 0, self.extents, 1.0)

    def keys(self, points: Floats) -> Floats:
        """Give each place a pseudo-random key from 0 to 1."""
        return Lottery(np.zeros(len(self.low)), 1.0)(self(points))

    def window_keys(self, points: Floats, divisions: float) -> Floats:
        """Give each point the key of its window, a cell of a grid with so many divisions."""
        # The offset keeps the windows' edges off any lattice of the data.
        cells = np.floor(self(points) * divisions + np.sqrt(0.5))
        return Lottery(np.zeros(len(self.low)), 1.0)(cells + np.sqrt(0.5))


def gather_samples(
    runtime: Runtime, statistics: InputStatistics, settings: Settings, share: float = 1.0
) -> list[Sample]:
    """Gather a sample of each site. Each has up to this ``share`` of the usual number of rows."""
    samples, west = [], statistics.box[0][0] if settings.geographic else None
    for site in statistics.sites:
        batches = statistics.batches
        if site.bounds != statistics.bounds:
            batches = runtime.map_tiles(_within, batches, site, west)
        box = _Box(site.low, site.high - site.low, settings.geographic)
        sample = _gather(runtime, batches, box, site.rows / share, share)
        if settings.lines and settings.lines.shore is not None:
            sample = sample.with_probes(is_within(settings.lines.shore, sample.probes))
        sample = moved(sample, settings.chart(statistics.lift).charted)
        dimension = sample.points.shape[1] - bool(statistics.lift)
        samples.append(
            sample._replace(
                dimension=dimension, is_spherical=settings.is_rotated, unlike=settings.unlike
            )
        )
    return samples


def moved(sample: Sample, move: Callable[[Floats], Floats]) -> Sample:
    return sample._replace(points=move(sample.points), probes=move(sample.probes))


def _within(batch: Batch, site: Site, west: float | None) -> Batch:
    return batch.select(np.flatnonzero(site.holds(in_one_turn(batch.points, west))))


def _gather(runtime: Runtime, batches: PerTile, box: _Box, count: float, share: float) -> Sample:
    """Sample rows as if there were ``count``, of which they are this ``share``."""
    low = box.low
    probes = halton_points(_PROBES if share == 1 else _FEW_PROBES, len(low))
    if count <= MOST_ROWS:
        rows = join_columns(runtime.gather(batches))
        is_dense = np.ones(len(rows.points), dtype=bool)
    else:
        divisions = (share * count / _ROWS_PER_WINDOW) ** (1 / max(int((box.extents > 0).sum()), 1))
        thin = join_columns(runtime.gather(runtime.map_tiles(_thin, batches, box, count)))
        # The thin rows show how many the windows up to each key would hold.
        limit = np.quantile(box.window_keys(thin.points, divisions), _WINDOW_ROWS / count)
        held = np.mean(box.window_keys(thin.points, divisions) <= limit)
        kept = min(2 * _WINDOW_ROWS / (held * count), 1.0)  # a crowded window is thinned too
        offers = runtime.map_tiles(_offer, batches, box, divisions, limit, kept, probes)
        windows, nearest = map(join_columns, zip(*runtime.gather(offers), strict=True))
        # With the row nearest to each probe, the sample's gaps are the data's own.
        rows = join_columns([thin, windows, nearest.select(_nearest_rows(nearest, box, probes))])
        is_dense = box.window_keys(rows.points, divisions) <= limit

    # A row that was merely copied is no second measurement.
    keys = np.column_stack([box.keys(rows.points), rows.points, rows.values, rows.smoothing])
    keys = keys if rows.groups is None else np.column_stack([keys, rows.groups])
    order = np.lexsort(keys.T[::-1])
    order = order[np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1))]
    points, values, smoothing, _, groups = rows.select(order)
    probes = low + _within_hull(probes, box(points)) * box.extents
    even = int((keys[order, 0] < (1.0 if count <= MOST_ROWS else _THIN_ROWS / count)).sum())
    tables = points, values, smoothing, is_dense[order], probes
    return Sample(*tables, even, len(low), False, groups)


def _thin(batch: Batch, box: _Box, count: int) -> Batch:
    return batch.select(np.flatnonzero(box.keys(batch.points) < _THIN_ROWS / count))


def _offer(
    batch: Batch, box: _Box, divisions: float, limit: float, kept: float, probes: Floats
) -> tuple[Batch, Batch]:
    is_in = (box.window_keys(batch.points, divisions) <= limit) & (box.keys(batch.points) <= kept)
    return batch.select(np.flatnonzero(is_in)), batch.select(_nearest_rows(batch, box, probes))


def _nearest_rows(batch: Batch, box: _Box, probes: Floats) -> Integers:
    """Find the place nearest to each probe, and list all its rows so that order does not matter."""
    if not len(batch.points):
        return batch.numbers
    found, keys = search_tree(box(batch.points)).query(probes)[1], box.keys(batch.points)
    return np.flatnonzero(np.isin(keys, keys[found]))


def _within_hull(probes: Floats, places: Floats) -> Floats:
    """Keep the probes within the data's hull or, if few are, move them between pairs of places."""
    if places.shape[1] <= LARGEST_TREE_DIMENSION and len(places) > 1:
        faces = hull_of(places)[1]
        is_inside = np.ones(len(probes), dtype=bool)
        for part in np.array_split(faces, -(-len(faces) // 64)):
            is_inside &= (probes @ part[:, :-1].T + part[:, -1] <= 0).all(axis=1)
        if is_inside.sum() >= len(probes) // 16:
            return probes[is_inside]
    first, second = np.random.default_rng(0).integers(len(places), size=(2, len(probes)))
    return places[first] + probes[:, :1] * (places[second] - places[first])
