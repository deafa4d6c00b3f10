"""How much longer the values' continuity is along a centre line than across it."""

from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.threads import side_by_side
from rbfdask._geometry.centre_lines import smoothed
from rbfdask._geometry.lift import Lift
from rbfdask._selection.choice import FEWEST_FOR_ANISOTROPY, errors_of, rough_choice
from rbfdask._selection.gaps import across_gaps, is_clearly_less
from rbfdask._selection.sample import Sample, ScaledSample

# The slopes of w across the line that are tried. The usual one serves where the data cannot tell.
_SLOPES, _USUAL = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0), 4.0
# A gain is clear beyond this share of the mean square error, and beyond so many standard errors.
_CLEAR = 0.01, 1.0
_HELD_OUT = 3000
# Half of the rows are held out alone, as gaps may be so wide that no slope predicts across them.
_WIDENINGS = 0.0, 1.0
# So many places show how wide the channel is.
_MEASURED_PLACES = 10_000


def with_centre_line(lift: Lift, line: Floats, sample: Sample, matrix: Floats) -> Lift:
    """Add the line to a lift, with the least slope that predicts as well across gaps as any.

    The sample has that lift, and no trend.
    """
    places = (sample.points[:_MEASURED_PLACES, :2] - lift.origin) @ lift.matrix.T
    lift = replace(lift, centre_line=smoothed((line - lift.origin) @ lift.matrix.T, places))
    across = lift.distance_across(sample.points[:, :2])
    lift = replace(lift, across=_USUAL, corridor=(float(across.min()), float(across.max())))
    if sample.place_count < FEWEST_FOR_ANISOTROPY or not sample.values.any():
        return lift
    sample = sample.with_probes(lift.is_in_corridor(sample.probes[:, :2], 0.0))

    def lifted(slope: float) -> Sample:
        return sample._replace(points=sample.points + np.outer(slope * across, [0, 0, 1]))

    holdout = across_gaps(ScaledSample(lifted(_USUAL), matrix), _HELD_OUT, widenings=_WIDENINGS)

    def squares(slope: float) -> Floats:
        return holdout.by_row(errors_of(rough_choice(lifted(slope), matrix), holdout) ** 2)

    trials = dict(zip(_SLOPES, side_by_side(squares, _SLOPES), strict=True))
    best = min(trials.values(), key=lambda own: np.log(own.mean(axis=0)).mean())
    slope = next(key for key, own in trials.items() if not is_clearly_less(best, own, *_CLEAR))
    return replace(lift, across=slope)
