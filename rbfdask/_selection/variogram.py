"""The variogram of a sample's first column, beside that of a model."""

import numpy as np

from rbfdask._selection.sample import ScaledSample
from rbfdask.kernels._composite import AnyProfile

_CENTRES, _NEIGHBOURS, _BINS, _FEWEST_PAIRS = 2000, 24, 24, 20


def variogram_of(
    scaled: ScaledSample, profile: AnyProfile, deviation: float
) -> dict[str, list[float]]:
    """Pair some rows with their neighbours at every thinning. Lags are after any anisotropy."""
    sample, lags, halves = scaled.sample, [], []
    for level, tree in enumerate(scaled.trees):
        rows = scaled.dense_rows[:_CENTRES] if level == 0 else np.arange(len(scaled.places))
        rows = rows[:_CENTRES]
        distances, others = tree.query(scaled.places[rows], range(1, min(_NEIGHBOURS, tree.n) + 1))
        lags.append(distances.ravel())
        halves.append((sample.values[rows, :1] - sample.values[others, 0]).ravel() ** 2 / 2)
    lag, half = np.concatenate(lags), np.concatenate(halves)
    lag, half = lag[lag > scaled.spacing / 16], half[lag > scaled.spacing / 16]
    bins = np.digitize(lag, np.geomspace(scaled.spacing / 16, 2.0, _BINS))
    counts = np.bincount(bins)
    is_full = counts >= min(_FEWEST_PAIRS, max(counts.max(initial=0), 1))
    lag, half = (np.bincount(bins, each)[is_full] / counts[is_full] for each in (lag, half))
    model = deviation**2 * (profile(0.0) - profile(lag**2) + np.median(sample.smoothing))
    return {"lags": (lag * scaled.unit).tolist(), "data": half.tolist(), "model": model.tolist()}
