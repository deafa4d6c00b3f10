"""The anisotropy that the likelihood prefers, also for axes in different units."""

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._selection.covariance import Covariance, Likelihood
from rbfdask._selection.sample import Layout

# Extents this unlike may be in different units, and the search then also starts from equal ones.
_UNLIKE = 10
# Patches are cut again until a search changes the ratio of the axes by less than this. Values that
# vary along one direction alone would ask for any ratio, so the rounds are few.
_SETTLED, _MOST_ROUNDS = 2.0, 2


def fit_anisotropy(
    isotropic: Layout, start: Covariance, tunes_nugget: bool
) -> tuple[Layout, Covariance]:
    """Return the stretched layout, and the covariance in its unit."""
    sample, extents = isotropic.sample, np.ptp(isotropic.sample.points, axis=0)
    layout, covariance = isotropic, start
    if extents.max() > _UNLIKE * extents.min():
        squared = Layout(sample, np.diag(np.exp(np.log(extents).mean()) / extents))
        other = Covariance(start.orders[:1], (squared.spacing**0.5,))
        other = Likelihood(squared.patches(isotropic), squared.spacing, tunes_nugget).fit(other)
        here = Likelihood(isotropic.patches(squared), isotropic.spacing, tunes_nugget)
        if other.cost < here.scored(start).cost:
            layout, covariance = squared, other
    for _ in range(_MOST_ROUNDS):
        patches = layout.patches() if layout is isotropic else layout.patches(isotropic)
        likelihood = Likelihood(patches, layout.spacing, tunes_nugget)
        covariance, stretch = likelihood.fit_stretched(covariance)
        unit, layout = layout.unit, Layout(sample, _triangular(stretch @ layout.matrix))
        scales = tuple(scale * unit / layout.unit for scale in covariance.scales)
        covariance = covariance._replace(scales=scales)
        if np.linalg.cond(stretch) < _SETTLED:
            break
    return layout, covariance


def _triangular(matrix: Floats) -> Floats:
    """Give the same distances by a unique matrix, which three digits cannot make singular."""
    upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    upper = upper * np.sign(upper.diagonal())[:, None]
    return np.array([[float(f"{entry:.3g}") + 0.0 for entry in row] for row in upper])
