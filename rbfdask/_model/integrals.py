"""Quantities of a whole model: its native norm and its Fourier transform."""

import math
from contextlib import closing

import numpy as np

from rbfdask._base.arrays import Floats, column_dots, ratio
from rbfdask._base.errors import InputError
from rbfdask._base.events import Stage
from rbfdask._geometry.centres import DERIVATIVES, Centres, read_run, runs_of
from rbfdask._io.arrays import finite_rows
from rbfdask._model.surface import VALUE, Surface
from rbfdask._runtime.runtime import PerTile, Threads
from rbfdask._solvers.spline.pieces import with_next_knot
from rbfdask._solvers.spline.segments import bending_energy
from rbfdask.kernels._fourier import fourier_transform

_CENTRES_PER_TASK, _FREQUENCIES_AT_ONCE = 1 << 14, 64


def native_norms(surface: Surface) -> Floats:
    """Return the square root of alpha' A alpha for each column."""
    if surface.record.has_gradients or surface.record.has_vectors:
        raise InputError(
            "The native norm of a model with ``gradients`` or vectors is not computed."
        )
    with closing(Threads()) as runtime:
        surface.prepared([VALUE], runtime)
        shares = runtime.gather(
            runtime.map_tiles(_energy, surface, PerTile(runs_of(surface.centres)))
        )
    energies = np.maximum(np.sum(shares, axis=0), 0.0)
    return np.sqrt(energies) * surface.record.spreads / surface.record.power_unit


def _energy(surface: Surface, run: range) -> Floats:
    """Return a run's part of alpha' A alpha, in units of the values' spread to avoid overflow."""
    spreads = surface.record.spreads
    if surface.record.is_piecewise:
        points, states, _ = with_next_knot(surface.centres, run)
        bends = states.reshape(len(states), DERIVATIVES, -1)[:, 2]
        return bending_energy(points[:, 0], ratio(bends, spreads))
    points, coefficients, _ = read_run(surface.centres, run)
    sums = surface.kernel_sums(points)[:, :, 0]
    return column_dots(ratio(coefficients, spreads), ratio(sums, spreads))


def transform(surface: Surface, frequencies: Floats) -> np.ndarray:
    """Integrate the model times exp(-2 pi i frequency . x), giving (frequencies, columns)."""
    record, frame, finite = surface.record, surface.record.frame, finite_rows(frequencies)
    if frame.lift or record.has_gradients:
        raise InputError(
            "A model with lines or gradients has no closed integral or transform. Sum its grid."
        )
    if frame.is_spherical or record.fitted_as or record.limits or record.report.covariates:
        raise InputError(
            "A model that is geographic, or has log, a transform, limits or covariates, has no "
            "integral and no Fourier transform. Fit it without those."
        )
    angular = 2 * math.pi * frequencies[finite]
    omega = angular @ np.linalg.inv(frame.matrix)
    factors = fourier_transform(record.kernel, omega) / abs(np.linalg.det(frame.matrix))
    if record.polynomial_coefficients.any():
        raise InputError(
            f"The model has a polynomial of degree {record.degree}, which has no integral and no "
            "Fourier transform. Fit it with ``degree=-1``."
        )
    shifts = np.exp(-1j * (omega @ frame.corner + angular @ frame.origin))
    sums = np.zeros((len(omega), len(record.spreads)), dtype=np.complex128)
    starts = range(0, surface.centres.count, _CENTRES_PER_TASK)
    runs = (range(start, min(start + _CENTRES_PER_TASK, surface.centres.count)) for start in starts)
    with closing(Threads()) as runtime:
        handles = (runtime.submit(_waves, surface.centres, run, omega * frame.unit) for run in runs)
        for share in runtime.in_order(Stage.TRANSFORMING, handles, len(starts)):
            sums += share
    out = np.full((len(frequencies), sums.shape[1]), np.nan, dtype=np.complex128)
    out[finite] = sums * (factors * shifts / record.power_unit**2)[:, None]
    return out


def _waves(centres: Centres, run: range, omega: Floats) -> np.ndarray:
    points, coefficients, _ = read_run(centres, run)
    sums = np.empty((len(omega), coefficients.shape[1]), dtype=np.complex128)
    for start in range(0, len(omega), _FREQUENCIES_AT_ONCE):
        part = slice(start, start + _FREQUENCIES_AT_ONCE)
        angles = omega[part] @ points.T
        sums[part] = np.cos(angles) @ coefficients - 1j * (np.sin(angles) @ coefficients)
    return sums
