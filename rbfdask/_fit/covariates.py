"""Covariates in the trend.

They are solved for as further value columns. With C their table and [alpha_f, alpha_C] the
solution, generalised least squares gives their coefficients b from C' alpha_C b = C' alpha_f. Then
alpha_f - alpha_C b solves the system that has C beside the polynomials.
"""

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.errors import InputError
from rbfdask._runtime.tiles import Tile, Tiling

# A covariate is of no use if the other terms explain all but this share of it.
_LEAST_OWN = 1e-6


def check_covariates(tiling: Tiling, names: tuple[str, ...], norms: Floats, trend: Floats) -> None:
    """Refuse a covariate that adds nothing. ``norms`` are the columns', less their ``trend``."""
    runtime, count = tiling.runtime, len(names)
    [gram] = runtime.totals(runtime.map_tiles(_gram, tiling.handles, count))
    norms, varying = norms[-count:], np.linalg.norm(trend[1:, -count:], axis=0)
    gram = ratio(gram, np.outer(norms, norms))
    for column, name in enumerate(names):
        earlier = gram[:column, column]
        own = gram[column, column] - earlier @ np.linalg.solve(gram[:column, :column], earlier)
        if norms[column] <= _LEAST_OWN * varying[column]:
            is_flat = varying[column] <= 1e-12 * np.abs(trend[:1, column - count]).sum()
            what = "constant" if is_flat else "a polynomial in the coordinates"
            raise InputError(
                f"The covariate {name} is {what}, which the trend has already. Leave it out."
            )
        if own <= _LEAST_OWN**2:
            raise InputError(
                f"The covariate {name} is collinear with {', '.join(names[:column])}, so their "
                "coefficients are not determined. Leave it out."
            )


def less_covariates(tiling: Tiling, covariates: int) -> Tiling:
    """Subtract a first estimate of the covariates' part from the values, for choosing parameters.

    It comes from the differences between neighbours, which share no broad shape by chance.
    """
    runtime = tiling.runtime
    [steps] = runtime.totals(runtime.map_tiles(_gram_of_steps, tiling.handles, covariates))
    of_values, of_covariates = np.hsplit(steps, [-covariates])
    slopes = np.linalg.lstsq(of_covariates, of_values)[0]
    return tiling._replace(handles=runtime.map_tiles(combine_values, tiling.handles, slopes))


def combined(table: Floats, slopes: Floats) -> Floats:
    """Return a table's value columns less its covariate columns times the ``slopes``."""
    return table[..., : -len(slopes)] - table[..., -len(slopes) :] @ slopes


def combine_values(tile: Tile, slopes: Floats) -> Tile:
    return tile._replace(values=combined(tile.values, slopes))


def _gram(tile: Tile, covariates: int) -> tuple[Floats]:
    return (tile.values[:, -covariates:].T @ tile.values[:, -covariates:],)


def _gram_of_steps(tile: Tile, covariates: int) -> tuple[Floats]:
    steps = np.diff(tile.values, axis=0)
    return (steps[:, -covariates:].T @ steps,)
