"""What a job is to do: one document for the command line, job files and HTTP."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, field_validator, model_validator

from rbfdask._base.documents import keys_of, validated
from rbfdask._base.option_kinds import Text
from rbfdask._base.options import options_of
from rbfdask._fit.options import ConstraintOptions, FileFitOptions, FitOptions
from rbfdask._io.options import InputOptions, ReadOptions
from rbfdask._jobs.options import (
    ContourOptions,
    OutputOptions,
    SideOptions,
    StackOptions,
    TargetOptions,
)
from rbfdask._model.grid.options import CONTOUR_NODES, LayerOptions, NodeOptions

MOST_INPUTS = 10_000

_INPUT, _NODES, _LAYERS = map(options_of, (InputOptions, NodeOptions, LayerOptions))
_OUTPUT = options_of(OutputOptions)
_FIT = options_of(ReadOptions) | options_of(FitOptions) | options_of(FileFitOptions)
_FIT |= options_of(ConstraintOptions, "faults")
_CONSTRAINTS = options_of(ConstraintOptions)
_TARGETS = options_of(TargetOptions) | options_of(FitOptions, "limits")
_TARGETS |= options_of(ReadOptions, "covariates")
_DECLARED = options_of(SideOptions) | _NODES | _LAYERS | _OUTPUT | _FIT | _TARGETS | _CONSTRAINTS

InputKeys: Any = keys_of("InputKeys", _INPUT)
FitKeys: Any = keys_of("FitKeys", _FIT)
_ConstraintKeys: Any = keys_of("ConstraintKeys", _CONSTRAINTS)
_ContourKeys: Any = keys_of("ContourKeys", options_of(ContourOptions))
_NodeKeys: Any = keys_of("NodeKeys", _NODES)
_LayerKeys: Any = keys_of("LayerKeys", _LAYERS)
_OutputKeys: Any = keys_of("OutputKeys", _OUTPUT)
_OutlierKeys: Any = keys_of("OutlierKeys", options_of(SideOptions, "outliers"))
_ReportKeys: Any = keys_of("ReportKeys", options_of(SideOptions, "report"))
_StackKeys: Any = keys_of("StackKeys", options_of(StackOptions))
_TargetKeys: Any = keys_of("TargetKeys", _TARGETS)


class GridOptions(_NodeKeys):
    """What is left out is chosen from the data."""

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
        if self.mask_footprint and self.mask_polygon:
            raise ValueError("Give either ``mask_footprint`` or ``mask_polygon``, not both.")
        if self.like and self.places_nodes:
            raise ValueError(
                "``like`` fixes the nodes, so give no bounds, spacing or registration."
            )
        return self


class _Writing(_OutputKeys):
    output: Text


class _Layered(_LayerKeys):
    grid: GridOptions = GridOptions()

    @field_validator("layers")
    @classmethod
    def _each_once(cls, layers: list[str]) -> list[str]:
        return list(dict.fromkeys(layers))


class _Fitting(FitKeys, _ConstraintKeys, _OutlierKeys, _Writing):
    inputs: list[Text] = Field(min_length=1, max_length=MOST_INPUTS, description="May be globs.")

    @field_validator("inputs", mode="before")
    @classmethod
    def _as_list(cls, inputs: Any) -> Any:
        return [inputs] if isinstance(inputs, str) else inputs

    @model_validator(mode="after")
    def _seeks_its_outliers(self) -> Self:
        if self.outliers and not self.robust:
            raise ValueError("``outliers`` lists what ``robust`` finds. Give that too.")
        return self


class FitJob(_Fitting):
    """Fit the inputs, and save the model."""

    kind: Literal["fit"]


class _Mapping(_Fitting, _Layered, _ReportKeys, _StackKeys):
    @model_validator(mode="after")
    def _suits_its_values(self) -> Self:
        if self.angles and self.categories:
            raise ValueError("Give either ``angles`` or ``categories``, not both.")
        kind = "angles" if self.angles else "categories" if self.categories else None
        for key in ("layers", "log", "limits", *(["robust"] if self.categories else [])):
            if kind and getattr(self, key):
                raise ValueError(f"``{key}`` is for quantities. Leave it out with ``{kind}``.")
        return self


class GridJob(_Mapping):
    """Fit the inputs, and write a grid."""

    kind: Literal["grid"]


class MapJob(_Mapping):
    """Choose a model for the inputs, and write a grid that is empty where they say nothing."""

    kind: Literal["map"]


class EvaluateJob(InputKeys, _TargetKeys, _Writing, _Layered):
    """Evaluate a stored model at the points in the file ``at``, or else on a grid."""

    kind: Literal["evaluate"]
    model: Text

    @model_validator(mode="after")
    def _has_one_kind_of_target(self) -> Self:
        if self.at is not None and (self.grid != GridOptions() or self.plot):
            raise ValueError("Give either ``at`` or the options of a grid, not both.")
        for key, declared in _INPUT.items():
            if self.at is None and getattr(self, key) != declared.default:
                raise ValueError(f"``{key}`` is about the file given with ``at``. Give that too.")
        if self.grid.mask_footprint:
            raise ValueError("``mask_footprint`` needs a raster as input. Use it with grid or map.")
        if self.fourier and (self.at is None or self.layers):
            raise ValueError(
                "``fourier`` needs its frequencies in a file, ``at``, and no ``layers``."
            )
        return self


class ContourJob(_ContourKeys, _Writing):
    """Trace a stored model's levels on a grid: as lines in 2-D, and as a mesh in 3-D."""

    kind: Literal["contour"]
    model: Text
    grid: GridOptions = GridOptions()

    @model_validator(mode="after")
    def _has_one_kind_of_levels(self) -> Self:
        if self.levels is not None and self.interval:
            raise ValueError("Give either ``levels`` or an ``interval``, not both.")
        if masks := [key for key, given in self.grid if given and key not in CONTOUR_NODES]:
            raise ValueError(f"Contours take no ``{masks[0]}``. Leave it out.")
        return self


ModelJob = EvaluateJob | ContourJob
FittingJob = FitJob | GridJob | MapJob
GriddingJob = GridJob | MapJob | EvaluateJob
AnyJob = FitJob | GridJob | MapJob | EvaluateJob | ContourJob
Job = Annotated[AnyJob, Field(discriminator="kind")]

KINDS: dict[str, type[AnyJob]] = {
    "fit": FitJob,
    "grid": GridJob,
    "map": MapJob,
    "evaluate": EvaluateJob,
    "contour": ContourJob,
}

_JOB: TypeAdapter[AnyJob] = TypeAdapter(Job)


def parse_job(document: Any) -> AnyJob:
    return validated(_JOB.validate_python, document)


def as_document(job: AnyJob) -> dict[str, Any]:
    return {"kind": job.kind} | job.model_dump(mode="json", exclude_defaults=True)


def sources_of(job: AnyJob) -> list[str]:
    """The paths that it reads."""
    own = [job.model] if isinstance(job, ModelJob) else [*job.inputs]
    of_grid = {} if isinstance(job, FitJob) else _paths(job.grid, "read")
    return [*own, *_listed(_paths(job, "read") | of_grid)]


def outputs_of(job: AnyJob) -> list[str]:
    """The paths that it writes, the main output first."""
    of_grid = {} if isinstance(job, FitJob) else _paths(job.grid, "written")
    return [job.output, *_listed(_paths(job, "written") | of_grid)]


def with_paths(job: AnyJob, read: Callable[[str], str], written: Callable[[str], str]) -> AnyJob:
    """Put every path through one of these. The result is not checked again."""

    def changed(document: Any) -> dict[str, Any]:
        return {
            key: change(own)
            if isinstance(own, str)
            else {k: p and change(p) for k, p in own.items()}
            for use, change in (("read", read), ("written", written))
            for key, own in _paths(document, use).items()
        }

    update = changed(job) | {"output": written(job.output)}
    if isinstance(job, ModelJob):
        update["model"] = read(job.model)
    else:
        update["inputs"] = list(map(read, job.inputs))
    if not isinstance(job, FitJob):
        update["grid"] = job.grid.model_copy(update=changed(job.grid))
    return job.model_copy(update=update)


def _listed(paths: dict[str, Any]) -> list[str]:
    groups = ([own] if isinstance(own, str) else own.values() for own in paths.values())
    return [path for group in groups for path in group if path]


def _paths(document: Any, use: str) -> dict[str, Any]:
    """By key: a path, or a mapping to paths."""
    return {
        key: path
        for key, path in document
        if path and key in _DECLARED and _DECLARED[key].kind.path == use
    }
