"""The cubic spline over the tiles. Each is a segment that reaches to the next one's first knot."""

import math

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._runtime.runtime import PerTile
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.spline import segments
from rbfdask._solvers.workspace import Workspace, keep_coefficients
from rbfdask._system import System


def solve_spline(
    tiling: Tiling, system: System, tol: float, workspace: Workspace
) -> Solution | None:
    """Solve by banded elimination, which is exact to rounding whatever ``tol``.

    The coefficients are each knot's values, then its slopes, then its second derivatives.
    """
    emit(Progress(Stage.SOLVING))
    runtime, count = tiling.runtime, system.count
    points, values, smoothing = tiling.select(np.union1d(tiling.edges[:-1], count - 1))
    # In units of the length over which the spline bends, its derivatives are all alike in size.
    length = min(max(1 / count, (float(np.median(smoothing)) / count) ** 0.25), 1.0)
    length = 2.0 ** round(math.log2(length))  # A power of two rounds no knot.
    beyond = PerTile([*points[1 : len(tiling.handles), 0].tolist(), None])
    states, ends = runtime.map_tiles_in_parts(2, _solve_tile, tiling.handles, beyond, length)
    try:
        reactions = [each for each in runtime.gather(ends) if each is not None]
        joints, tally = segments.join_segments(reactions, values, smoothing / length**3)
    except (np.linalg.LinAlgError, RuntimeError):  # RuntimeError is SuperLU's singular matrix
        return None
    pairs = PerTile(joints[tile : tile + 2] for tile in range(len(beyond)))
    pieces, tallies = runtime.map_tiles_in_parts(
        2, _finish_tile, tiling.handles, beyond, length, states, pairs
    )
    total = segments.Tally(*np.add(tally, runtime.totals(tallies)))
    return Solution(
        keep_coefficients(runtime, workspace.checkpoints, pieces),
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
    states = segments.solve_segment(*_segment(tile, beyond, length))
    return states, segments.reactions(states)


def _finish_tile(
    tile: Tile, beyond: float | None, length: float, states: Floats | None, joints: Floats
) -> tuple[Floats, segments.Tally]:
    zeros = np.zeros(joints.shape[2])
    if states is None:
        states, tally = np.array([[*joints[0], zeros]]), segments.Tally(zeros, zeros, zeros)
    else:
        states, tally = segments.finish_segment(*_segment(tile, beyond, length), states, joints)
    own = states[: len(tile.points), :3] / length ** np.arange(3)[:, None]
    return own.reshape(len(own), -1), tally
