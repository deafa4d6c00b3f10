"""A fit's expected memory, disk and time. The benchmarks of plans check the figures."""

import math

from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.settings import Settings
from rbfdask._geometry.polynomials import term_count
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._precond.stencils import NEIGHBOURS_WITH_FAULTS, stencil_neighbours
from rbfdask._runtime.planning import OPERATORS_SECONDS, PAIR_SECONDS, PROCESS_BYTES, Cost
from rbfdask._runtime.resources import Resources
from rbfdask._solvers.cholesky.blocks import panel_size

# Smaller tiles cost more in tasks than they gain in threads; larger ones, in memory at once.
SMALLEST_TILE, LARGEST_TILE = 2_000, 1 << 19

# These figures are for one point, by dimension. First, the bytes of the sparse factor.
_FACTOR_BYTES = {1: 200, 2: 330, 3: 800, 4: 1500}
# The bytes of the rest of a tile's fixed state.
_STATE_BYTES = {1: 60, 2: 100, 3: 250, 4: 200}
# The further bytes that a running task needs.
_WORKING_BYTES = {1: 200, 2: 350, 3: 850, 4: 500}
# One thread's seconds for a fit.
_FIT_SECONDS = {1: 8e-6, 2: 19e-6, 3: 55e-6, 4: 100e-6}
# An analytic kernel has wider stencils, and more of them in double precision.
_ANALYTIC_FACTOR = 2.5
# Under a kernel that is smoother than the thin plate, the factor may need double precision.
_ROUGH_CUSP, _SMOOTH_FACTOR = 2, 1.7
# With gradients, a point has several rows and so has each of its neighbours.
_GRADIENTS_FACTOR = 6
_VECTORS, _STORED_VECTORS = 7, 8
# Choosing and validating a model take so long on a full sample, and half as long on so many rows.
_CHOOSING_SECONDS, _VALIDATING_SECONDS, _HALF_AT_ROWS = 2.4, 0.9, 800
# Groups have their model chosen twice, with a levelling before each.
_GROUPS_FACTOR = 2.5
# The trial fits that constraints take, in plain fits. A rough kernel follows breaklines at once.
_FOR_BOUNDS, _FOR_BREAKLINES, _FOR_ROUGH_BREAKLINES = 3.5, 6.0, 1.5
# One thread's seconds to judge whether a row is a blunder.
_SCREENING_SECONDS = 10e-6
_TYPICAL_ITERATIONS, _OPERATION_SECONDS = 40, 1 / 20e9


def tile_count(count: int, columns: int, settings: Settings, resources: Resources) -> int:
    """Count the tiles: as many for each thread, and small enough to leave memory for the state."""
    threads, kind = max(resources.threads, resources.expected_threads), min(settings.dimension, 4)
    room = (resources.memory - PROCESS_BYTES) / resources.threads_per_worker / 4
    affordable = room / (
        _factor_bytes(count, columns, settings) + _STATE_BYTES[kind] + _WORKING_BYTES[kind]
    )
    largest = min(LARGEST_TILE, max(affordable, LARGEST_TILE // 16))
    return max(min(threads * math.ceil(count / (threads * largest)), count // SMALLEST_TILE), 1)


def cg_cost(count: int, columns: int, settings: Settings, tiles: int, is_stored: bool) -> Cost:
    # With a store, room for the smoothest choice refuses no job, as the factor can stay there.
    factor = _factor_bytes(count, columns, settings, is_stored and settings.awaits_kernel)
    kind = min(settings.dimension, 4)
    # Q, and the image under M of the terms that the sparse factor does not annihilate.
    polynomials = 8 * (
        2 * settings.terms - term_count(settings.dimension, settings.kernel.min_degree)
    )
    held = factor + _STATE_BYTES[kind] + polynomials + 8 * _VECTORS * columns
    working = _WORKING_BYTES[kind] * (7 + columns) / 8
    seconds = _FIT_SECONDS[kind] * (2 + columns) / 3
    seconds *= _GRADIENTS_FACTOR if settings.has_gradients else 1
    if settings.dimension > LARGEST_TREE_DIMENSION:  # every tile sums over all the points
        seconds += PAIR_SECONDS * _TYPICAL_ITERATIONS * count
    written = factor + 8 * (2 * settings.dimension + 1 + _STORED_VECTORS * columns)
    return Cost(
        tiles=tiles,
        held=held * count,
        working=working * count / tiles,
        written=written * count if is_stored else 0.0,
        seconds=seconds * count,
        rereadable=factor * count if is_stored else 0.0,
        alone=OPERATORS_SECONDS * (settings.dimension == LARGEST_TREE_DIMENSION),
    )


def with_preparation(cost: Cost, count: int, settings: Settings, source: Source) -> Cost:
    """Add all that surrounds the solve: screening, choosing, trial fits and validating."""
    trials = _FOR_BOUNDS * bool(source.constraints.inequalities)
    if source.constraints.breaklines:
        trials += _FOR_ROUGH_BREAKLINES if settings.chooses_kernel else _FOR_BREAKLINES
    is_open = settings.chooses_anisotropy or settings.tunes_smoothing
    choosing = 1.0 if settings.chooses_kernel else 0.5 * is_open
    choosing *= _GROUPS_FACTOR if source.grouping and not source.grouping.is_optional else 1
    on_sample = _CHOOSING_SECONDS * choosing + _VALIDATING_SECONDS * settings.is_assessed
    return cost._replace(
        seconds=cost.seconds * (1 + trials) + _SCREENING_SECONDS * count * bool(settings.robust),
        alone=cost.alone + on_sample * count / (count + _HALF_AT_ROWS),
    )


def cholesky_cost(count: int, factor_bytes: float, operations: float, is_stored: bool) -> Cost:
    panel = panel_size(count)
    panels = math.ceil(count / panel)
    return Cost(
        tiles=panels * (panels + 1) // 2,
        held=0.0 if is_stored else factor_bytes,
        working=8 * panel**2 * (5 if is_stored else 8),
        written=factor_bytes if is_stored else 0.0,
        seconds=operations * _OPERATION_SECONDS + 0.75 * factor_bytes * PAIR_SECONDS,
    )


def dense_cholesky_cost(count: int, is_stored: bool) -> Cost:
    return cholesky_cost(count, 4.0 * count * (count + panel_size(count)), count**3 / 3, is_stored)


def _factor_bytes(
    count: int, columns: int, settings: Settings, may_be_smooth: bool = False
) -> float:
    usual = stencil_neighbours(settings.dimension, False, 1)
    count = count if settings.kernel.min_degree >= 0 else 0
    own = stencil_neighbours(settings.dimension, False, columns, count)
    if settings.lines and (settings.lines.faults or settings.lines.shore is not None):
        own = max(own, NEIGHBOURS_WITH_FAULTS)
    widening = _ANALYTIC_FACTOR if settings.kernel._cusp == math.inf else own / usual
    if settings.dimension > 1 and (may_be_smooth or _ROUGH_CUSP < settings.kernel._cusp < math.inf):
        widening *= _SMOOTH_FACTOR
    widening *= _GRADIENTS_FACTOR if settings.has_gradients else 1
    return _FACTOR_BYTES[min(settings.dimension, 4)] * widening
