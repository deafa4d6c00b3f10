"""A model at the targets in a file. They stream through the workers, and keep their order."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import Url
from rbfdask._base.names import axis_names, variable_names
from rbfdask._cluster.resources import Resources
from rbfdask._cluster.runtime import Runtime
from rbfdask._files.opening import Piece, in_batches
from rbfdask._files.points import open_targets, read_rows
from rbfdask._files.results import WRITERS
from rbfdask._geometry.frame import bounding_box, enclosing_box
from rbfdask._intake.arguments import finite_rows
from rbfdask._jobs.description import EvaluateJob
from rbfdask._jobs.grid_choice import warn_if_apart
from rbfdask._library import costs
from rbfdask._library.integrals import transform
from rbfdask._library.layers import evaluate_layers, quantities_of, with_layer_names
from rbfdask._library.planning import Plan, make_plan
from rbfdask._library.surface import Surface
from rbfdask._store.runs import Run


class ScatteredTargets:
    """Making one reads the file through, to count and check it."""

    def __init__(self, runtime: Runtime, surface: Surface, job: EvaluateJob) -> None:
        self._job, self._quantities = job, quantities_of(job.layers)
        surface.check(self._quantities)
        self._runtime, self._surface, record = runtime, surface, surface.record
        dimension, columns = len(record.bounds), len(record.spreads)
        files = open_targets(str(job.at), job.coords, record.coordinate_names, dimension)
        self._batches = in_batches(files.pieces)
        handles = [runtime.submit(_survey, each, dimension, place=None) for each in self._batches]
        counts, missing, boxes = zip(*runtime.gather_with_progress("Reading", handles), strict=True)
        self._count = sum(counts)
        emit(Notice(f"Targets: {self._count:,}; {sum(missing):,} lack a coordinate and give NaN"))
        if any(boxes) and not job.fourier:
            bounds = np.transpose(enclosing_box(filter(None, boxes))).tolist()
            warn_if_apart("Every target", bounds, record.bounds, "the columns' order")
        unnamed = ["values"] if columns == 1 else [f"values_{i + 1}" for i in range(columns)]
        coordinates = files.coordinate_names or axis_names(dimension)
        names = with_layer_names(record.value_names or unnamed, job.layers, dimension)
        if job.fourier:
            names = [f"{name}_{part}" for part in ("real", "imag") for name in names]
        self._names = list(variable_names([*coordinates, *names]))

    def plan(self, resources: Resources, free: float) -> Plan:
        record, points = self._surface.record, self._surface.terms.count
        sizes = self._count, len(self._batches), points, len(record.bounds), len(record.spreads)
        # Targets in no order make every batch read the whole model.
        cost = costs.evaluation_cost(*sizes, tuple(self._job.layers), passes=len(self._batches))
        cost = cost._replace(written=8.0 * len(self._names) * self._count)
        return make_plan(resources, points, targets=self._count, evaluation=cost, free=free)

    def write(self, run: Run) -> None:
        runtime = self._runtime
        plan = self.plan(runtime.resources, run.room())
        plan.announce()
        plan.refuse_if_too_large()
        staged = run.begin(None).folder / "table"
        shared = (
            self._surface.share(runtime, () if self._job.fourier else self._quantities),
            self._job,
        )
        handles = (runtime.submit(_evaluate, *shared, each, place=None) for each in self._batches)
        blocks = runtime.in_order("Evaluating", handles, len(self._batches))
        write = WRITERS[run.target.suffix]
        if isinstance(staged, Url):
            with tempfile.TemporaryDirectory(prefix="rbfdask-") as folder:
                write(self._names, self._count, blocks, Path(folder, "table"))
                staged.upload(Path(folder, "table"))
        else:
            write(self._names, self._count, blocks, Path(staged.address))
        run.publish(staged)


def _read(pieces: Sequence[Piece], dimension: int) -> Floats:
    return read_rows(pieces, dimension)[0].astype(np.float64, copy=False)


def _survey(
    pieces: Sequence[Piece], dimension: int
) -> tuple[int, int, tuple[Floats, Floats] | None]:
    targets = _read(pieces, dimension)
    finite = targets[finite_rows(targets)]
    return len(targets), len(targets) - len(finite), bounding_box(finite) if len(finite) else None


def _evaluate(surface: Surface, job: EvaluateJob, pieces: Sequence[Piece]) -> Floats:
    targets = _read(pieces, len(surface.record.bounds))
    if job.fourier:
        found = transform(surface, targets)
        return np.hstack([targets, found.real, found.imag])
    return np.hstack([targets, evaluate_layers(surface, targets, job.layers)])
