"""Validating and comparing kernels on the points in files."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfdask._analysis.comparison import Comparison, compare
from rbfdask._analysis.scores import Validation
from rbfdask._analysis.validation import cross_validate
from rbfdask._base.errors import InputError
from rbfdask._base.times import as_times
from rbfdask._base.units import in_units
from rbfdask._fit.ingest.sources import split_weights
from rbfdask._io.covariates import with_covariates
from rbfdask._io.options import InputOptions, ReadOptions
from rbfdask._io.pieces import read_groups
from rbfdask._io.points import open_points, open_targets, read_all
from rbfdask._mapping.options import SurveyOptions
from rbfdask._mapping.survey import fit_arguments, kernels_for, kernels_of
from rbfdask._runtime.choice import ClusterOptions
from rbfdask.kernels._names import describe_kernel

_COMPARED = "linear,thin_plate_spline,cubic,sobolev,multiquadric"


def validate_files(
    inputs: Sequence[str], fit: SurveyOptions, cluster: ClusterOptions, **folds: Any
) -> Validation:
    files = open_points(inputs, ReadOptions.of(fit))
    kernels = kernels_for(fit, files)
    points, table = read_all(files)
    values, weights = split_weights(table, files.weighing)
    values, covariates = np.hsplit(
        with_covariates(points, values, files.covariates), [math.prod(files.value_shape)]
    )
    options: dict[str, Any] = fit_arguments(fit, files) | folds | {"kernel": kernels}
    options["covariates"] = covariates if files.covariates else None
    options["groups"] = read_groups(files.pieces) if files.grouping else None
    if files.has_time:
        import pandas

        points = pandas.DataFrame(points[:, :-1]).assign(time=as_times(points[:, -1]))
    with cluster.client() as client:
        shaped = values.reshape(len(values), *files.value_shape)
        return cross_validate(points, shaped, **options, weights=weights, client=client)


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
    reading: InputOptions,
    kernel: str | None,
    scale: float | str | None,
    degree: int | None,
    at: tuple[float, ...] | None,
) -> Comparison:
    options = ReadOptions.of(reading, geographic=False)
    if reading.coords is None:
        opened = [open_points(inputs, options)]
    else:  # no values are needed, so the files need have none
        dimension = str(reading.coords).count(",") + 1
        opened = [open_targets(path, options, None, dimension) for path in inputs]
    points = np.vstack([read_all(files)[0] for files in opened])
    dimension = points.shape[1]
    if at is not None and (len(at) != dimension or not np.isfinite(at).all()):
        raise InputError(
            f"The points are {dimension}-D, so ``at`` needs {dimension} finite numbers."
        )
    if scale is not None and scale != "auto":
        scale = in_units("scale", scale, opened[0].crs)
    kernels = kernels_of(kernel or _COMPARED, scale, dimension)
    return compare(
        points.astype(np.float64), kernels, degree, None if at is None else np.array([at])
    )
