"""``make_map``: from data to a map. The commands, jobs and the service all come here."""

import time
from collections.abc import Sequence
from typing import Any

from rbfdask._base.errors import InputError
from rbfdask._base.locations import PathLike
from rbfdask._base.options import checked, given_in, pick, taking_options_of
from rbfdask._base.questions import asking
from rbfdask._base.visits import visiting
from rbfdask._figures.options import PictureOptions
from rbfdask._fit.plan import adopt_plan
from rbfdask._jit.twins import twins_allowed
from rbfdask._mapping.delivery import Delivery
from rbfdask._mapping.finished import FinishedMaps
from rbfdask._mapping.maps import make_maps
from rbfdask._mapping.options import MapOptions
from rbfdask._mapping.request import choose_request
from rbfdask._mapping.result import MapResult
from rbfdask._mapping.side_outputs import add_side_outputs, check_layout
from rbfdask._mapping.stack import read_stack
from rbfdask._mapping.survey import open_survey
from rbfdask._model.grid.options import GridOptions
from rbfdask._runtime.choice import ClusterOptions, runtime_for


@taking_options_of(MapOptions, GridOptions)
def make_map(
    data: Any,
    output: PathLike | None = None,
    *,
    plain: bool = False,
    keep_model: bool = True,
    client: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    memory_limit: str | None = None,
    **options: Any,
) -> MapResult:
    """Choose a model for scattered data, fit it, and grid it where the data say something.

    This is ``rbfdask map``. Its options are that command's flags, with ``_`` for ``-``: for example
    ``values="rain"``, ``by="date"``, ``spacing="500m"``, ``layers=["std"]``,
    ``contours="rain.gpkg"``. Where a flag reads a file, an array, a geometry, a data frame or an
    xarray object may take its place.

    Parameters
    ----------
    data : path or URL, DataFrame, GeoDataFrame, xarray object, or a list of them
        The points and their values. Files are read in pieces by the workers. The map keeps the
        data's names, units, CRS and time axis.
    output : path or URL, optional
        The grid to write, as .zarr, .tif, .nc, .csv or .parquet. It appears only once it is whole,
        and the same call again continues an unfinished one.
    plain : bool
        Take the defaults of ``rbfdask grid``: an exact fit with the usual kernel, about a node for
        each point, and no mask.
    keep_model : bool
        Bring the model back to this process. Turn it off for one too large for that, and save it
        with ``model=`` if it is wanted.
    client : distributed.Client, optional
        By default the active Dask client or, without one, threads in this process. It may also be
        a function that gives a client as a context manager, which is called after the checks.
    scheduler, workers, memory_limit : optional
        In place of a client: the address of a cluster, or a number of local worker processes and
        the memory of each. A script that starts workers needs ``if __name__ == "__main__":``.

    Returns
    -------
    MapResult
        The map as a lazy ``dataset``, with its ``model``, its ``report`` and a way to ``plot`` it.

    Raises
    ------
    InputError
        For data or options that cannot be used, or a job too large, before any heavy work. Also
        for a doubt that would leave a wrong map, such as values that look like directions.
    ConvergenceError
        If no accurate model can be found. Of several maps, such a one is left blank.

    Warns
    -----
    AccuracyWarning
        For what looks wrong in the data or in the map.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rbfdask
    >>> x, y = np.random.default_rng(0).uniform(0, 1000, (2, 300))
    >>> wells = pd.DataFrame({"x": x, "y": y, "depth": 20 + np.sin(x / 200) + y / 500})
    >>> result = rbfdask.make_map(wells, "depth.tif", spacing=10, crs="EPSG:32633")
    >>> round(float(result.dataset.depth.sel(x=500, y=500)), 2)
    21.6
    """
    started = time.perf_counter()
    asked, inputs = checked(MapOptions, options), _listed(data)
    # Read each URL in one version throughout, let a small job use NumPy in place of Numba, and
    # stop at any finding that would leave a wrong map.
    with visiting(), twins_allowed(), asking(given_in(asked)):
        # Check all that can be checked without reading a row or starting a worker.
        client = _client_of(client, ClusterOptions(scheduler, workers, memory_limit))
        delivery = Delivery(inputs, output, asked)
        survey = open_survey(inputs, asked, plain)
        keeps_models = keep_model or bool(asked.model) or output is None

        with delivery.claimed() as run, runtime_for(client) as runtime:
            # Read the rows, and part them into maps: one, or one for each label and column.
            stack = read_stack(runtime, survey)

            # Choose the nodes and the mask, and refuse a job that is too large.
            request = choose_request(runtime, stack, asked, delivery.suffix)
            free = run.room() if run else None
            adopt_plan(runtime, stack.plan(runtime.resources, free, request, is_final=False))
            layout = stack.layout(request)
            check_layout(asked, layout, delivery.suffix)

            # Fit and grid each map, or go on with an earlier run of the same data and options.
            outcomes, store = make_maps(runtime, stack, request, layout, run, keeps_models)
            maps = FinishedMaps.of(stack, request, layout, outcomes, time.perf_counter() - started)
            if store:
                store.finish(maps.chunks, maps.layout.attributes)

            # Make the other files from the same fit and mask.
            add_side_outputs(runtime, delivery, asked, maps, store)
            maps = maps.detached(keep_model or output is None)

            # Convert the grid from zarr to the output's format, and put all the files in place.
            staged = store.export(runtime, request.export_suffix) if store else None
            delivery.publish(staged, maps.report)
    return MapResult(maps, delivery.output, pick(PictureOptions, options))


def _listed(data: Any) -> Sequence[Any]:
    is_rows = isinstance(data, list | tuple) and any(isinstance(e, list | tuple) for e in data[:1])
    return data if isinstance(data, list | tuple) and not is_rows else [data]


def _client_of(client: Any, cluster: ClusterOptions) -> Any:
    if cluster == ClusterOptions():
        return client
    if client is not None:
        raise InputError("Give either a client, or ``scheduler`` or ``workers``, not both.")
    return cluster.client
