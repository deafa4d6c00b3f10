"""The kernels' Fourier transforms, the integrals of kernel(x) exp(-i omega . x).

A growing kernel has only a generalised transform, with a pole at zero that a stencil can cancel.
"""

import math

import numpy as np
from scipy.special import gamma, jv, kv, roots_legendre

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask.kernels._families import Gaussian, Kernel, Multiquadric, Polyharmonic, Sobolev
from rbfdask.kernels._names import describe_kernel
from rbfdask.kernels._profile import Profile
from rbfdask.kernels._splines import BSpline
from rbfdask.kernels._sums import Sum, terms_of

# Gauss's rule with _NODES nodes integrates a wave of _RADIANS radians to rounding error.
_NODES, _RADIANS = 32, 24.0
_MOST_PANELS = 1 << 16


def fourier_transform(kernel: Kernel, omega: Floats) -> Floats:
    """Return the transform at the angular frequencies ``omega``, (m, d). Raise if it has none."""
    if isinstance(kernel, Sum):
        return np.sum([w * fourier_transform(term, omega) for w, term in kernel.terms], axis=0)
    dimension, lengths = omega.shape[1], np.linalg.norm(omega, axis=1)
    base = kernel.base if isinstance(kernel, BSpline) else kernel
    stencil = kernel._spaced(dimension, 1.0) if isinstance(kernel, BSpline) else None
    # Near zero the transform goes as |omega|^-pole.
    pole = _pole(base, dimension) - (stencil.order if stencil else 0)
    if pole >= dimension or kernel.order > 0:
        raise InputError(
            f"The kernel {describe_kernel(kernel)} does not decay, so it has no integral and no "
            "Fourier transform. Fit a decaying kernel, such as sobolev."
        )
    out, is_zero = np.zeros(len(omega)), lengths == 0
    out[~is_zero] = _radial(base, dimension, lengths[~is_zero])
    if stencil:
        out *= stencil.symbol(omega)
    if not is_zero.any() or (stencil and stencil.order and pole < 0):
        return out
    if pole < 0:
        limits = _radial(base, dimension, np.zeros(1)) * (stencil.weights.sum() if stencil else 1)
    elif pole == 0 and stencil and stencil.order:
        directions = np.cos(np.arange(8)[:, None] * (1.0 + np.arange(dimension) ** 2))
        widest = max(stencil.radius, float(base._scale or 0.0))
        limits = fourier_transform(kernel, directions * 1e-16 / widest)
    else:
        limits = np.array([math.nan])
    if not np.ptp(limits) <= 1e-9 * abs(limits[0]):
        raise InputError(
            f"The kernel {describe_kernel(kernel)} decays too slowly to have an integral in "
            f"{dimension}-D, which is its transform at zero. Fit a kernel such as sobolev."
        )
    return np.where(is_zero, limits[0], out)


def check_spectrum(kernel: Kernel) -> None:
    """Refuse a kernel whose transform has no closed form, which waves are drawn from."""
    for _, term in terms_of(kernel):
        if not isinstance(term, Polyharmonic | Sobolev | Gaussian | Multiquadric):
            raise InputError(
                f"There are no realisations with the kernel {describe_kernel(term)}, which cut, "
                "fill and cut-offs need too. Fit with ``kernel='auto'``, or with sobolev."
            )


def spectrum(kernel: Kernel, dimension: int, omega: Floats) -> Floats:
    """Return the generalised transform at frequencies of these lengths, which are above zero."""
    with np.errstate(over="ignore"):
        return np.sum([w * _radial(term, dimension, omega) for w, term in terms_of(kernel)], axis=0)


def _pole(kernel: Kernel, dimension: int) -> float:
    if isinstance(kernel, Polyharmonic | Multiquadric):
        return kernel.power + dimension
    return -math.inf


def _radial(kernel: Kernel, dimension: int, omega: Floats) -> Floats:
    half, profile = dimension / 2, kernel._profile(dimension, 1.0)
    assert isinstance(profile, Profile)
    if isinstance(kernel, Polyharmonic):
        p = kernel.power / 2
        across = math.gamma(p + 1) / 2 if p.is_integer() else 1 / abs(gamma(-p))
        return (
            4 ** (p + half) * math.pi**half * gamma(p + half) * across / omega ** (2 * (p + half))
        )
    volume, w = profile.scale**dimension, omega * profile.scale
    if isinstance(kernel, Gaussian):
        return volume * math.pi**half * np.exp(-(w**2) / 4)
    if isinstance(kernel, Sobolev):
        order = kernel.nu + half
        return (
            volume * (4 * math.pi) ** half * gamma(order) / gamma(kernel.nu) * (1 + w**2) ** -order
        )
    if isinstance(kernel, Multiquadric):
        p, order = kernel.power / 2, -(kernel.power / 2 + half)
        with np.errstate(all="ignore"):
            bessel = w**order * kv(order, w)
        bessel = np.where(np.isfinite(bessel), bessel, 2 ** (order - 1) * gamma(order) * (w < 1))
        return volume * (2 * math.pi) ** half * 2 ** (1 + p) / abs(gamma(-p)) * bessel
    return _by_quadrature(kernel, profile, dimension, omega)


def _by_quadrature(kernel: Kernel, profile: Profile, dimension: int, omega: Floats) -> Floats:
    """Evaluate Hankel's integral, for a kernel that has compact support or decays fast."""
    reach = profile.reach(1e-20 * abs(float(profile(0.0))))
    if not max(omega.max(initial=0.0) * reach / _RADIANS, reach / profile.scale) < _MOST_PANELS:
        raise InputError(
            f"The transform of {describe_kernel(kernel)} is taken by quadrature, for which it "
            "decays too slowly or these frequencies are too high. Use lower ones, or sobolev."
        )
    nodes, weights = roots_legendre(_NODES)
    order, out = dimension / 2 - 1, np.empty(len(omega))
    doublings = np.ceil(np.log2(np.maximum(omega * reach / _RADIANS, 4)))
    for level in np.unique(doublings):
        # Panels also shrink toward zero, where the kernel has its detail and any cusp.
        edges = reach * np.union1d(np.linspace(0, 1, 2 ** int(level) + 1), 0.5 ** np.arange(48))
        widths = np.diff(edges)[:, None] / 2
        r = (edges[:-1, None] + widths * (nodes + 1)).ravel()
        masses = (widths * weights).ravel() * profile(r**2) * r ** (dimension - 1)
        for row in np.flatnonzero(doublings == level):
            x = np.maximum(omega[row] * r, 1e-9)
            out[row] = (jv(order, x) / x**order) @ masses
    return (2 * math.pi) ** (dimension / 2) * out
