"""Bad tracks: stretches of consecutive rows that the other passes over the same ground contradict.

The rows of such a stretch bear each other out, so each is predicted from other passes alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from rbfdask._base.arrays import Booleans, Floats, Integers, join_columns, ratio
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.frame import oblique_heights
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.polynomials import graded_exponents
from rbfdask._local.kriging import Scheme, solve_at
from rbfdask._local.surroundings import Stencils
from rbfdask.kernels import Polyharmonic

# Along a line, rows so far apart in the input are at least half as many steps apart in space.
_LAG = 8
# A step of so many usual steps is a gap in the track.
_GAP_STEPS = 8.0
# Two rows are of one pass if the track between them is at most so many times their distance.
_DETOUR = 2.0
# Other passes are sought among all the rows, then every fourth and so on, since they may be far.
_STRIDES = (1, 4, 16, 64, 256, 1024)
# Of so many neighbours at one stride, some are beyond the row's own pass.
_SOUGHT = 16
# A stride gives at most so many witnesses, so that the next can give some on the other side.
_PER_STRIDE = 4
_WITNESSES = 12
# A witness's nugget over its step, which keeps two at one place from a singular system.
_NUGGET = 0.1
# In a raster, hardly a row has its eighth neighbour so many steps away. On a line, that is four.
_APART = 2.1
# Steps are parallel if their cosine is over this.
_PARALLEL = 0.9
# So many rows tell a raster from a line survey.
_SAMPLE = 2_000
# The rows that are predicted at once, which bounds the memory.
_AT_ONCE = 1 << 14

# A stretch has at least so many rows. The test of single rows finds shorter ones.
_SHORTEST = 5
# A stretch is examined if its errors are so many times the usual ones. So is a jump in its values.
_SUSPECT = 4.0
# A row is contradicted if its error is so many times that of the other passes there.
_CONTRADICTED = 6.0
# An error within this share of the values' spread is one of levelling, and no blunder.
_LEVELLING = 0.1
# A bad track spoils many errors, so the usual one is taken from their lower quartile.
_NORMAL_QUARTILE = 0.3186
# Each class of distances needs so many rows to give its usual error.
_CLASS = 24
# As the end of a stretch, a jump in the values counts for so many independent errors.
_JUMP = 4.0
# A gap in the track counts for so many, and a stretch that goes on beyond one loses as many.
_GAP = 2.0
# A jump ends a stretch only if it takes back this share of the offset.
_LEAST_FALL = 1 / 3
# A scaled stretch keeps at least this share of its offset, even where the values pass zero.
_LEAST_SHARE = 0.01
# Values have one sign if this share of them do.
_ONE_SIGN = 0.95
# An end is first sought within so many rows, since most stretches that are tried are short.
_REACH = 128
# So many crossings and abrupt ends must speak against a stretch.
_PROOFS = 3
# Where no pass crosses it, a stretch must be so many times as long as the others are far.
_LENGTH = 4.0
# This share of the evidence must contradict a stretch, or half of it with proofs to spare.
_CONSISTENT = 0.7
# A row's usual step in value is the median of so many.
_WINDOW = 11
# A witness's value is in doubt by this share of its steps to the rows on either side.
_STEEP = 1 / 3
# Where the other passes agree well, the usual error is lowered to no less than this share.
_CALMEST = 0.5
# A stretch is alone if its witnesses are so many times as far from it as from other passes.
_LONELY = 2.5
# A copied row is within this share of the usual step from its original, as rounding may differ.
_COPY = 0.01
# One bad track may hide another, so the search is repeated without it.
_ROUNDS = 3


class _Prediction(NamedTuple):
    """What the other passes say of some rows."""

    errors: Floats
    # The error that the ground's slope could cause where the witnesses lie to one side.
    slants: Floats
    variances: Floats
    # To the nearest witness, or infinite without any.
    distances: Floats
    # The nearest is first, and fills any spare places.
    witnesses: Integers

    def select(self, rows: Integers) -> "_Prediction":
        return _Prediction._make(field[rows] for field in self)


class _Stretch(NamedTuple):
    rows: Integers
    sign: float
    # Each row's offset over that of the row it was found from, which is 1 unless it is scaled.
    shares: Floats
    # How many of its ends are at a jump in the values, and how many at a jump or a gap.
    jumps: int
    abrupt_ends: int


def find_bad_tracks(places: Floats, values: Floats) -> tuple[Booleans, Floats]:
    """Mark the rows of bad stretches, and return what the other passes predict at those rows.

    The rows must be in the order in which they were logged.
    """
    is_bad = np.zeros(len(places), dtype=bool)
    if not _is_along_lines(places):
        return is_bad, values[:0]
    firsts, copies = _originals(places, values)
    if _is_raster(places[firsts]):
        return is_bad, values[:0]
    passes, values, is_bad = _Passes(places[firsts]), values[firsts], is_bad[firsts]
    stale = np.arange(len(values))
    found = passes.predict(values, stale, is_bad)
    for _ in range(_ROUNDS):
        was_bad = is_bad.copy()
        for column in range(values.shape[1]):
            is_bad |= _Column(passes, values, column, found, was_bad).search(stale)
        if not (is_new := is_bad & ~was_bad).any():
            break
        stale = np.flatnonzero(is_new | is_new[found.witnesses].any(axis=1))
        for field, fresh in zip(found, passes.predict(values, stale, is_bad), strict=True):
            field[stale] = fresh
    return is_bad[copies], (values - found.errors)[copies[is_bad[copies]]]


def _originals(places: Floats, values: Floats) -> tuple[Integers, Integers]:
    """List the first row of each kind, and each row's place in that list.

    A cruise that was entered twice is no second witness.
    """
    order = np.lexsort((oblique_heights(places), *values.T))
    steps, moves = (np.linalg.norm(np.diff(x, axis=0), axis=1) for x in (places, places[order]))
    is_first = np.diff(values[order], axis=0).any(axis=1) | (moves > _COPY * np.median(steps))
    is_first, originals = np.append(True, is_first), np.empty_like(order)
    originals[order] = np.minimum.reduceat(order, np.flatnonzero(is_first))[np.cumsum(is_first) - 1]
    return np.unique(originals, return_inverse=True)


def _is_along_lines(places: Floats) -> bool:
    """Tell whether at least a quarter of the rows move on steadily from those before them."""
    if len(places) < 4 * _SOUGHT:
        return False
    travelled = np.append(0.0, np.cumsum(_lengths(np.diff(places, axis=0))))
    advances = _lengths(places[_LAG:] - places[:-_LAG])
    return bool(np.mean(_DETOUR * advances > travelled[_LAG:] - travelled[:-_LAG]) > 0.25)


def _is_raster(places: Floats) -> bool:
    """Tell whether the lines are parallel, and about as close together as the rows along them."""
    rows = np.arange(0, len(places), 1 + len(places) // _SAMPLE)
    distances, near = search_tree(places).query(places[rows], _LAG + 1)
    # Of a row's two steps, the longer may be the return to the start of a line.
    near = np.clip(near, 1, len(places) - 2)
    before, after = places[near] - places[near - 1], places[near + 1] - places[near]
    moves = np.where((_lengths(before) < _lengths(after))[:, :, None], before, after)
    steps = _lengths(moves)
    cosines = ratio(np.abs((moves * moves[:, :1]).sum(axis=2)), steps * steps[:, :1])
    is_close = distances[:, -1] < _APART * np.median(steps, axis=1)
    return bool(np.mean(is_close & (cosines.min(axis=1) > _PARALLEL)) > 0.75)


class _Passes:
    """Places in the order of their logging, with their neighbours on other passes."""

    def __init__(self, places: Floats) -> None:
        moves = _lengths(np.diff(places, axis=0, prepend=places[:1]))
        self.places, self.travelled = places, np.cumsum(moves)
        self.steps = np.maximum(median_filter(moves, 2 * _LAG + 1, mode="mirror"), 1e-9)
        # There is one entry before each row, and one after the last.
        self.is_gap = np.concatenate([[True], (moves > _GAP_STEPS * self.steps)[1:], [True]])
        self.legs = np.cumsum(self.is_gap[:-1]) - 1
        self._strides = [self._neighbours(stride) for stride in _STRIDES]

    def count(self, rows: Integers) -> int:
        """Count the passes that these rows lie on."""
        rows = np.unique(rows)
        return len(rows) - int(self._is_one_pass(rows[:-1], rows[1:]).sum())

    def predict(self, values: Floats, rows: Integers, is_out: Booleans) -> _Prediction:
        """Predict these rows from the other passes, less the rows that are out."""
        parts = np.array_split(rows, 1 + len(rows) // _AT_ONCE)
        return join_columns([self._predict(values, part, is_out) for part in parts])

    def _predict(self, values: Floats, rows: Integers, is_out: Booleans) -> _Prediction:
        witnesses, is_used = self._witnesses(rows, is_out)
        dimension, counts = self.places.shape[1], np.maximum(is_used.sum(axis=1), 1)
        table = np.concatenate([self.places[witnesses], values[witnesses]], axis=2)
        table -= np.hstack([self.places[rows], values[rows]])[:, None]
        distances = np.where(is_used[:, 0], _lengths(table[:, 0, :dimension]), np.inf)
        is_used[:, 0] = True
        profile = Polyharmonic(1)._profile(dimension, 1.0)
        scheme = Scheme(profile, np.eye(dimension), graded_exponents(dimension, 0))
        used = witnesses[is_used]
        centres = HeldCentres(self.places[used], table[is_used], _NUGGET * self.steps[used])
        stencils = Stencils(np.append(0, np.cumsum(counts)), 0 * rows, np.arange(len(used)))
        each = np.arange(len(rows) + 1)
        found = solve_at(scheme, centres, stencils, self.places[rows], each, profile)
        # Kriging the witnesses' places shows how far from the row their value really holds.
        shifts, spreads = _lengths(found.values[:, :dimension]), table.std(axis=1)
        slants = spreads[:, dimension:] * ratio(shifts, _lengths(spreads[:, :dimension]))[:, None]
        errors = -found.values[:, dimension:]
        return _Prediction(errors, slants, found.power_squares, distances, witnesses)

    def _witnesses(self, rows: Integers, is_out: Booleans) -> tuple[Integers, Booleans]:
        """Return each row's witnesses, and a mask of the places that are filled."""
        witnesses, counts = np.repeat(rows[:, None], _WITNESSES, axis=1), np.zeros_like(rows)
        for blocks, neighbours in self._strides:
            short = np.flatnonzero(counts < _WITNESSES)
            near = neighbours[blocks[rows[short]]]
            is_sound = (near >= 0) & ~is_out[near]
            ranks = np.cumsum(is_sound, axis=1)
            room = np.minimum(_WITNESSES - counts[short], _PER_STRIDE)
            which, place = np.nonzero(is_sound & (ranks <= room[:, None]))
            witnesses[short[which], counts[short[which]] + ranks[which, place] - 1] = near[
                which, place
            ]
            counts[short] += np.minimum(ranks[:, -1], room)
        gaps = _lengths(self.places[witnesses] - self.places[rows, None])
        gaps[self._is_one_pass(rows[:, None], witnesses, gaps)] = np.inf
        order = np.argsort(gaps, axis=1, kind="stable")
        witnesses = np.take_along_axis(witnesses, order, axis=1)
        is_used = np.isfinite(np.take_along_axis(gaps, order, axis=1))
        return np.where(is_used, witnesses, witnesses[:, :1]), is_used

    def _neighbours(self, stride: int) -> tuple[Integers, Integers]:
        """Cut the legs into blocks. Return each row's block, and each block's neighbours.

        A block's middle row stands for it. Neighbours on its own pass are given as -1.
        """
        along = np.arange(len(self.legs)) - np.flatnonzero(self.is_gap)[self.legs]
        is_start = along % stride == 0
        starts = np.flatnonzero(is_start)
        middles = (starts + np.append(starts[1:], len(along))) // 2
        ranks = np.arange(min(_SOUGHT, len(middles))) + 1
        distances, near = search_tree(self.places[middles]).query(self.places[middles], ranks)
        near = middles[near]
        near[self._is_one_pass(middles[:, None], near, distances)] = -1
        return np.cumsum(is_start) - 1, near

    def _is_one_pass(
        self, rows: Integers, others: Integers, distances: Floats | None = None
    ) -> Booleans:
        if distances is None:
            distances = _lengths(self.places[rows] - self.places[others])
        is_direct = np.abs(self.travelled[rows] - self.travelled[others]) <= _DETOUR * distances
        return (is_direct | (np.abs(rows - others) <= _LAG)) & (
            self.legs[rows] == self.legs[others]
        )


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


class _Column:
    """One column's errors, and how large they usually are."""

    def __init__(
        self, passes: _Passes, values: Floats, column: int, found: _Prediction, is_bad: Booleans
    ) -> None:
        self.passes, self.values, self.is_bad = passes, values[:, [column]], is_bad.copy()
        self.found = found._replace(
            errors=found.errors[:, [column]], slants=found.slants[:, [column]]
        )
        self.errors, own = found.errors[:, column], values[:, column]
        self.floor = _LEVELLING * np.std(own[~is_bad])
        # Only values with a true zero, as depths have, are likely to be scaled.
        self.has_one_sign = max(np.mean(own > 0), np.mean(own < 0)) > _ONE_SIGN
        is_used = np.isfinite(found.distances) & ~is_bad
        self.curve = _usual_errors(found.variances[is_used], self.errors[is_used])
        # A small error in a row's place changes its value as much as a step along the track does.
        rises = np.abs(np.diff(own, prepend=own[0], append=own[-1]))
        self.rises = median_filter(rises[:-1], _WINDOW, mode="mirror")
        # A pass across a narrow trench may have no row at its bottom.
        rises[passes.is_gap] = 0.0
        self.doubts = np.maximum(self.rises, np.maximum(rises[:-1], rises[1:]) * _STEEP)
        self.usual = self._usual(self.found, np.arange(len(own)))
        # Errors are independent only over about the distance to the other passes.
        self.weights = np.minimum(passes.steps / np.maximum(found.distances, 1e-300), 1.0)
        # A jump is a change of level within one step, which neither a spike nor a slope is.
        jumps = np.diff(median_filter(own, _SHORTEST, mode="nearest"), prepend=own[0])
        jumps -= median_filter(jumps, _SHORTEST, mode="mirror")
        self.jumps = np.append(jumps * (np.abs(jumps) > _SUSPECT * self.rises), 0) * ~passes.is_gap

    def search(self, rows: Integers) -> Booleans:
        """Try the stretches around these rows, the worst first. Mark all the bad rows."""
        sizes = np.abs(self.errors) / self.usual
        is_open = sizes > _CONTRADICTED
        seeds = rows[is_open[rows]]
        for seed in seeds[np.argsort(-sizes[seeds], kind="stable")].tolist():
            if is_open[seed]:
                stretch = self._stretch_around(seed)
                is_open[stretch.rows] = False
                if not self.is_bad[stretch.rows].all():
                    self.is_bad[stretch.rows] |= self._is_false(stretch)
        return self.is_bad

    def _usual(self, found: _Prediction, rows: Integers, roughness: Floats | float = 1.0) -> Floats:
        usual = roughness * np.interp(found.variances, *self.curve)
        least = np.maximum(self.rises[rows], self.doubts[found.witnesses[:, 0]])
        least = np.maximum(least, self.floor / _CONTRADICTED)
        usual = np.maximum(np.hypot(usual, found.slants[:, 0]), least)
        return np.where(np.isfinite(found.distances) & (usual > 0), usual, np.inf)

    def _stretch_around(self, seed: int) -> _Stretch:
        """Find the likeliest ends of a stretch that is shifted or scaled as this row is."""
        (back, before), (ahead, after) = self._to_end(seed, -1), self._to_end(seed, 1)
        first, last = seed - len(back) + 1, seed + len(ahead) - 1
        jumps, gaps = before + after, int(self.passes.is_gap[[first, last + 1]].sum())
        rows, shares = np.arange(first, last + 1), np.append(back[:0:-1], ahead)
        return _Stretch(rows, np.sign(self.errors[seed]), shares, jumps, jumps + gaps)

    def _to_end(self, seed: int, way: int) -> tuple[Floats, int]:
        """Follow a stretch in one direction, adding up the odds that each row belongs to it.

        Return its rows' offsets over the seed's, and 1 if the values jump back at its end.
        """
        room, reach = len(self.errors) - seed if way > 0 else seed + 1, _REACH
        while True:
            rows = seed + way * np.arange(min(reach, room))
            shares = np.ones((2, len(rows)))
            if self.has_one_sign and (value := self.values[seed, 0]):
                shares[1] = np.maximum(self.values[rows, 0] / value, _LEAST_SHARE)
            offsets, is_gap = self.errors[seed] * shares, self.passes.is_gap[rows + (way > 0)]
            odds = offsets * (self.errors[rows] - offsets / 2) / self.usual[rows] ** 2
            sums = np.cumsum(self.weights[rows] * np.clip(odds, -1, 1) - _GAP * is_gap, axis=1)
            if not self.is_bad[seed]:  # A bad stretch may grow, but it lends no weight to another.
                sums[:, np.logical_or.accumulate(self.is_bad[rows])] = -np.inf
            falls = -way * self.jumps[rows + (way > 0)] / offsets
            falls = np.minimum(falls, 1.0) * (falls > _LEAST_FALL)
            scores = sums + _JUMP * falls + 2 * _GAP * is_gap
            kind, last = divmod(int(np.argmax(scores)), len(rows))
            if reach >= room or sums[:, -1].max() < scores.max() - _PROOFS * _JUMP:
                return shares[kind, : last + 1], int(falls[kind, last] > 0)
            reach *= 4

    def _is_false(self, stretch: _Stretch) -> bool:
        rows = stretch.rows
        # A contour has one value, and may well differ from all those around it.
        if len(rows) < _SHORTEST or not np.ptp(self.values[rows]):
            return False
        if not self._is_refuted(stretch, self.found.select(rows), self.usual[rows], _SUSPECT):
            return False
        # The others are to be believed only as far as they agree with each other without it.
        is_out = self.is_bad.copy()
        is_out[rows] = True
        found = self.passes.predict(self.values, rows, is_out)
        witnesses, places = np.unique(found.witnesses, return_inverse=True)
        others = self.passes.predict(self.values, witnesses, is_out)
        squares = (others.errors[:, 0] / self._usual(others, witnesses)) ** 2
        roughness = np.sqrt(squares[places].mean(axis=1))
        usual = self._usual(found, rows, np.maximum(roughness, _CALMEST))
        if not self._is_refuted(stretch, found, usual, _CONTRADICTED):
            return False
        # Their agreement says nothing of ground much farther off than they are from each other.
        apart = np.quantile(others.distances, 0.75, method="lower")
        return bool(np.median(found.distances) <= _LONELY * apart < np.inf)

    def _is_refuted(
        self, stretch: _Stretch, found: _Prediction, usual: Floats, factor: float
    ) -> bool:
        rows, errors = stretch.rows, found.errors[:, 0] * stretch.sign
        is_contradicted = errors > factor * usual
        steps, nearest = self.passes.steps[rows], found.witnesses[:, 0]
        weights = steps / np.maximum(found.distances, steps)
        # The nearest witnesses count most, so a trench stays if the passes across it see it too.
        votes = (weights * np.minimum(stretch.shares, 1.0)) ** 2
        if (share := np.average(is_contradicted, weights=votes)) < 0.5:
            return False
        is_crossed = found.distances <= np.maximum(steps, self.passes.steps[nearest])
        # At its very ends, a pass may lie just beyond a true cliff.
        is_crossed[:2] = is_crossed[-2:] = False
        if votes[is_crossed & is_contradicted].sum() < votes[is_crossed].sum() / 2:
            return False
        crossings = self.passes.count(nearest[is_crossed & is_contradicted])
        if share < _CONSISTENT:
            return crossings > _PROOFS and stretch.abrupt_ends == 2
        if crossings == 1 and stretch.jumps == 2:  # one witness must be twice as sure
            return bool(np.average(errors / usual, weights=votes) > 2 * factor)
        if crossings > 1 and crossings + stretch.abrupt_ends >= _PROOFS:
            return True
        # A hill that only one pass has seen has no abrupt ends, or is not long.
        return bool(stretch.abrupt_ends == 2 and weights[is_contradicted].sum() >= _LENGTH)


def with_exact_ends(
    places: Floats, values: Floats, is_seen: Booleans, is_bad: Booleans
) -> Booleans:
    """Extend the verdicts on the rows that were seen to the rows between them.

    Where the verdict changes, it does so at the most abrupt step in place or value.
    """
    seen = np.flatnonzero(is_seen)
    verdicts = is_bad[np.maximum(np.cumsum(is_seen) - 1, 0)]
    for change in np.flatnonzero(np.diff(is_bad)):
        first, last = seen[change : change + 2]
        moves = np.linalg.norm(np.diff(places[first : last + 1], axis=0), axis=1)
        steps = np.column_stack([moves, np.abs(np.diff(values[first : last + 1], axis=0))])
        end = first + np.argmax(ratio(steps, steps.sum(axis=0)).sum(axis=1))
        verdicts[end + 1 : last] = is_bad[change + 1]
    return verdicts


def _usual_errors(variances: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Tabulate the usual error against the kriging variance, most finely near the crossings."""
    if not len(errors):
        return np.zeros(1), np.zeros(1)
    edges = (len(errors) * np.append(0.5 ** np.arange(10, 0, -1), 0.75)).astype(int)
    classes = np.split(np.argsort(variances, kind="stable"), edges[edges >= _CLASS])
    middles = np.array([np.median(variances[rows]) for rows in classes])
    quartiles = np.array([np.quantile(np.abs(errors[rows]), 0.25) for rows in classes])
    return middles, np.maximum.accumulate(quartiles) / _NORMAL_QUARTILE
