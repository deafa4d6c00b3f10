"""A fit's options, checked."""

from dataclasses import dataclass
from typing import Any

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import one_of, positive_number, whole_number
from rbfdask._base.errors import InputError
from rbfdask._geometry.polynomials import term_count
from rbfdask._intake.arguments import check_anisotropy
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import choose_kernel, describe_kernel, kernel_to_dict

SOLVERS = ("auto", "cg", "cholesky")
DUPLICATE_RULES = ("mean", "first", "error")


@dataclass(frozen=True, eq=False)
class Settings:
    kernel: Kernel
    degree: int
    tol: float
    solver: str
    duplicates: str
    # What the anisotropy applies to the points.
    matrix: Floats

    @property
    def dimension(self) -> int:
        return len(self.matrix)

    @property
    def terms(self) -> int:
        """Of the whole polynomial."""
        return term_count(self.dimension, self.degree)

    def as_data(self) -> list[Any]:
        choices = self.degree, self.tol, self.solver, self.duplicates
        return [kernel_to_dict(self.kernel), *choices, self.matrix.tolist()]


def check_settings(
    dimension: int,
    kernel: Kernel | str | None,
    degree: int | None,
    tol: float,
    solver: str,
    duplicates: str,
    anisotropy: Any,
) -> Settings:
    if positive_number("tol", tol) >= 1:
        raise InputError(f"tol is a relative residual and must be below 1, not {tol:g}.")
    kernel = choose_kernel(kernel, dimension)
    return Settings(
        kernel,
        _check_degree(degree, kernel),
        float(tol),
        one_of("solver", solver, SOLVERS),
        one_of("duplicates", duplicates, DUPLICATE_RULES),
        check_anisotropy(anisotropy, dimension),
    )


def _check_degree(degree: int | None, kernel: Kernel) -> int:
    if degree is None:
        return max(kernel.min_degree, 0)
    if whole_number("degree", degree, -1) < kernel.min_degree:
        raise InputError(
            f"The kernel {describe_kernel(kernel)} is solvable only with a polynomial of degree "
            f"{kernel.min_degree} or more, not {degree}. Raise the degree, or leave it out."
        )
    return int(degree)
