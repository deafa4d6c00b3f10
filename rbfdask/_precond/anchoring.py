"""How the contrasts deal with the polynomials.

Every stencil includes the *anchors*, a few points across the data on which the kernel's
polynomials are determined. A stencil on a survey line can lean on them, at little cost, to
annihilate the slope across the line.

Data that are thin as a whole have no anchor with that leverage. *Virtual* anchors, placed off
the data, then take part in the local solves, and their weights are dropped. The terms that they
stood for are projected out globally instead, like those beyond the kernel's least degree.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.polynomials import graded_exponents
from rbfdask._system import System

_THIN = 1 / 16


class Anchoring(NamedTuple):
    # Stencils annihilate the monomials with these exponents along these unit axes.
    axes: Floats
    exponents: Integers
    # The terms that have a real anchor each, and those that are left to the projection.
    anchored: Integers
    projected: Integers
    virtual_points: Floats

    @property
    def pivots(self) -> int:
        return len(self.anchored) + len(self.virtual_points)


def anchoring_of(system: System) -> Anchoring:
    terms, degree = system.polynomials.terms, system.required_degree
    if system.has_gradients:  # The anchors are all virtual, on a lattice around the unit cube.
        exponents = graded_exponents(system.dimension, degree)
        lattice, everything = 1.5 * exponents - 0.25, np.arange(len(terms))
        return Anchoring(np.eye(system.dimension), exponents, everything[:0], everything, lattice)
    half_widths = 1 / np.linalg.norm(terms.axes, axis=0)
    axes = terms.unit_axes
    exponents = graded_exponents(len(half_widths), degree)
    required = terms.exponents.sum(axis=1) <= degree
    reach = half_widths.max(initial=0.0)
    across = terms.exponents[:, half_widths < _THIN * reach].any(axis=1)
    # Virtual anchors need every term to be independent on the data, since a dependence would not
    # hold at a virtual point.
    virtual = required & across & (required.sum() == len(exponents))
    # These points, with real ones along the data, make a lattice that determines every term.
    virtual_points = terms.centre + reach / max(degree, 1) * terms.exponents[virtual] @ axes.T
    anchored = required & ~virtual
    return Anchoring(
        axes, exponents, np.flatnonzero(anchored), np.flatnonzero(~anchored), virtual_points
    )
