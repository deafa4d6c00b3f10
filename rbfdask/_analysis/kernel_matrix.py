"""``kernel_matrix``: the kernel between all pairs of points, as a tiled Dask array."""

import math
import uuid
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import finite_number, whole_number
from rbfdask._base.errors import InputError
from rbfdask._fit.ingest.sources import as_array
from rbfdask._geometry.frame import bounding_box, box_gaps
from rbfdask._io.arrays import as_floats, check_shapes
from rbfdask.kernels import Kernel
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._names import choose_kernel

if TYPE_CHECKING:
    import dask.array

# With more tiles than this, the Dask graph alone takes minutes and gigabytes.
_MOST_TILES = 4_000_000


def kernel_matrix(
    points: Any, kernel: Kernel | str | None = None, *, chunks: int = 2048, cutoff: float = 0.0
) -> "dask.array.Array":
    """The lazy (n, n) matrix ``A[i, j] = kernel(points[i] - points[j])``.

    A tile that is zero throughout is never computed, takes no memory, and is not stored by
    ``to_zarr``. Rows are in the order given, so such tiles arise only if nearby points come
    together: sort them first, by one coordinate at the least.

    Parameters
    ----------
    points : (n, d) array
        Finite, and of any kind that ``fit`` takes. Lazy points are read once now, for their bounds.
    kernel : Kernel or str, optional
        As for ``fit``, but a scale must be a number.
    chunks : int
        The side of a tile.
    cutoff : float
        Entries of a decaying kernel that are no larger than this are taken as zero.

    Returns
    -------
    dask.array.Array
        The matrix, in the points' own order and units.

    Examples
    --------
    >>> import rbfdask
    >>> rbfdask.kernel_matrix([0, 1, 3], "cubic").compute().round(6)
    array([[ 0.,  1., 27.],
           [ 1.,  0.,  8.],
           [27.,  8.,  0.]])
    """
    import dask.array
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef

    side = whole_number("chunks", chunks, 1)
    if finite_number("cutoff", cutoff) < 0:
        raise InputError(f"cutoff must not be negative, as {cutoff!r} is.")
    array = as_array("points", points)
    check_shapes(array.shape, array.shape[:1], ())
    count, dimension = len(array), math.prod(array.shape[1:])
    kernel = choose_kernel(kernel, dimension)
    profile, decays = kernel._profile(dimension, 1.0), kernel.min_degree < 0
    if cutoff and not decays:
        raise InputError("This kernel grows with distance, so a cutoff makes no sense. Omit it.")
    if math.ceil(count / side) ** 2 > _MOST_TILES:
        raise InputError(
            f"{count:,} points in chunks of {side:,} make over {_MOST_TILES:,} tiles, too many "
            "for one Dask array. Use larger chunks or fewer points."
        )

    name = f"kernel-matrix-{uuid.uuid4().hex}"
    if not dask.is_dask_collection(array):
        array = dask.array.from_array(array.copy(), chunks=(side, *array.shape[1:]), name=False)
    panels = array.reshape(count, dimension).rechunk((side, dimension))
    boxes = dask.compute(*map(dask.delayed(_finite_box), panels.to_delayed().ravel()))
    is_zero = box_gaps(boxes) >= (profile.reach(cutoff) if decays else math.inf)
    sizes, tasks = panels.chunks[0], {}
    for row, column in np.ndindex(is_zero.shape):
        key = name, row, column
        if is_zero[row, column]:
            tasks[key] = Task(key, np.broadcast_to, 0.0, (sizes[row], sizes[column]))
        else:
            both = (TaskRef((panels.name, panel, 0)) for panel in (row, column))
            tasks[key] = Task(key, _kernel_tile, profile, cutoff, *both)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[panels])  # type: ignore[arg-type]
    return dask.array.Array(graph, name, (sizes, sizes), meta=np.empty((0, 0)))


def _finite_box(block: Any) -> tuple[Floats, Floats]:
    points = as_floats("points", block)
    if not np.isfinite(points).all():
        raise InputError("points must be finite for a kernel matrix. Remove the other rows.")
    return bounding_box(points)


def _kernel_tile(profile: AnyProfile, cutoff: float, rows: Any, columns: Any) -> Floats:
    tile = profile.between(as_floats("points", rows), as_floats("points", columns))
    if cutoff:
        tile[np.abs(tile) <= cutoff] = 0.0
    return tile
