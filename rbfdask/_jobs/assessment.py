"""Validating and comparing kernels on the points in files."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfdask._analysis.comparison import Comparison, compare
from rbfdask._analysis.scores import Validation
from rbfdask._analysis.validation import cross_validate
from rbfdask._base.errors import InputError
from rbfdask._cluster.choice import ClusterOptions
from rbfdask._files.points import open_targets, read_points, read_rows
from rbfdask._jobs.description import FitOptions
from rbfdask._jobs.fit_choice import arguments_of, kernels_of
from rbfdask.kernels._names import describe_kernel

_COMPARED = "linear,thin_plate_spline,cubic,sobolev,multiquadric"


def validate_files(
    inputs: Sequence[str], fit: FitOptions, cluster: ClusterOptions, **folds: Any
) -> Validation:
    data = read_points(inputs, fit.coords, fit.values)
    dimension = data.points.shape[1]
    kernels, options = kernels_of(fit.kernel, fit.scale, dimension), arguments_of(fit, dimension)
    with cluster.client() as client:
        return cross_validate(data.points, data.values, kernels, **options, **folds, client=client)


def validation_as_data(validation: Validation) -> dict[str, Any]:
    figures = "rmse", "mae", "worst", "bias"
    scores = [
        {
            "kernel": describe_kernel(score.kernel),
            "smoothing": score.smoothing,
            "failure": score.failure,
        }
        | {name: None if score.failure else getattr(score, name).tolist() for name in figures}
        for score in validation.scores
    ]
    return {"method": validation.method, "scores": scores}


def compare_files(
    inputs: Sequence[str],
    coords: str | None,
    kernel: str | None,
    scale: float | str | None,
    degree: int | None,
    at: tuple[float, ...] | None,
) -> Comparison:
    if coords is None:
        points = read_points(inputs).points
    else:  # no values are needed, so the files need have none
        dimension = coords.count(",") + 1
        pieces = [p for path in inputs for p in open_targets(path, coords, None, dimension).pieces]
        points = read_rows(pieces, dimension)[0]
    dimension = points.shape[1]
    if at is not None and (len(at) != dimension or not np.isfinite(at).all()):
        raise InputError(f"The points are {dimension}-D, so --at needs {dimension} finite numbers.")
    kernels = kernels_of(kernel or _COMPARED, scale, dimension)
    return compare(
        points.astype(np.float64), kernels, degree, None if at is None else np.array([at])
    )
