"""One fit in a process of its own: its time, its peak memory, and its residual by plain sums."""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import cases
import numpy as np
import zarr
from scipy.spatial.distance import cdist
from scipy.special import xlogy

CHECKED_POINTS = 500


class Measurement(NamedTuple):
    points: int
    seconds: float
    gigabytes: float
    iterations: int
    residual: float | None
    held_out_error: float | None = None

    def __str__(self) -> str:
        residual = "" if self.residual is None else f", residual {self.residual:.1e}"
        error = "" if self.held_out_error is None else f", held out {self.held_out_error:.5g}"
        return (
            f"{self.points:,} points, {self.seconds:.1f} s, {self.gigabytes:.2f} GB, "
            f"{self.iterations} iterations{residual}{error}"
        )


def in_new_process(function: Callable[..., Measurement], *args: Any) -> Measurement:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def fit_rbfdask(case: cases.Case, kernel: Any = None, check: bool = True) -> Measurement:
    import rbfdask

    warnings.simplefilter("ignore", rbfdask.AccuracyWarning)  # the residual is measured below
    rbfdask.fit(*cases.uniform(6_000), solver="cg")  # loads the compiled loops
    started = time.perf_counter()
    model = rbfdask.fit(case.points, case.values, kernel)
    seconds, gigabytes = time.perf_counter() - started, _peak_gigabytes()
    residual = None
    if check:
        with tempfile.TemporaryDirectory() as folder:
            model.save(folder)
            residual = stored_residual(folder, case.points, case.values)
    error = case.held_out_error(model(case.held_out_points)) if len(case.held_out_points) else None
    return Measurement(
        len(case.points), seconds, gigabytes, model.report.iterations, residual, error
    )


def stored_residual(
    store: Any, points: np.ndarray, values: np.ndarray, checked: int = CHECKED_POINTS
) -> float:
    """Of a saved model at some of its points, from the documented layout alone."""
    group = zarr.open_group(store, mode="r")
    frame, degree = group.attrs["frame"], group.attrs["polynomial"]["degree"]
    phi = _plain_kernel(group.attrs["kernel"], frame["unit"])
    framed = (points - frame["origin"]) / frame["unit"]
    terms = group["points"][:], group["coefficients"][:, 0]
    return _residual(phi, *terms, framed, values, degree, checked)


def fit_ferreus(case: cases.Case) -> Measurement:
    """A thin-plate fit at the peer's best settings in 2-D: unit coordinates and order 12."""
    from ferreus_rbf import RBFInterpolator, config, progress
    from ferreus_rbf import interpolant_config as interpolant

    points = (case.points - case.points.min(axis=0)) / np.ptp(case.points, axis=0).max()
    kind = interpolant.RBFKernelType.ThinPlateSpline
    accuracy = interpolant.FittingAccuracy(1e-6, interpolant.FittingAccuracyType.Relative)
    settings = interpolant.InterpolantSettings(kind, fitting_accuracy=accuracy)
    sums = config.FmmParams(12, config.SizePolicy.Auto, config.FmmCompressionType.ACA, 1e-12, 1024)
    events: list[Any] = []
    started = time.perf_counter()
    model = RBFInterpolator(
        points,
        case.values[:, None],
        settings,
        # The points are distinct. On unit coordinates its own test merges them all into one.
        params=config.Params(kind, fmm_params=sums, test_unique=False),
        progress_callback=progress.Progress(events.append),
    )
    seconds, gigabytes = time.perf_counter() - started, _peak_gigabytes()
    iterations = sum(hasattr(event, "residual") for event in events)
    phi = _plain_kernel({"family": "polyharmonic", "power": 2}, 1.0)
    weights = model.coefficients.point_coefficients.ravel()
    residual = _residual(phi, model.source_points, weights, points, case.values, degree=1)
    return Measurement(len(points), seconds, gigabytes, iterations, residual)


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
    phi: Callable[[np.ndarray], np.ndarray],
    sources: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    degree: int,
    checked: int = CHECKED_POINTS,
) -> float:
    """The relative residual at a sample of the points, with the polynomial by least squares."""

    def rms_detrended(at: np.ndarray, heights: np.ndarray) -> float:
        terms = np.column_stack([np.ones(len(at)), at[:, : degree * at.shape[1]]])
        return float(np.std(heights - terms @ np.linalg.lstsq(terms, heights)[0]))

    rows = np.random.default_rng(1).choice(len(points), checked, replace=False)
    sums = [
        np.sum(phi(cdist(points[[row]], sources)[0]) * weights, dtype=np.longdouble) for row in rows
    ]
    left = (values[rows] - np.array(sums)).astype(float)
    return rms_detrended(points[rows], left) / rms_detrended(points, values)


def _peak_gigabytes() -> float:
    if sys.platform == "linux":  # there, getrusage would count the parent's peak too
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
