"""The sorted problem in the checkpoint store, from which its tiles are then read."""

import math
from dataclasses import replace

import numpy as np

from rbfdask._base.events import Notice, emit
from rbfdask._base.remarks import warning_as_data, warning_from_data
from rbfdask._fit.constraints.given import Gradients
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.problem import Problem, build_problem
from rbfdask._fit.settings import Settings
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.polynomials import OrthonormalPolynomials, Polynomials
from rbfdask._local.likelihood import Scatter
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._runtime.tiles import Tile, Tiling, tile_names
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._system import System
from rbfdask.kernels._names import kernel_from_dict, kernel_to_dict

# These parts of the frame are not stored.
_DERIVED = "lift", "tangent"


def is_sorted_by_release(checkpoints: CheckpointStore) -> bool:
    """Tell whether the tiles are from before spikes, transforms and the usual kernel's check."""
    return "is_checked" not in (checkpoints.read("sorted") or {"is_checked": True})


def checkpointed_problem(
    runtime: Runtime,
    statistics: InputStatistics,
    settings: Settings,
    smoothing: float | None,
    gradients: Gradients | None,
    checkpoints: CheckpointStore,
) -> Problem:
    """Build and store the problem, unless an earlier run did. Then read it."""
    if checkpoints.read("sorted"):
        state = checkpoints.read("iteration")
        reached = f", and iteration {state['iterations']} is done" if state else ""
        emit(Notice(f"The points are already sorted{reached}"))
        statistics.batches.clear()
    else:
        _write_problem(
            checkpoints, build_problem(runtime, statistics, settings, None, smoothing, gradients)
        )
    problem = _read_problem(checkpoints, runtime)
    # These follow from the rows and the options, and so are as they were.
    frame = replace(problem.frame, lift=statistics.lift, tangent=settings.tangent)
    return replace(
        problem, frame=frame, system=replace(problem.system, has_gradients=bool(gradients))
    )


def _write_problem(checkpoints: CheckpointStore, problem: Problem) -> None:
    (runtime, handles, edges), system = problem.tiling, problem.system
    folder = CheckpointStore.fresh_name("tiles")
    checkpoints.clear("tiles")
    runtime.wait(
        runtime.map_tiles(_save_tile, checkpoints, tile_names(folder, len(handles)), handles)
    )
    # In an archive, unlike in JSON, an empty array keeps its shape.
    checkpoints.write_arrays(
        f"{folder}/system",
        **{name: entry for name, entry in vars(problem.frame).items() if name not in _DERIVED},
        centre=system.polynomials.terms.centre,
        axes=system.polynomials.terms.axes,
        exponents=system.polynomials.terms.exponents,
        mixing=system.polynomials.mixing,
        roundings=[system.rounding, system.remote_rounding],
        remote_rows=system.remote_rows,
        norms=system.norms,
        edges=edges,
        value_units=problem.value_units,
        trend=problem.trend,
        repeats=problem.scatter.freedom,
        scatter=problem.scatter.squares,
    )
    chosen = {"kernel": kernel_to_dict(problem.kernel), "smoothing": problem.chosen_smoothing}
    warnings = {"warning": problem.warning, "disagreement": problem.disagreement}
    stored = {key: each and warning_as_data(each) for key, each in warnings.items()}
    checkpoints.write("sorted", {"folder": folder, "is_checked": True} | stored | chosen)


def _read_problem(checkpoints: CheckpointStore, runtime: Runtime) -> Problem:
    record = checkpoints.read("sorted")
    kernel = kernel_from_dict(record["kernel"])
    saved = checkpoints.read_arrays(f"{record['folder']}/system")
    placing = saved["origin"], saved["matrix"], saved["corner"], float(saved["unit"])
    frame = Frame(*placing, is_spherical=bool(saved.get("is_spherical")))
    terms, edges = Polynomials(saved["centre"], saved["axes"], saved["exponents"]), saved["edges"]
    system = System(
        kernel._profile(len(frame.origin), frame.unit),
        OrthonormalPolynomials(terms, saved["mixing"]),
        kernel.min_degree,
        is_analytic=kernel._cusp == math.inf,
        rounding=float(saved["roundings"][0]),
        remote_rounding=float(saved["roundings"][1]),
        remote_rows=saved["remote_rows"],
        count=int(edges[-1]),
        norms=saved["norms"],
    )
    names, starts = tile_names(record["folder"], len(edges) - 1), PerTile(edges[:-1].tolist())
    warning, disagreement = record["warning"], record.get("disagreement")
    return Problem(
        kernel=kernel,
        frame=frame,
        system=system,
        tiling=Tiling(runtime, runtime.map_tiles(_load_tile, checkpoints, names, starts), edges),
        value_units=saved["value_units"],
        trend=saved["trend"],
        warning=warning and warning_from_data(warning),
        disagreement=disagreement and warning_from_data(disagreement),
        folder=record["folder"],
        chosen_smoothing=record.get("smoothing"),
        scatter=Scatter(int(saved.get("repeats", 0)), saved.get("scatter", 0.0)),
    )


def _save_tile(checkpoints: CheckpointStore, name: str, tile: Tile) -> None:
    tables = {key: own for key, own in tile._asdict().items() if isinstance(own, np.ndarray)}
    checkpoints.write_arrays(name, **tables)


def _load_tile(checkpoints: CheckpointStore, name: str, start: int) -> Tile:
    return Tile(start, **checkpoints.read_arrays(name))
