"""What is checked of a job before it is queued, and of its size before the heavy work."""

import math
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.opening import find_files
from rbfdask._io.options import ReadOptions
from rbfdask._jobs.description import AnyJob, FitJob, ModelJob, TotalJob, sources_of
from rbfdask._mapping.delivery import check_suffixes
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.grid.options import GridOptions
from rbfdask._runtime.planning import Plan, size
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.settings import Limits
from rbfdask.kernels._names import read_kernel, with_scale


def admit(job: AnyJob, confinement: Confinement, limits: Limits) -> None:
    """Check a job without reading its input, which an earlier job may be yet to write."""
    confinement.check(job)
    check_suffixes(job.output, job)
    ReadOptions.of(job)  # refuses an unknown CRS
    if not isinstance(job, ModelJob) and job.kernel not in (None, "auto"):
        kernel = read_kernel(job.kernel, dimension=2)
        if job.scale is not None:
            with_scale(kernel, 1.0 if isinstance(job.scale, str) else job.scale)
    if not isinstance(job, FitJob | TotalJob):
        _check_count(_known_nodes(job.grid), limits.nodes, "nodes")


def input_bytes(resolved: AnyJob, limits: Limits) -> int:
    files = find_files(sources_of(resolved))
    total = 0
    for file in files:  # one whose length is not stated is downloaded to be measured
        total += _bytes_of(file)
        if total > limits.input_bytes:
            raise InputError(
                f"The input is {size(total)} or more, and this service takes "
                f"{size(limits.input_bytes)}. Use less, or ask its operator to raise the limit."
            )
    return total


def _bytes_of(file: Location) -> int:
    if file.is_file():
        return file.stamp()[0]
    return sum(file.files().values()) if file.is_listed else 0


def check_plan(plan: Plan, limits: Limits) -> None:
    _check_count(plan.points, limits.points, "points")
    _check_count(plan.targets, limits.nodes, "nodes")


def _known_nodes(grid: GridOptions) -> int:
    if grid.bounds and len(grid.bounds) % 2:
        raise InputError("A grid's bounds need a low and a high end for each axis.")
    # A spacing with a unit needs the input's CRS. The plan checks those nodes.
    spacing: Any = grid.spacing
    has_units = any(isinstance(step, str) for step in np.array(grid.spacing, object).flat)
    if grid.bounds and (grid.spacing or grid.shape) and not has_units:
        pairs = list(zip(grid.bounds[::2], grid.bounds[1::2], strict=True))
        return math.prod(Grid(pairs, spacing, grid.shape, grid.registration or "node").shape)
    return math.prod(min(count, 10**18) for count in (grid.shape or [])[:16])


def _check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"The job has {count:.3g} {what}, and this service's limit is {most:.3g}. "
            "Use fewer, or ask its operator to raise the limit."
        )
