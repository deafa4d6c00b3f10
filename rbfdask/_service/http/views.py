"""The documents that the API takes, beside jobs themselves, and those that it gives."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from rbfdask._base.documents import Document
from rbfdask._base.option_kinds import Text
from rbfdask._jobs.description import Job
from rbfdask._model.grid.options import LAYER_NAMES

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class Problem(BaseModel):
    detail: str = Field(description="The cause, and the remedy.")
    options: list[str] = Field(default=[], description="The keys of a job that it names.")


class Residual(BaseModel):
    iteration: int
    residual: float | None


class Account(BaseModel):
    """What a job has said of itself."""

    stage: str | None = None
    progress: float | None = Field(default=None, description="Of this stage, from 0 to 1.")
    residual_history: list[Residual] = []
    notices: list[str] = []
    warnings: list[str] = []
    report: dict[str, Any] | None = None
    error: str | None = Field(
        default=None, description="Of the latest attempt, until one succeeds."
    )
    error_options: list[str] = Field(default=[], description="The keys that the error names.")


class JobStatus(Account):
    id: str
    state: State
    job: dict[str, Any]
    outputs: list[str]
    attempts: int
    cancel_requested: bool
    schedule: str | None
    sender: str = Field(description="The name of the token that sent it, or its schedule.")
    webhook_outcome: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class JobDetail(JobStatus):
    changed_outputs: dict[str, Literal["replaced", "deleted"]] = Field(
        description="Those that are no longer as the job left them."
    )


class JobPage(BaseModel):
    jobs: list[JobStatus] = Field(description="Newest first, without residuals and notices.")
    next: int | None = Field(description="The cursor of the next page, if there is one.")


class Schedule(Document):
    cron: Annotated[Text, Field(max_length=200, examples=["0 2 * * *"])]
    timezone: Annotated[Text, Field(max_length=100)] = "UTC"
    job: Job = Field(description="Its paths may have {date}, {time} or such as {date:%Y/%m}.")
    missed: Literal["latest", "skip"] = Field(
        default="latest", description="Of runs that came due in downtime."
    )
    overlap: Literal["skip", "queue"] = Field(
        default="skip", description="While its last job is unfinished."
    )
    paused: bool = False
    webhook: Annotated[Text, Field(max_length=2000)] | None = Field(
        default=None, description="A URL that is told of each job's end."
    )


class ScheduleStatus(BaseModel):
    id: str
    cron: str
    timezone: str
    job: dict[str, Any]
    missed: str
    overlap: str
    paused: bool
    next_run: datetime | None
    last_job: str | None
    last_outcome: str | None = Field(description="Whether its last run was queued or skipped.")
    last_state: State | None = Field(description="Of its latest job.")
    failures_in_a_row: int
    sender: str
    created_at: datetime


class SchedulePage(BaseModel):
    schedules: list[ScheduleStatus]
    next: int | None


class FileStatus(BaseModel):
    path: str
    name: str
    kind: Literal["file", "store", "folder"]
    bytes: int | None = Field(description="Of a file.")
    modified_at: datetime
    owner: str | None = Field(description="Who uploaded or made it, or sent the job that wrote it.")


class FilePage(BaseModel):
    files: list[FileStatus] = Field(description="By name.")
    next: str | None


class Query(Document):
    model: Text
    points: list[list[float]] | list[float] = Field(description="Targets; in 1-D, plain numbers.")
    layers: list[Literal[LAYER_NAMES]] = Field(default=[], max_length=20)  # type: ignore[valid-type]


class Answer(BaseModel):
    """What is not a finite number is null."""

    values: list[Any]
    names: list[str] | None = Field(description="Of the value columns.")
    layers: dict[str, list[Any]] = Field(description="Each shaped like the values.")


class Link(BaseModel):
    url: str = Field(description="From the service's address. It needs no token, for a minute.")


class Values(BaseModel):
    node: list[float] = Field(description="The nearest to the place, x first.")
    values: dict[str, float | list[float | None] | None] = Field(
        description="By variable. A stack or a volume has a list, along its first axis."
    )


class Total(BaseModel):
    size: float = Field(description="In the coordinates' units; on the Earth, in m².")
    value: float | None
    mean: float | None
    std: float | None = Field(default=None, description="Only a model's total has an error.")
    lower: float | None = None
    upper: float | None = None
    beyond_data: float | None = None


class Points(BaseModel):
    points: list[list[float]] = Field(description="A sample, if they are many.")
    blunders: list[list[float]] = Field(description="Known only if the model was kept.")


class Columns(BaseModel):
    coords: list[str] | None
    values: list[str] | None
    by: str | None
    groups: str | None
    tries_groups: bool = Field(description="They are used only if they validate better.")
    crs: str | None


class DeclaredOption(BaseModel):
    name: str
    under: str | None = Field(description="The key under which a job nests it.")
    help: str
    default: Any
    otherwise: str | None = Field(description="What a default of null stands for.")
    metavar: str | None
    path: Literal["read", "written"] | None
    is_switch: bool
    choices: list[str]


class Health(BaseModel):
    status: Literal["ok", "degraded"] = Field(description="Degraded while jobs cannot start.")
    workers: int


class About(Health):
    version: str
    dashboard: str | None
    concurrency: int
    limits: dict[str, int]
    caller: str
    role: str
