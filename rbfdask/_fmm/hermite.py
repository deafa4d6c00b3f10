"""P2P for gradient data: a source has a charge a and a dipole b, and a target gets a gradient.

With r from the source to the target, a term is ``a phi - (b . r) phi1``, for phi1 = phi' / |r| and
phi2 = phi1' / |r|. Its gradient is ``(a phi1 - (b . r) phi2) r - phi1 b``.
"""

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._fmm.p2p import NearBlocks
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._jit.simd import (
    NARROW,
    WIDE,
    Vector,
    aligned_zeros,
    full_narrow,
    load_narrow,
    padded,
    store,
    total,
)
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._profile import Profile, apply_profile

_BATCH = 12 * WIDE


def with_slopes(profile: AnyProfile) -> tuple[Floats, Floats, Floats]:
    """Return the packed profiles of phi, phi1 and phi2."""
    assert isinstance(profile, Profile)
    return profile.packed, profile.slope().packed, profile.slope().slope().packed


def hermite_sum(
    profile: AnyProfile, blocks: NearBlocks, targets: Floats, sources: Floats, weights: Floats
) -> Floats:
    """Return the sum over ``blocks`` and its gradient, in 1 + d columns like the weights."""
    out = np.zeros((len(targets), weights.shape[1]))
    _hermite_p2p(*with_slopes(profile), *blocks, targets, sources, weights, out)
    return out


def direct_hermite_sum(
    profile: AnyProfile, targets: Floats, sources: Floats, weights: Floats
) -> Floats:
    blocks = NearBlocks.everything(len(targets), len(sources))
    return hermite_sum(profile, blocks, targets, sources, weights)


def of_order(sums: Floats, order: int) -> Floats:
    """Return a view of the values or the gradients, as (targets, columns, components)."""
    return sums[:, None, 1:] if order else sums[:, None, :1]


@compiled
def _hermite_p2p(
    phi: Floats,
    phi1: Floats,
    phi2: Floats,
    target_runs: Integers,
    edges: Integers,
    source_runs: Integers,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    out: Floats,
) -> None:
    # The batch has three coordinates, a charge and a dipole. Unused dimensions stay zero.
    batch, radial, dimension = aligned_zeros(7, _BATCH), aligned_zeros(3, _BATCH), sources.shape[1]
    place, sums = np.zeros(3), np.zeros(4)
    for block in range(len(target_runs)):
        count = 0
        for run in range(edges[block], edges[block + 1]):
            for source in range(source_runs[run, 0], source_runs[run, 1]):
                batch[3, count] = weights[source, 0]
                for axis in range(dimension):
                    batch[axis, count] = sources[source, axis]
                    batch[4 + axis, count] = weights[source, 1 + axis]
                count += 1
                is_last = source + 1 == source_runs[run, 1] and run + 1 == edges[block + 1]
                if count < _BATCH and not is_last:
                    continue
                batch[3:, count : padded(count, NARROW)] = 0.0
                for target in range(target_runs[block, 0], target_runs[block, 1]):
                    for axis in range(dimension):
                        place[axis] = targets[target, axis]
                    fill_radial(phi, phi1, phi2, place, batch, count, radial)
                    _add_up(place, batch, radial, count, sums)
                    for row in range(1 + dimension):
                        out[target, row] += sums[row]
                count = 0


@inlined
def fill_radial(
    phi: Floats, phi1: Floats, phi2: Floats, place: Floats, batch: Floats, count: int, out: Floats
) -> None:
    """Evaluate phi, phi1 and phi2 between ``place`` and each source in the batch."""
    for j in range(0, padded(count, WIDE), NARROW):
        x, y = place[0] - load_narrow(batch, (0, j)), place[1] - load_narrow(batch, (1, j))
        z = place[2] - load_narrow(batch, (2, j))
        for row in range(3):
            store(out, (row, j), x * x + y * y + z * z)
    for row in range(3):
        apply_profile(phi if row == 0 else phi1 if row == 1 else phi2, out[row], count)


@inlined
def terms_at(place: Floats, batch: Floats, radial: Floats, j: int) -> tuple[Vector, ...]:
    """Return the terms of a vector of sources from j on, and their gradients' components."""
    x, y = place[0] - load_narrow(batch, (0, j)), place[1] - load_narrow(batch, (1, j))
    z, charge = place[2] - load_narrow(batch, (2, j)), load_narrow(batch, (3, j))
    a, b, c = load_narrow(batch, (4, j)), load_narrow(batch, (5, j)), load_narrow(batch, (6, j))
    along, slope = a * x + b * y + c * z, load_narrow(radial, (1, j))
    outward = charge * slope - along * load_narrow(radial, (2, j))
    value = charge * load_narrow(radial, (0, j)) - along * slope
    return value, outward * x - slope * a, outward * y - slope * b, outward * z - slope * c


@inlined
def _add_up(place: Floats, batch: Floats, radial: Floats, count: int, out: Floats) -> None:
    value = along_x = along_y = along_z = full_narrow(0.0)
    for j in range(0, count, NARROW):
        own, x, y, z = terms_at(place, batch, radial, j)
        value, along_x, along_y, along_z = value + own, along_x + x, along_y + y, along_z + z
    out[0], out[1], out[2], out[3] = total(value), total(along_x), total(along_y), total(along_z)
