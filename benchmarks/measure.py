"""One fit in a process of its own: its time, its peak memory, and its residual by plain sums."""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import cases
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from solvers import stored_terms

CHECKED_POINTS = 500


class Measurement(NamedTuple):
    points: int
    seconds: float
    gigabytes: float
    iterations: int
    residual: float
    held_out_error: float | None
    # For a million scattered targets, and for a grid, where those were asked for.
    scattered_seconds: float | None
    grid_seconds: float | None

    def __str__(self) -> str:
        extras = {
            "held out {:.5g}": self.held_out_error,
            "a million targets {:.2f} s": self.scattered_seconds,
            "the grid {:.2f} s": self.grid_seconds,
        }
        return (
            f"{self.points:,} points, {self.seconds:.2f} s, {self.gigabytes:.2f} GB, "
            f"{self.iterations} iterations, residual {self.residual:.1e}"
        ) + "".join(f", {text.format(value)}" for text, value in extras.items() if value)


def measured(label: str, solver: type, case: cases.Case, **options: Any) -> Measurement:
    measurement = in_own_process(_measure, solver, case, **options)
    print(f"{label}, {solver.__name__}: {measurement}", flush=True)
    return measurement


def in_own_process(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **options).result()


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = function(*args)
    return time.perf_counter() - started, result


def touch_free_memory() -> None:
    """A virtual machine may hand its free memory back, and then pay seconds a gigabyte to use it.

    That would fall on new worker processes, and hardly on threads that follow them.
    """
    np.ones(500_000_000)


def _measure(
    solver: type, case: cases.Case, kernel: Any = None, scatters: bool = False, side: int = 0
) -> Measurement:
    warnings.filterwarnings("ignore", "The fit reached")  # the residual is measured below
    points, values = case.points, case.values
    solver(*cases.uniform(6_000, points.shape[1]))  # loads the libraries and the compiled loops
    seconds, fitted = timed(solver, points, values, kernel)
    gigabytes = peak_gigabytes()
    shares = np.random.default_rng(2).random((10**6, points.shape[1]))
    targets = points.min(axis=0) + shares * np.ptp(points, axis=0)
    scattered_seconds = timed(fitted, targets)[0] if scatters else None
    grid_seconds = timed(fitted.on_grid, side)[0] if side else None
    error = case.held_out_error(fitted(case.held_out_points)) if len(case.held_out_points) else None
    residual = _residual(*fitted.terms(points), values.reshape(len(values), -1)[:, 0])
    facts = seconds, gigabytes, fitted.iterations, residual, error, scattered_seconds, grid_seconds
    return Measurement(len(points), *facts)


def stored_residual(
    store: Any, points: np.ndarray, values: np.ndarray, checked: int = CHECKED_POINTS
) -> float:
    """Of a saved model at some of its points, from the documented layout alone."""
    return _residual(*stored_terms(store, points), values, checked)


def _plain_kernel(kernel: dict[str, Any], unit: float) -> Callable[[np.ndarray], np.ndarray]:
    """The kernels that the benchmarks use, in NumPy, so that no solver checks itself."""
    scale = kernel.get("scale", unit) / unit
    return {
        ("polyharmonic", 1): lambda r: -r,
        ("polyharmonic", 2): lambda r: xlogy(r * r, r),
        ("sobolev", 1.5): lambda r: (1 + r / scale) * np.exp(-np.minimum(r / scale, 700)),
        ("wendland", 2): lambda r: np.maximum(1 - r / scale, 0) ** 4 * (1 + 4 * r / scale),
    }[kernel["family"], kernel.get("power") or kernel.get("nu") or kernel.get("smoothness")]


def _residual(
    kernel: dict[str, Any],
    unit: float,
    degree: int,
    sources: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    checked: int = CHECKED_POINTS,
) -> float:
    """The relative residual at a sample of the points, with the polynomial by least squares."""

    def rms_detrended(at: np.ndarray, heights: np.ndarray) -> float:
        terms = np.column_stack([np.ones(len(at)), at[:, : degree * at.shape[1]]])
        return float(np.std(heights - terms @ np.linalg.lstsq(terms, heights)[0]))

    phi = _plain_kernel(kernel, unit)
    rows = np.random.default_rng(1).choice(len(points), checked, replace=False)
    sums = [
        np.sum(phi(cdist(points[[row]], sources)[0]) * weights, dtype=np.longdouble) for row in rows
    ]
    left = (values[rows] - np.array(sums)).astype(float)
    return rms_detrended(points[rows], left) / rms_detrended(points, values)


def peak_gigabytes() -> float:
    if sys.platform == "linux":  # there, getrusage would count the parent's peak too
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e9
    import resource  # Windows lacks it, and the tests import this module

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
