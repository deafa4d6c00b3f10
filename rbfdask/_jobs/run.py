"""Running a job. Whatever can be checked is checked before the heavy work."""

import math
from collections.abc import Collection, Iterable
from dataclasses import astuple
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.events import Progress, emit
from rbfdask._base.names import axis_names, variable_names
from rbfdask._base.paths import local_path
from rbfdask._base.report import Report
from rbfdask._cluster.choice import client_for
from rbfdask._files.points import Points, read_points, read_targets
from rbfdask._files.results import WRITERS
from rbfdask._geometry.frame import bounding_box
from rbfdask._jobs.description import EvaluateJob, FitJob, FitOptions, GridOptions, Job
from rbfdask._jobs.grid_choice import Bounds, choose_grid, warn_if_apart
from rbfdask._library.cleaning import finite_rows
from rbfdask._library.fitting import fit_named
from rbfdask._library.grid import Grid
from rbfdask._library.gridding import check_grid_output
from rbfdask._library.model import Model, load
from rbfdask._store.outputs import check_output, staged_output
from rbfdask.kernels._names import choose_kernel, with_scale


def run_job(job: FitJob | EvaluateJob) -> Report:
    """Write the job's output, and return the report of the model behind it."""
    return _run_fit(job) if isinstance(job, FitJob) else _run_evaluation(job)


def _run_fit(job: FitJob) -> Report:
    _check_output(job, job.inputs, [".zarr"])
    data = read_points(list(job.inputs), job.fit.coords, job.fit.values)
    grid = None if job.grid is None else _grid_for(data, job.grid)
    if grid is not None:
        check_grid_output(grid, math.prod(data.values.shape[1:]), job.output, job.overwrite)
    with client_for(*astuple(job.cluster)) as client:
        model = _fit(data, job.fit, client)
        if grid is None:
            emit(Progress("Saving"))
            model.save(job.output, overwrite=job.overwrite)
        else:
            model.write_grid(grid, job.output, overwrite=job.overwrite, client=client)
    return model.report


def _run_evaluation(job: EvaluateJob) -> Report:
    if job.at is None:
        _check_output(job, [job.model], [".zarr"])
    else:
        _check_output(job, [job.model, job.at], WRITERS)
    emit(Progress("Reading"))
    model = load(job.model)
    if job.at is not None:
        _evaluate_at(model, job.at, job)
        return model.report
    grid = choose_grid(job.grid, model.bounds, model.report.points_used)
    with client_for(*astuple(job.cluster)) as client:
        model.write_grid(grid, job.output, overwrite=job.overwrite, client=client)
    return model.report


def _check_output(job: Job, inputs: Iterable[str], suffixes: Collection[str]) -> None:
    output = local_path(job.output)
    if output.suffix.lower() not in suffixes:
        raise InputError(
            f"The output's suffix picks its format, and here it must be {' or '.join(suffixes)}. "
            f"Rename {job.output}. A table is written only by evaluate --at."
        )
    for name in inputs:
        source = local_path(name).resolve()
        if source.is_relative_to(output.resolve()) or output.resolve().is_relative_to(source):
            raise InputError(
                f"Writing {job.output} would change the input {name}. Choose another name."
            )
    check_output(job.output, job.overwrite)


def _grid_for(data: Points, options: GridOptions) -> Grid:
    points = data.points[finite_rows(data.points, data.values)].astype(np.float64, copy=False)
    if not len(points):
        raise InputError("No row has all its coordinates and values. Check the columns chosen.")
    return choose_grid(options, _bounds_of(points), len(points))


def _bounds_of(points: np.ndarray) -> Bounds:
    low, high = bounding_box(points)
    return list(zip(low.tolist(), high.tolist(), strict=True))


def _fit(data: Points, options: FitOptions, client: Any) -> Model:
    dimension = data.points.shape[1]
    kernel = choose_kernel(options.kernel, dimension)
    if options.scale is not None:
        kernel = with_scale(kernel, options.scale)  # type: ignore[arg-type]  # it checks its type
    anisotropy: Any = options.anisotropy
    if anisotropy and dimension > 1 and len(anisotropy) == dimension**2:
        anisotropy = np.reshape(anisotropy, (dimension, dimension))
    return fit_named(
        data.points,
        data.values,
        data.coordinate_names,
        data.names,
        kernel=kernel,
        degree=options.degree,
        smoothing=options.smoothing,
        tol=options.tol,
        solver=options.solver,
        duplicates=options.duplicates,
        anisotropy=anisotropy,
        client=client,
    )


def _evaluate_at(model: Model, source: str, job: EvaluateJob) -> None:
    record = model._record
    targets, names = read_targets(source, job.coords, record.coordinate_names, model.dimension)
    if (finite := finite_rows(targets)).any():
        warn_if_apart(
            "Every target", _bounds_of(targets[finite]), model.bounds, "the columns' order"
        )
    with client_for(*astuple(job.cluster)) as client:
        values = model._surface.evaluate_tiled(targets, client=client)[:, :, 0]
    count = values.shape[1]
    unnamed = ["values"] if count == 1 else [f"values_{i + 1}" for i in range(count)]
    labels = variable_names(
        [*(names or axis_names(model.dimension)), *(record.value_names or unnamed)]
    )
    columns = dict(zip(labels, map(np.ascontiguousarray, [*targets.T, *values.T]), strict=True))
    emit(Progress("Saving"))
    with staged_output(job.output, job.overwrite) as staged:
        WRITERS[local_path(job.output).suffix.lower()](columns, staged)
