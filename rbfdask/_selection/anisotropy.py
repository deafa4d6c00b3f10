"""The anisotropy that the likelihood prefers, also for axes in different units."""

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._selection.covariance import Covariance, Likelihood, stretch_basis
from rbfdask._selection.lengths import to_three_digits
from rbfdask._selection.sample import Sample, ScaledSample

# Axes whose extents differ by this factor may have different units, so equal extents are tried too.
_UNLIKE = 10
# Patches are cut again until a search changes the ratio of the axes by less than this.
_SETTLED = 2.0
# Values that vary in one direction alone would stretch the axes without end.
_MOST_ROUNDS = 2
# The scale of time starts from a guess that may be a thousand times out.
_MOST_SCALINGS = 5
# Fewer places than this leave that guess as it is.
_FEWEST_FOR_SCALES = 12
# Of so many rows' steps to their neighbours, less than this share goes across parallel lines.
_PROBED_ROWS, _ACROSS_LINES = 512, 0.2


def fit_anisotropy(
    isotropic: ScaledSample, start: Covariance, tunes_nugget: bool
) -> tuple[ScaledSample, Covariance]:
    """Return the stretched sample, and the covariance in its unit."""
    sample, extents = isotropic.sample, np.ptp(isotropic.sample.points, axis=0)
    scaled, covariance = isotropic, start
    lifted = len(extents) - sample.dimension
    basis = np.pad(stretch_basis(sample.dimension), [(0, 0), (0, lifted), (0, lifted)])
    if np.ptp(isotropic.places, axis=0).min() * _UNLIKE < 1 and not (lifted or sample.unlike):
        squared = ScaledSample(sample, equalising(extents))
        other = Covariance(start.orders[:1], (squared.spacing**0.5,))
        other = Likelihood(squared.patches_with(isotropic), squared.spacing, tunes_nugget).fit(
            other
        )
        here = Likelihood(isotropic.patches_with(squared), isotropic.spacing, tunes_nugget)
        if other.cost < here.scored(start).cost:
            scaled, covariance = squared, other
    for _ in range(_MOST_ROUNDS):
        patches = scaled.patches if scaled is isotropic else scaled.patches_with(isotropic)
        likelihood = Likelihood(patches, scaled.spacing, tunes_nugget)
        covariance, stretch = likelihood.fit_stretched(covariance, basis)
        unit, scaled = scaled.unit, ScaledSample(sample, _triangular(stretch @ scaled.matrix))
        scales = tuple(scale * unit / scaled.unit for scale in covariance.scales)
        covariance = covariance._replace(scales=scales)
        if np.linalg.cond(stretch) < _SETTLED:
            break
    return scaled, covariance


def tempered_across_lines(
    isotropic: ScaledSample, stretched: ScaledSample, covariance: Covariance, tunes_nugget: bool
) -> tuple[ScaledSample, Covariance]:
    """Take the root of a mild stretch, if the points lie on parallel lines.

    Across the lines, it was seen only from one line to the next. A node is nearer to them than
    that, and ground's finer detail has less of a grain. In full, the stretch misjudges its error.
    """
    if not _is_on_parallel_lines(isotropic):
        return stretched, covariance
    _, sizes, axes = np.linalg.svd(stretched.matrix @ np.linalg.inv(isotropic.matrix))
    root = axes.T * np.sqrt(sizes) @ axes
    scaled = ScaledSample(isotropic.sample, _triangular(root @ isotropic.matrix))
    scales = tuple(scale * stretched.unit / scaled.unit for scale in covariance.scales)
    likelihood = Likelihood(scaled.patches, scaled.spacing, tunes_nugget)
    return scaled, likelihood.fit(covariance._replace(scales=scales))


def _is_on_parallel_lines(scaled: ScaledSample) -> bool:
    if scaled.sample.dimension != 2:
        return False
    places = scaled.places[scaled.dense_rows[:_PROBED_ROWS]]
    steps = (scaled.places[scaled.trees[0].query(places, 5)[1]] - places[:, None])[..., :2]
    directions = ratio(steps, np.linalg.norm(steps, axis=2, keepdims=True)).reshape(-1, 2)
    across, along = np.linalg.eigvalsh(directions.T @ directions)
    return bool(across < _ACROSS_LINES * along)


def fit_unlike_axes(sample: Sample, matrix: Floats) -> Floats:
    """Scale the axes that have units of their own, starting from this diagonal matrix."""
    if sample.place_count < _FEWEST_FOR_SCALES or not sample.values.any():
        return matrix
    values = ratio(sample.values, np.abs(sample.values).max(axis=0))
    sample = sample._replace(values=values, smoothing=np.ones(len(values)))
    basis = np.array([np.diag(axis) for axis in np.eye(len(matrix))[-sample.unlike :]])
    scaled = earlier = ScaledSample(sample, matrix)
    for _ in range(_MOST_SCALINGS):
        patches = scaled.patches if scaled is earlier else scaled.patches_with(earlier)
        likelihood = Likelihood(patches, scaled.spacing, True)
        stretch = likelihood.fit_stretched(likelihood.fit_roughest(), basis)[1]
        matrix = np.diag([*map(to_three_digits, (stretch @ matrix).diagonal())])
        earlier, scaled = scaled, ScaledSample(sample, matrix)
        if np.linalg.cond(stretch) < _SETTLED:
            break
    return matrix


def equalising(lengths: Floats) -> Floats:
    """Return the diagonal matrix, of determinant about 1, that makes these lengths equal."""
    return np.diag([to_three_digits(each) for each in np.exp(np.log(lengths).mean()) / lengths])


def _triangular(matrix: Floats) -> Floats:
    """Return the triangular matrix with the same distances. Rounding cannot make it singular."""
    upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    upper = upper * np.sign(upper.diagonal())[:, None]
    return np.array([[to_three_digits(entry) + 0.0 for entry in row] for row in upper])
