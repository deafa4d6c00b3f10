"""A sorted problem on the shelf, from which its tiles are then read."""

import math
from dataclasses import asdict

from rbfdask._cluster.checkpoints import tile_names
from rbfdask._cluster.runtime import PerTile, Runtime
from rbfdask._cluster.tiles import Tile, Tiling
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.polynomials import OrthonormalPolynomials, Polynomials
from rbfdask._intake.problem import Problem
from rbfdask._solvers.likelihood import Scatter
from rbfdask._solvers.system import System
from rbfdask._store.shelf import Shelf
from rbfdask.kernels._names import kernel_from_dict, kernel_to_dict


def shelve_problem(shelf: Shelf, problem: Problem) -> None:
    (runtime, handles, edges), system = problem.tiling, problem.system
    folder = Shelf.fresh_name("tiles")
    shelf.clear("tiles")
    runtime.wait(runtime.wave(_save_tile, shelf, tile_names(folder, len(handles)), handles))
    # In an archive, unlike a note, an empty array keeps its shape.
    shelf.save(
        f"{folder}/system",
        **asdict(problem.frame),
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
    shelf.note("sorted", {"folder": folder, "warning": problem.warning} | chosen)


def recall_problem(shelf: Shelf, runtime: Runtime) -> Problem:
    note = shelf.recall("sorted")
    kernel, saved = kernel_from_dict(note["kernel"]), shelf.load(f"{note['folder']}/system")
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
    names, starts = tile_names(note["folder"], len(edges) - 1), PerTile(edges[:-1].tolist())
    return Problem(
        kernel=kernel,
        frame=frame,
        system=system,
        tiling=Tiling(runtime, runtime.wave(_load_tile, shelf, names, starts), edges),
        value_units=saved["value_units"],
        trend=saved["trend"],
        warning=note["warning"],
        folder=note["folder"],
        chosen_smoothing=note.get("smoothing"),
        scatter=Scatter(int(saved.get("repeats", 0)), saved.get("scatter", 0.0)),
    )


def _save_tile(shelf: Shelf, name: str, tile: Tile) -> None:
    shelf.save(name, points=tile.points, values=tile.values, smoothing=tile.smoothing)


def _load_tile(shelf: Shelf, name: str, start: int) -> Tile:
    return Tile(start, **shelf.load(name))
