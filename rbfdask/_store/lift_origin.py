"""Recovering the origin of a model's faults and breaklines, which format 5 did not store.

That origin is the south-west corner of the input's rows. The frame's own lies farther out if
breaklines or bounds added rows beyond them. Each stored centre still has the w that it was fitted
with, so the origin is the corner from which the lines give every centre that w again.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._geometry.centres import Centres, read_run, runs_of
from rbfdask._geometry.lift import Lift
from rbfdask._store.model_record import ModelRecord

# In the frame's unit: what merging repeats can change w by, and what rounding can move a place by.
_MISFIT, _ROUNDING = 1e-6, 1e-13
# Corners are first tried on so many centres, one at a time, which leaves few for all the rest.
_PROBES = 32


def with_lift_origin(record: ModelRecord, centres: Centres, name: object) -> ModelRecord:
    """Give a record of format 5 the lift that it was fitted with, or raise InputError."""
    frame, lift = record.frame, record.frame.lift
    if not lift or not (len(lift.creases) or record.report.active_bounds):
        return record
    framed = np.vstack([read_run(centres, run).points for run in runs_of(centres)])
    in_space = framed * frame.unit + frame.corner
    # Places and corners are measured from the frame's origin, which keeps their digits.
    places, w = in_space[:, :2] @ np.linalg.inv(lift.matrix).T, in_space[:, 2]
    centred, allowed = replace(lift, origin=np.zeros(2)), _MISFIT * frame.unit
    probes = np.argsort(-np.abs(w))[np.linspace(0, len(w) - 1, _PROBES).astype(int)]

    corners: list[Floats] = []
    for candidates in _candidate_corners(record, lift, places):
        for probe in probes:
            misfits = np.abs(centred(places[probe] - candidates) - w[probe])
            candidates = candidates[misfits <= allowed]
        corners.extend(np.unique(candidates, axis=0))
    # Where no centre feels the lines, nothing tells one corner from another.
    is_settled = len(corners) == 1 or (bool(corners) and np.abs(w).max() > allowed)
    fits = [np.abs(centred(places - corner) - w).max() for corner in corners if is_settled]
    if min(fits, default=np.inf) > allowed:
        raise InputError(
            f"{name} is in model format 5, which did not store where its faults or breaklines lie "
            "among the points, and its contents do not settle that. Fit it again."
        )
    corner = corners[int(np.argmin(fits))]
    origin = lift.origin + np.where(np.abs(corner) > _ROUNDING * frame.unit, corner, 0.0)
    return replace(record, frame=replace(frame, lift=replace(lift, origin=origin)))


def _candidate_corners(record: ModelRecord, lift: Lift, places: Floats) -> Iterator[Floats]:
    """Yield batches of corners, each with the x of one input row and the y of another."""
    blunders = places[:0] if record.outliers is None else record.outliers[:, 1:3] - lift.origin
    xs, ys = (np.unique(axis) for axis in np.vstack([places, blunders]).T)
    if len(lift.creases):
        # A breakline begins at some centre.
        near = places - np.linalg.solve(lift.matrix, lift.creases[0, :2])
        yield np.column_stack([_nearest(xs, near[:, 0]), _nearest(ys, near[:, 1])])
        return
    # Only the active bounds can lie to the west or south of the corner.
    most = record.report.active_bounds + 1
    for x in xs[:most]:
        yield np.column_stack(np.broadcast_arrays(x, ys[:most]))


def _nearest(ascending: Floats, numbers: Floats) -> Floats:
    return ascending[np.searchsorted((ascending[1:] + ascending[:-1]) / 2, numbers)]
