"""The cubic spline over the tiles. Each is a segment that reaches to the next one's first knot."""

import math

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.events import Progress, emit
from rbfdask._cluster.checkpoints import keep_coefficients
from rbfdask._cluster.runtime import PerTile
from rbfdask._cluster.tiles import Tile, Tiling
from rbfdask._solvers import spline
from rbfdask._solvers.system import Solution, System
from rbfdask._store.shelf import Shelf


def solve_spline(tiling: Tiling, system: System, shelf: Shelf | None) -> Solution | None:
    """Its coefficients are each knot's values, then its slopes, then its second derivatives."""
    emit(Progress("Solving"))
    runtime, count = tiling.runtime, system.count
    points, values, smoothing = tiling.select(np.union1d(tiling.edges[:-1], count - 1))
    # In units of the length over which the spline bends, its derivatives are all alike in size.
    length = min(max(1 / count, (float(np.median(smoothing)) / count) ** 0.25), 1.0)
    length = 2.0 ** round(math.log2(length))  # which rounds no knot
    beyond = PerTile([*points[1 : len(tiling.handles), 0].tolist(), None])
    states, ends = runtime.wave_of_parts(2, _solve_tile, tiling.handles, beyond, length)
    try:
        reactions = [each for each in runtime.gather(ends) if each is not None]
        joints, tally = spline.join_segments(reactions, values, smoothing / length**3)
    except (np.linalg.LinAlgError, RuntimeError):  # RuntimeError is SuperLU's singular matrix
        return None
    pairs = PerTile(joints[tile : tile + 2] for tile in range(len(beyond)))
    pieces, tallies = runtime.wave_of_parts(
        2, _finish_tile, tiling.handles, beyond, length, states, pairs
    )
    total = spline.Tally(*np.add(tally, runtime.totals(tallies)))
    return Solution(
        keep_coefficients(runtime, shelf, pieces),
        np.sqrt(total.coefficient_squares) / length**3,
        np.zeros((len(system.polynomials.terms), len(system.norms))),
        np.nan_to_num(ratio(np.sqrt(total.residual_squares), system.norms), nan=math.inf),
        iterations=0,
        converged=True,
        energies=total.energy / length**3,
    )


def _segment(tile: Tile, beyond: float | None, length: float) -> tuple[Floats, Floats, Floats]:
    x = tile.points[:, 0] if beyond is None else np.append(tile.points[:, 0], beyond)
    return x / length, tile.values, tile.smoothing / length**3


def _solve_tile(
    tile: Tile, beyond: float | None, length: float
) -> tuple[Floats | None, Floats | None]:
    if beyond is None and len(tile.points) == 1:
        return None, None
    states = spline.solve_segment(*_segment(tile, beyond, length))
    return states, spline.reactions(states)


def _finish_tile(
    tile: Tile, beyond: float | None, length: float, states: Floats | None, joints: Floats
) -> tuple[Floats, spline.Tally]:
    zeros = np.zeros(joints.shape[2])
    if states is None:
        states, tally = np.array([[*joints[0], zeros]]), spline.Tally(zeros, zeros, zeros)
    else:
        states, tally = spline.finish_segment(*_segment(tile, beyond, length), states, joints)
    own = states[: len(tile.points), :3] / length ** np.arange(3)[:, None]
    return own.reshape(len(own), -1), tally
