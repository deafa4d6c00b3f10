"""Free fields: sums of waves that have a kernel's covariance, the same anywhere for one seed.

Conditioning on data leaves only the waves that are shorter than their gaps, which hold almost none
of a smooth kernel's variance. So frequencies are drawn evenly in the logarithm, and not by their
variance, and each wave is weighed by the spectrum.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._jit.compiler import compiled, twin_of
from rbfdask._jit.simd import WIDE, load_wide, store
from rbfdask._jit.vector_math import cos_of_turns
from rbfdask.kernels import Kernel
from rbfdask.kernels._fourier import spectrum
from rbfdask.kernels._sums import terms_of

# So many draws share their waves, and differ in the waves' signs. One cosine then serves them all.
GROUP = 16
_WAVES = 2048
# The even band runs from the data's extent down to this share of their spacing.
_FINEST = 0.003
# Beyond each end of the band are three more decades, with these shares of its waves to a decade.
_TAIL = 1e3
_DENSITIES = 0.25, 1.0, 0.1
# The cosines of so many places stay in the processor's cache.
_PLACES_AT_ONCE = 32
# The noise of so many rows comes from one generator, so it does not depend on the tiles.
_ROWS_PER_GENERATOR = 4096
# What a generator is for.
_OF_WAVES, _OF_NOISE, _OF_SLOPES = range(3)


class FreeFields(NamedTuple):
    """Some independent draws of a field and of its noise. All lengths are in the frame."""

    kernel: Kernel
    unit: float
    spacing: float
    # A user's seed, and a number that tells apart the models of one run.
    seed: tuple[int, int]
    draws: range

    def __call__(self, places: Floats) -> Floats:
        """Evaluate the fields at finite places: (places, draws)."""
        places, out = np.ascontiguousarray(places), np.empty((len(places), len(self.draws)))
        cosines = np.empty((_PLACES_AT_ONCE, _WAVES))
        for group, own, columns in self._groups():
            turns, phases, amplitudes = self._waves(group, places.shape[1])
            amplitudes = np.ascontiguousarray(amplitudes[:, own])
            for start in range(0, len(places), _PLACES_AT_ONCE):
                rows = slice(start, start + _PLACES_AT_ONCE)
                _cosines(part := places[rows], turns, phases, cosines)
                out[rows, columns] = cosines[: len(part)] @ amplitudes
        return out

    def noise(self, rows: range) -> Floats:
        """Draw standard normal numbers for these rows of the centres: (rows, draws)."""
        size, parts = _ROWS_PER_GENERATOR, []
        for start in range(rows.start - rows.start % size, rows.stop, size):
            drawn = self._normals(min(size, rows.stop - start), _OF_NOISE, start // size)
            parts.append(drawn[max(rows.start - start, 0) :])
        return np.vstack(parts)

    def slopes(self, count: int) -> Floats:
        """Draw standard normal numbers for the covariates: (covariates, draws)."""
        return self._normals(count, _OF_SLOPES)

    def _normals(self, count: int, *key: int) -> Floats:
        return np.hstack(
            [
                self._generator(group, *key).standard_normal((count, GROUP))[:, own]
                for group, own, _ in self._groups()
            ]
        )

    def _groups(self) -> Iterator[tuple[int, slice, slice]]:
        """Yield each group, with its draws as slices of its own and of ``draws``."""
        first, last = self.draws.start, self.draws.stop
        for start in range(first - first % GROUP, last, GROUP):
            low, high = max(start, first), min(start + GROUP, last)
            yield start // GROUP, slice(low - start, high - start), slice(low - first, high - first)

    def _generator(self, *key: int) -> np.random.Generator:
        seed, stream = self.seed
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *key)))

    def _waves(self, group: int, dimension: int) -> tuple[Floats, Floats, Floats]:
        """Return the frequencies in turns, (d, waves), the phases, and the draws' amplitudes."""
        generator, unit = self._generator(group, _OF_WAVES), self.unit
        scales = [float(term._scale) / unit for _, term in terms_of(self.kernel) if term._scale]
        highest = 1 / (_FINEST * min([self.spacing, *scales]))
        knots = np.log([1 / (_TAIL * max([1.0, *scales])), 1.0, highest, _TAIL * highest])
        counts = np.append(0, np.cumsum(np.diff(knots) * _DENSITIES))
        edges = np.interp(np.linspace(0, counts[-1], _WAVES + 1), counts, knots)
        omega = np.exp(generator.uniform(edges[:-1], edges[1:]))

        sphere = 2 * math.pi ** (dimension / 2) / math.gamma(dimension / 2)
        shells = sphere * (omega / (2 * math.pi * unit)) ** dimension * np.diff(edges)
        variances = shells * spectrum(self.kernel, dimension, omega / unit)
        amplitudes = np.sqrt(2 * variances / self.kernel._amplitude(unit))
        directions = generator.standard_normal((dimension, _WAVES))
        turns = directions * (omega / (2 * math.pi) / np.linalg.norm(directions, axis=0))
        # With random signs, and not random sizes, every single draw has the whole spectrum.
        signs = 2 * generator.integers(0, 2, (_WAVES, GROUP)) - 1
        return turns, generator.random(_WAVES), amplitudes[:, None] * signs


@compiled
def _cosines(places: Floats, turns: Floats, phases: Floats, out: Floats) -> None:
    for row in range(len(places)):
        for wave in range(0, len(phases), WIDE):
            phase = load_wide(phases, wave)
            for axis in range(places.shape[1]):
                phase += places[row, axis] * load_wide(turns, (axis, wave))
            store(out, (row, wave), cos_of_turns(phase))


@twin_of(_cosines)
def _cosines_plainly(places: Floats, turns: Floats, phases: Floats, out: Floats) -> None:
    out[: len(places)] = np.cos(2 * math.pi * ((places @ turns + phases) % 1))
