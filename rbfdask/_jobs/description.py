"""The kinds of job. Each has a command's options as its keys, with those of the grid nested."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter

from rbfdask._base.documents import validated
from rbfdask._base.option_kinds import Form, ReadPath, Step, Within, WrittenPath
from rbfdask._base.options import Options, paths_in
from rbfdask._mapping.options import (
    ContourOptions,
    EvaluateOptions,
    MapOptions,
    ModelOptions,
    TotalOptions,
)

MOST_INPUTS = 10_000

_Inputs = Annotated[
    list[ReadPath],
    Within(min_length=1, max_length=MOST_INPUTS),
    Step("before", lambda inputs: [inputs] if isinstance(inputs, str) else inputs),
    Form("INPUT", "read"),
]


@dataclass(frozen=True, kw_only=True)
class _OfInputs(Options):
    inputs: _Inputs = field(metadata={"description": "May be globs."})
    output: WrittenPath


@dataclass(frozen=True, kw_only=True)
class _OfModel(Options):
    model: ReadPath
    output: WrittenPath


@dataclass(frozen=True, kw_only=True)
class FitJob(ModelOptions, _OfInputs):
    """Fit the inputs, and save the model."""

    kind: Literal["fit"]


@dataclass(frozen=True, kw_only=True)
class GridJob(MapOptions, _OfInputs):
    """Fit the inputs, and write a grid."""

    kind: Literal["grid"]


@dataclass(frozen=True, kw_only=True)
class MapJob(MapOptions, _OfInputs):
    """Choose a model for the inputs, and write a grid that is empty where they say nothing."""

    kind: Literal["map"]


@dataclass(frozen=True, kw_only=True)
class EvaluateJob(EvaluateOptions, _OfModel):
    """Evaluate a stored model at the points in the file ``at``, or else on a grid."""

    kind: Literal["evaluate"]


@dataclass(frozen=True, kw_only=True)
class ContourJob(ContourOptions, _OfModel):
    """Trace the levels of a stored model or grid: as lines in 2-D, and as a mesh in 3-D."""

    kind: Literal["contour"]


@dataclass(frozen=True, kw_only=True)
class TotalJob(TotalOptions, _OfModel):
    """Add up a stored model over regions, and write a table of the totals and their errors."""

    kind: Literal["total"]


ModelJob = EvaluateJob | ContourJob | TotalJob
AnyJob = FitJob | GridJob | MapJob | EvaluateJob | ContourJob | TotalJob
Job = Annotated[AnyJob, Field(discriminator="kind")]

_JOB: TypeAdapter[AnyJob] = TypeAdapter(Job)


def parse_job(document: Any) -> AnyJob:
    return validated(_JOB, document)


def as_document(job: AnyJob) -> dict[str, Any]:
    return {"kind": job.kind} | _JOB.dump_python(job, mode="json", exclude_defaults=True)


def sources_of(job: AnyJob) -> list[str]:
    """List the paths that it reads, its inputs or its model first."""
    return paths_in(job, "read")


def outputs_of(job: AnyJob) -> list[str]:
    """List the paths that it writes, the main output first."""
    return paths_in(job, "written")
