"""What a job is to do, as plain data. This module imports nothing heavy."""

from dataclasses import dataclass, field

from rbfdask._base.errors import InputError


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    coords: str | None = None
    values: str | None = None
    kernel: str | None = None
    scale: float | str | None = None
    degree: int | None = None
    smoothing: float | str = 0.0
    criterion: str = "auto"
    max_condition: float | None = None
    tol: float = 1e-6
    solver: str = "auto"
    duplicates: str = "mean"
    anisotropy: tuple[float, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class GridOptions:
    """What is left out is chosen from the data. ``bounds`` is x0, x1, y0, y1, ..."""

    bounds: tuple[float, ...] | None = None
    spacing: tuple[float, ...] | None = None
    shape: tuple[int, ...] | None = None
    registration: str = "node"

    def __post_init__(self) -> None:
        if self.spacing and self.shape:
            raise InputError("Give either --spacing or --shape, not both.")


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler is not None and self.workers is not None:
            raise InputError("Give either --scheduler or --workers, not both.")
        if self.memory_limit is not None and self.workers is None:
            raise InputError("--memory-limit applies to each of the --workers. Give that too.")


@dataclass(frozen=True, kw_only=True)
class Job:
    output: str
    overwrite: bool = False
    cluster: ClusterOptions = field(default_factory=ClusterOptions)


@dataclass(frozen=True, kw_only=True)
class FitJob(Job):
    """Fit the inputs. The output is the ``grid`` if there is one, or else the model."""

    inputs: tuple[str, ...]
    fit: FitOptions = field(default_factory=FitOptions)
    grid: GridOptions | None = None
    layers: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class EvaluateJob(Job):
    """Evaluate a stored model at the points in the file ``at``, or else on the ``grid``."""

    model: str
    grid: GridOptions = field(default_factory=GridOptions)
    at: str | None = None
    coords: str | None = None
    layers: tuple[str, ...] = ()
    # The points in the file are frequencies, at which the model's transform is wanted.
    fourier: bool = False

    def __post_init__(self) -> None:
        if self.at is not None and self.grid != GridOptions():
            raise InputError("Give either --at or the options of a grid, not both.")
        if self.fourier and (self.at is None or self.layers):
            raise InputError(
                "--fourier needs the frequencies in a file, --at, and takes no --layers."
            )
        if self.at is None and self.coords is not None:
            raise InputError("--coords names columns of the file given with --at. Give that too.")


@dataclass(frozen=True, kw_only=True)
class FoldOptions:
    method: str = "loo"
    folds: int = 5
    fold_size: float | None = None
    seed: int = 0
