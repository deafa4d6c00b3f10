"""What a job is to do: one document for the command line, job files and HTTP."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, TypeAdapter, field_validator, model_validator

from rbfdask._base.documents import Document, validated

MOST_INPUTS = 10_000

Text = Annotated[str, StringConstraints(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
Positive = Annotated[float, Field(gt=0)]
Numbers = list[float] | list[list[float]]
Layer = Literal["slope", "laplacian", "std", "gradient", "hessian", "power"]
Column = int | Text
Columns = Annotated[list[Column], Field(min_length=1)] | Text | int
Limits = Annotated[list[float | None], Field(min_length=2, max_length=2)]


class InputOptions(Document):
    coords: Columns | None = Field(default=None, description="By name or 1-based number.")
    nodata: list[float] | float | None = None
    classes: list[Annotated[int, Field(ge=0, le=255)]] | int | None = None
    encoding: Text | None = None
    sheet: Column | None = None
    crs: Text | int | None = Field(default=None, description="That of the input's coordinates.")


class FitOptions(InputOptions):
    values: Columns | None = None
    weights: Column | None = None
    errors: Column | None = None
    to_crs: Text | int | None = None
    geographic: bool | None = Field(default=None, description="By default as the input says.")
    block_size: Positive | None = None
    block_method: Literal["mean", "median"] = "mean"
    log: bool = False
    limits: Limits | None = Field(default=None, description="Either end may be null.")
    kernel: Text | None = Field(default=None, description="A name, or such as 'sobolev(nu=2)'.")
    scale: Positive | Literal["auto"] | None = None
    degree: Annotated[int, Field(ge=-1, le=100)] | None = None
    smoothing: Annotated[float, Field(ge=0)] | Literal["auto"] | None = Field(
        default=None, description="By default 0, or auto with weights or errors."
    )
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
    registration: Literal["node", "cell"] | None = Field(
        default=None, description="By default node."
    )
    snap: bool = False
    like: Text | None = Field(default=None, description="A raster whose nodes and CRS to take.")
    mask_distance: Positive | None = None
    mask_hull: bool = False
    mask_polygon: Text | None = Field(default=None, description="A file.")

    @property
    def places_nodes(self) -> bool:
        return bool(self.bounds or self.spacing or self.shape or self.registration or self.snap)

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
        if self.like and self.places_nodes:
            raise ValueError("--like fixes the nodes, so give no bounds, spacing or registration.")
        return self


class _Writing(Document):
    output: Text
    overwrite: bool = False


class _Layered(Document):
    grid: GridOptions = GridOptions()
    layers: list[Layer] = Field(default=[], max_length=20)
    dtype: Literal["float64", "float32"] = "float64"
    plot: Text | None = Field(default=None, description="Where to draw a picture of the grid.")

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


class EvaluateJob(InputOptions, _Writing, _Layered):
    """Evaluate a stored model at the points in the file ``at``, or else on a grid."""

    kind: Literal["evaluate"]
    model: Text
    at: Text | None = None
    limits: Limits | None = None
    fourier: bool = Field(default=False, description="Take the points as frequencies.")

    @model_validator(mode="after")
    def _has_one_kind_of_target(self) -> Self:
        if self.at is not None and (self.grid != GridOptions() or self.plot):
            raise ValueError("Give either --at or the options of a grid, not both.")
        for key in InputOptions.model_fields:
            if self.at is None and getattr(self, key) is not None:
                raise ValueError(f"--{key} is about the file given with --at. Give that too.")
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
    own = [job.model, job.at] if isinstance(job, EvaluateJob) else [*job.inputs]
    others = [] if isinstance(job, FitJob) else [job.grid.like, job.grid.mask_polygon]
    return [name for name in (*own, *others) if name]


def outputs_of(job: AnyJob) -> list[str]:
    return [job.output] if isinstance(job, FitJob) or not job.plot else [job.output, job.plot]


def with_paths(job: AnyJob, read: Callable[[str], str], written: Callable[[str], str]) -> AnyJob:
    """With every path put through one of these. The result is not checked again."""

    def changed(document: Any, keys: tuple[str, ...], change: Callable[[str], str]) -> Any:
        return {key: change(name) for key in keys if (name := getattr(document, key, None))}

    update = changed(job, ("model", "at"), read) | changed(job, ("output", "plot"), written)
    if not isinstance(job, EvaluateJob):
        update["inputs"] = list(map(read, job.inputs))
    if not isinstance(job, FitJob):
        update["grid"] = job.grid.model_copy(
            update=changed(job.grid, ("like", "mask_polygon"), read)
        )
    return job.model_copy(update=update)
