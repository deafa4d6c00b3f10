"""Where a fit's rows come from, in pieces that tasks can load."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask
import numpy as np
import zarr

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.events import Stage
from rbfdask._base.groups import Grouping, as_cells
from rbfdask._base.locations import locate
from rbfdask._base.remarks import pass_on, with_remarks
from rbfdask._base.transforms import Transform
from rbfdask._diagnostics.values import warn_of_values
from rbfdask._fit.constraints.given import Constraints
from rbfdask._fit.ingest.rows import (
    Rows,
    as_rows,
    check_smoothing,
    check_weighable,
    join_rows,
    variances_of,
    weights_of,
)
from rbfdask._io.arrays import as_floats, check_shapes, column_names, precision_of
from rbfdask._io.covariates import with_covariates
from rbfdask._io.pieces import Piece, in_batches, read_groups
from rbfdask._io.points import PointFiles, read_rows
from rbfdask._io.table import ROWS_PER_PART
from rbfdask._runtime.dask.this_worker import running_worker
from rbfdask._runtime.runtime import PerTile, Runtime

_FEWEST_ROWS = 1 << 14


@dataclass(frozen=True, kw_only=True)
class Source:
    # The function that gives a piece's ``Rows``, followed by its arguments for ``map_tiles``.
    load: Callable[[Runtime], tuple[Any, ...]]
    rows: int
    rows_are_estimated: bool
    dimension: int
    value_shape: tuple[int, ...]
    coordinate_names: tuple[str, ...] | None
    value_names: tuple[str, ...] | None
    # None if it is given for each point.
    smoothing: float | None
    is_weighted: bool = False
    # Their columns follow the values' in the rows.
    covariate_names: tuple[str, ...] = ()
    # For each value column, if the input states any.
    units: tuple[str | None, ...] | None = None
    # With a transform, the rows hold its columns, and ``value_names`` has the one that they give.
    transform: Transform | None = None
    # Whether the user's frame had latitude first. The rows have longitude first.
    is_latitude_first: bool = False
    # Whether the user asked for one fit, whatever rows that costs columns with gaps.
    accepts_lost_rows: bool = False
    # Whether usual markers that stand far apart are taken as missing.
    drops_markers: bool = False
    # Whether the last coordinate is time, in seconds since 1970.
    has_time: bool = False
    # Whether the rows hold vectors in space, in place of their east and north components.
    has_vectors: bool = False
    # If the rows have labels, whose groups each get an offset.
    grouping: Grouping | None = None
    constraints: Constraints = Constraints()  # noqa: RUF009  (it is immutable)

    @property
    def columns(self) -> int:
        return math.prod(self.value_shape)

    @property
    def all_columns(self) -> int:
        return self.columns + len(self.covariate_names)

    @property
    def all_names(self) -> tuple[str, ...] | None:
        """The name of each column in the rows, if they have names."""
        is_named = self.value_names and not self.transform
        return (*(self.value_names or ()), *self.covariate_names) if is_named else None


def source_of_arrays(
    points: Any, values: Any, smoothing: Any, weights: Any = None, covariates: Any = None
) -> Source:
    given = points, values, smoothing, weights, covariates
    if running_worker() and any(map(dask.is_dask_collection, given)):
        # Left to itself, Dask would have this task wait for others, which can deadlock.
        lazy = {i: data for i, data in enumerate(given) if dask.is_dask_collection(data)}
        [computed] = dask.compute(lazy, scheduler="synchronous")
        return source_of_arrays(*(computed.get(i, data) for i, data in enumerate(given)))
    if covariates is not None:
        return _with_covariates(points, values, smoothing, weights, covariates)
    if not _is_lazy(smoothing):
        smoothing = check_smoothing(smoothing)
    if weights is not None:
        return _weighted(points, values, smoothing, weights)
    named = {"points": points, "values": values, "smoothing": smoothing}
    arrays = [as_array(name, data) for name, data in _with_frames_joined(named).items()]
    check_shapes(*(array.shape for array in arrays))
    if arrays[2].ndim == 0:
        arrays[2] = check_smoothing(arrays[2])
    return Source(
        load=partial(_load_arrays, arrays, precision_of(points), _local_stores(named)),
        rows=len(arrays[0]),
        rows_are_estimated=False,
        dimension=math.prod(arrays[0].shape[1:]),
        value_shape=arrays[1].shape[1:],
        coordinate_names=column_names(points),
        value_names=column_names(values),
        smoothing=None if arrays[2].ndim else float(arrays[2]),
    )


def source_of_rows(rows: Rows) -> Source:
    """Wrap rows in memory, keeping the precision in which they first came."""
    source = source_of_arrays(rows.points, rows.values, rows.smoothing)
    source = replace(source, load=partial(_load_arrays, list(rows[:3]), rows.precision, []))
    return with_groups(source, rows.groups)


def with_groups(source: Source, labels: Any) -> Source:
    """Give the rows of arrays these labels, unless they are None."""
    if labels is None:
        return source
    cells, [name] = as_cells(labels, (source.rows,)), column_names(labels) or [None]

    def load(runtime: Runtime) -> tuple[Any, ...]:
        pieces = np.split(cells, _edges_of_pieces(source.rows, runtime)[1:-1])
        return _labelled, runtime.put_tiles(pieces), *source.load(runtime)

    return replace(source, load=load, grouping=Grouping(name))


def _labelled(labels: np.ndarray, read: Callable[..., Rows], *args: Any) -> Rows:
    return read(*args)._replace(groups=labels)


def gather_rows(runtime: Runtime, source: Source) -> Rows:
    """Read all the rows into this process."""
    handles = runtime.map_tiles(with_remarks, *source.load(runtime))
    parts, remarks = zip(*runtime.gather_with_progress(Stage.READING, handles), strict=True)
    pass_on(remarks)
    return join_rows(parts)


def source_of_files(
    files: PointFiles, smoothing: float | str, is_kind_stated: bool = False
) -> Source:
    """``is_kind_stated`` is as for ``warn_of_values``."""
    smoothing = float(check_smoothing(smoothing))
    if files.weighing:
        check_weighable(smoothing)
    batches, shared = PerTile(in_batches(files.pieces)), files.without_pieces()

    def load(runtime: Runtime) -> tuple[Any, ...]:
        # A covariate that came from a table holds its cells, which are too many to go in a task.
        held = runtime.put(shared) if any(each.raster for each in files.covariates) else shared
        own = runtime.put_tiles(batches) if files.holds_rows else batches
        return _read_files, own, held, smoothing, is_kind_stated

    return Source(
        load=load,
        rows=sum(piece.part.rows for piece in files.pieces),
        rows_are_estimated=True,
        dimension=files.dimension,
        value_shape=files.value_shape,
        coordinate_names=files.coordinate_names,
        value_names=files.names,
        units=files.units if any(files.units) else None,
        smoothing=smoothing,
        is_weighted=files.weighing is not None,
        covariate_names=tuple(each.name for each in files.covariates),
        grouping=files.grouping,
        has_time=files.has_time,
    )


def split_weights(table: Floats, weighing: str | None) -> tuple[Floats, Floats | None]:
    """The values and the weights, from the columns that were read after the coordinates."""
    if weighing is None:
        return table, None
    last = table[:, -1]
    return table[:, :-1], last if weighing == "weights" else weights_of(last)


def _with_covariates(
    points: Any, values: Any, smoothing: Any, weights: Any, covariates: Any
) -> Source:
    given = {"points": points, "values": values, "covariates": covariates}
    named = _with_frames_joined(given | {"weights": weights, "smoothing": smoothing})
    first, second = (as_array(name, named[name]) for name in ("values", "covariates"))
    if (
        not first.ndim
        or second.ndim not in (1, 2)
        or len(second) != len(first)
        or 0 in second.shape
    ):
        raise InputError(
            f"``covariates`` must have a row for each point, and so the shape (n,) or (n, k). They "
            f"have {second.shape}, and the values {first.shape}."
        )
    tables = [each.reshape(len(each), math.prod(each.shape[1:])) for each in (first, second)]
    source = source_of_arrays(
        named["points"], np.concatenate(tables, axis=1), named["smoothing"], named["weights"]
    )
    numbered = tuple(f"covariate_{number + 1}" for number in range(tables[1].shape[1]))
    return replace(
        source,
        value_shape=first.shape[1:],
        value_names=column_names(values),
        covariate_names=column_names(covariates) or numbered,
    )


def _weighted(points: Any, values: Any, smoothing: Any, weights: Any) -> Source:
    check_weighable(smoothing)
    named = _with_frames_joined({"points": points, "values": values, "weights": weights})
    if (weights := as_array("weights", named["weights"])).ndim != 1:
        raise InputError(
            f"``weights`` must be one number for each point, not of the shape {weights.shape}."
        )
    factor = float(smoothing)
    variances = (
        weights.map_blocks(variances_of, dtype=float)
        if _is_lazy(weights)
        else variances_of(weights)
    )
    source = source_of_arrays(named["points"], named["values"], factor * variances)
    return replace(source, smoothing=factor, is_weighted=True)


def _is_lazy(data: Any) -> bool:
    return dask.is_dask_collection(data) or isinstance(data, zarr.Array)


def _with_frames_joined(named: dict[str, Any]) -> dict[str, Any]:
    """Dask's frames, computed together. Apart, each would be shuffled in its own way."""
    frames = {name: _in_floats(data) for name, data in named.items() if _is_lazy_frame(data)}
    if len(frames) < 2:
        return named
    return named | dict(zip(frames, dask.persist(*frames.values()), strict=True))


def _is_lazy_frame(data: Any) -> bool:
    return hasattr(data, "to_dask_array")


def _in_floats(frame: Any) -> Any:
    """Convert a frame to floats, so that pandas' own missing values become NaN."""
    kinds = frame.dtypes if frame.ndim == 2 else [frame.dtype]
    return frame.astype(np.float64) if all(kind.kind in "fiub" for kind in kinds) else frame


def _local_stores(named: dict[str, Any]) -> list[Path]:
    arrays = [data for data in named.values() if isinstance(data, zarr.Array)]
    return [a.store.root / a.path for a in arrays if isinstance(a.store, zarr.storage.LocalStore)]


def _check_visible(stores: list[Path]) -> None:
    """Refuse a store that is out of sight, as zarr would give its fill value for every chunk."""
    for store in stores:
        if not locate(store).is_zarr():
            raise InputError(
                f"A worker cannot see the zarr array in {store}. Open it by a full path in a "
                "folder that all the workers share, or in an object store."
            )


def as_array(name: str, data: Any) -> Any:
    """Floats in memory, or else a Dask array of known shape."""
    if not _is_lazy(data) or not hasattr(data, "ndim"):
        return as_floats(name, data)
    import dask.array

    if _is_lazy_frame(data):
        data = _in_floats(data).to_dask_array()
    array = dask.array.from_zarr(data) if isinstance(data, zarr.Array) else dask.array.asarray(data)
    as_floats(name, np.empty(0, array.dtype))
    is_known = not any(map(math.isnan, array.shape))
    return array if is_known else array.copy().compute_chunk_sizes()


def _edges_of_pieces(count: int, runtime: Runtime) -> list[int]:
    pieces = max(-(-count // ROWS_PER_PART), min(runtime.resources.threads, count // _FEWEST_ROWS))
    return (np.arange(pieces + 1) * count // pieces).tolist()


def _load_arrays(
    arrays: list[Any], precision: float, stores: list[Path], runtime: Runtime
) -> tuple[Any, ...]:
    if stores:
        runtime.on_every_worker(partial(_check_visible, stores))
    edges = _edges_of_pieces(len(arrays[0]), runtime)
    lazy = [
        block
        for array in filter(dask.is_dask_collection, arrays)
        for block in array.rechunk((tuple(np.diff(edges).tolist()), *array.shape[1:]))
        .to_delayed(optimize_graph=False)
        .ravel()
    ]
    computed = iter(runtime.compute(lazy) if lazy else [])

    def handles(array: Any) -> Any:
        if dask.is_dask_collection(array):
            return PerTile(next(computed) for _ in edges[1:])
        if array.ndim == 0:
            return float(array)
        return runtime.put_tiles([array[start:stop] for start, stop in pairwise(edges)])

    return as_rows, *map(handles, arrays), precision


def _read_files(
    pieces: Sequence[Piece], files: PointFiles, smoothing: float, is_kind_stated: bool
) -> Rows:
    points, table = read_rows(pieces, files.dimension)
    values, weights = split_weights(table, files.weighing)
    own = values[:, : 0 if files.has_text_values else math.prod(files.value_shape)]
    warn_of_values(points, own, files.names, is_kind_stated)
    values = with_covariates(points, values, files.covariates)
    diagonal = smoothing if weights is None else smoothing * variances_of(weights)
    rows = as_rows(points, values, diagonal, precision_of(points))
    return rows._replace(groups=read_groups(pieces)) if files.grouping else rows
