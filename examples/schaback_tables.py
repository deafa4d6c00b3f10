"""Tables 1 and 2 of R. Schaback, Comparison of Radial Basis Function Interpolants (1992).

Each row is an interpolant on equally spaced points in [-1, 1], and each column a native space. An
entry is the power function at 0, or the order in which it falls with the spacing.
"""

import math

import numpy as np

import rbfdask
from rbfdask.kernels import Multiquadric, Polyharmonic, Sobolev

# The paper's kernels, as multiples of ours. A multiple c changes a power function by its root.
KERNELS = {
    "mq": (0.1, Multiquadric(0.1)),
    "imq": (10.0, Multiquadric(0.1, power=-1)),
    "r3": (1.0, Polyharmonic(3)),
    "w22": (math.sqrt(math.pi) / 2, Sobolev.for_space(2, dimension=1, scale=1.0)),
    "r1": (1.0, Polyharmonic(1)),
    "w21": (math.sqrt(math.pi), Sobolev.for_space(1, dimension=1, scale=1.0)),
}
# With the order of their polynomials, which is one more than the degree.
INTERPOLANTS = [
    *(("mq", 1), ("mq", 2), ("imq", 0), ("imq", 1), ("imq", 2), ("r3", 2)),
    *(("w22", 2), ("w22", 0), ("r1", 1), ("w21", 1), ("w21", 0)),
]


def power(interpolant: str, order: int, space: str, count: int = 50) -> float | None:
    """None where the interpolant lacks the polynomials that the space needs."""
    multiple, kernel = KERNELS[space]
    if order < kernel.order:
        return None
    points = np.linspace(-1, 1, count)
    found = rbfdask.power_function(points, 0.0, KERNELS[interpolant][1], order - 1, space=kernel)
    return math.sqrt(multiple) * float(found)


def convergence_order(interpolant: str, order: int, space: str) -> float | None:
    """Infinite if both kernels are analytic, as it then falls faster than any power."""
    is_analytic = [name.endswith("mq") for name in (interpolant, space)]
    if order < KERNELS[space][1].order:
        return None
    if all(is_analytic):
        return math.inf
    # Finer points make an analytic interpolant singular, and coarser ones miss its space's scale.
    counts = (100, 140) if is_analytic[0] else (380, 480)
    coarse, fine = (power(interpolant, order, space, count) for count in counts)
    return math.log(coarse / fine) / math.log((counts[1] - 1) / (counts[0] - 1))


def show(title: str, entry, digits: int) -> None:
    print(f"{title}\n{'':8}" + "".join(f"{space:>10}" for space in KERNELS))
    for interpolant, order in INTERPOLANTS:
        entries = (entry(interpolant, order, space) for space in KERNELS)
        cells = ("-" if number is None else f"{number:.{digits}f}" for number in entries)
        print(f"{interpolant:<4}q={order} " + "".join(f"{cell:>10}" for cell in cells))


if __name__ == "__main__":
    show("Table 1: orders of convergence", convergence_order, 1)
    show("\nTable 2: the power function for 50 points", power, 6)
