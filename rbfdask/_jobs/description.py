"""What a job is to do: one document for the command line, job files and HTTP."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, TypeAdapter, field_validator, model_validator

from rbfdask._base.documents import Document, validated

MOST_INPUTS = 10_000

Text = Annotated[str, StringConstraints(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
Positive = Annotated[float, Field(gt=0)]
Columns = Annotated[list[int | Text], Field(min_length=1)] | Text | int
Numbers = list[float] | list[list[float]]
Layer = Literal["slope", "laplacian", "std", "gradient", "hessian", "power"]


class FitOptions(Document):
    coords: Columns | None = Field(default=None, description="Columns, by name or 1-based number.")
    values: Columns | None = None
    kernel: Text | None = Field(default=None, description="A name, or such as 'sobolev(nu=2)'.")
    scale: Positive | Literal["auto"] | None = None
    degree: Annotated[int, Field(ge=-1, le=100)] | None = None
    smoothing: Annotated[float, Field(ge=0)] | Literal["auto"] = 0.0
    criterion: Literal["auto", "likelihood", "loo"] = "auto"
    max_condition: Annotated[float, Field(gt=1)] | None = None
    tol: Annotated[float, Field(gt=0, lt=1)] = 1e-6
    solver: Literal["auto", "cg", "cholesky"] = "auto"
    duplicates: Literal["mean", "first", "error"] = "mean"
    anisotropy: Numbers | None = Field(
        default=None, description="A length for each axis, or a matrix."
    )


class GridOptions(Document):
    """What is left out is chosen from the data."""

    bounds: Numbers | None = Field(
        default=None, description="x0, x1, y0, y1, ..., or those in pairs."
    )
    spacing: Positive | Annotated[list[Positive], Field(min_length=1)] | None = None
    shape: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = None
    registration: Literal["node", "cell"] = "node"

    @field_validator("bounds")
    @classmethod
    def _flattened(cls, bounds: Any) -> Any:
        if bounds is None:
            return None
        is_nested = bool(bounds) and isinstance(bounds[0], list)
        if not bounds or (is_nested and {*map(len, bounds)} != {2}):
            raise ValueError("give a low and a high end for each axis")
        return [end for pair in bounds for end in pair] if is_nested else bounds

    @field_validator("spacing")
    @classmethod
    def _one_for_all(cls, spacing: Any) -> Any:
        return spacing[0] if isinstance(spacing, list) and len(spacing) == 1 else spacing

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if self.spacing and self.shape:
            raise ValueError("Give either a spacing or a shape, not both.")
        return self


class _Writing(Document):
    output: Text
    overwrite: bool = False


class _Layered(Document):
    grid: GridOptions = GridOptions()
    layers: list[Layer] = Field(default=[], max_length=20)

    @field_validator("layers")
    @classmethod
    def _each_once(cls, layers: list[Layer]) -> list[Layer]:
        return list(dict.fromkeys(layers))


class _Fitting(FitOptions, _Writing):
    inputs: list[Text] = Field(min_length=1, max_length=MOST_INPUTS, description="May be globs.")

    @field_validator("inputs", mode="before")
    @classmethod
    def _as_list(cls, inputs: Any) -> Any:
        return [inputs] if isinstance(inputs, str) else inputs


class FitJob(_Fitting):
    """Fit the inputs, and save the model."""

    kind: Literal["fit"]


class GridJob(_Fitting, _Layered):
    """Fit the inputs, and write a grid."""

    kind: Literal["grid"]


class EvaluateJob(_Writing, _Layered):
    """Evaluate a stored model at the points in the file ``at``, or else on a grid."""

    kind: Literal["evaluate"]
    model: Text
    at: Text | None = None
    coords: Columns | None = None
    fourier: bool = Field(default=False, description="Take the points as frequencies.")

    @model_validator(mode="after")
    def _has_one_kind_of_target(self) -> Self:
        if self.at is not None and self.grid != GridOptions():
            raise ValueError("Give either --at or the options of a grid, not both.")
        if self.at is None and self.coords is not None:
            raise ValueError("--coords names columns of the file given with --at. Give that too.")
        if self.fourier and (self.at is None or self.layers):
            raise ValueError("--fourier needs its frequencies in a file, --at, and no --layers.")
        return self


AnyJob = FitJob | GridJob | EvaluateJob
Job = Annotated[AnyJob, Field(discriminator="kind")]

KINDS: dict[str, type[AnyJob]] = {"fit": FitJob, "grid": GridJob, "evaluate": EvaluateJob}

_JOB: TypeAdapter[AnyJob] = TypeAdapter(Job)


def parse_job(document: Any) -> AnyJob:
    return validated(_JOB.validate_python, document)


def as_document(job: AnyJob) -> dict[str, Any]:
    return {"kind": job.kind} | job.model_dump(mode="json", exclude_defaults=True)


def sources_of(job: AnyJob) -> list[str]:
    """The paths that it reads."""
    if isinstance(job, EvaluateJob):
        return [job.model] if job.at is None else [job.model, job.at]
    return job.inputs
