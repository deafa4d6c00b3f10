"""Measure B-splines, error bounds, automatic parameters and the SciPy drop-in at full size.

Usage: python benchmarks/analysis.py [bspline] [million] [fields] [choosing] [neighbors]

Run it with nothing else on the machine. The exit status is 1 if a target is missed.
"""

import time
from collections.abc import Callable
from typing import Any

import cases
import numpy as np
import scipy.interpolate
from targets import Targets, run_sections

import rbfdask
from rbfdask.kernels import Sobolev


def timed(label: str, work: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    result, seconds = work(*args, **options), time.perf_counter() - started
    print(f"{label}: {seconds:.2f} s")
    return result, seconds


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def warm_up() -> None:
    points, values = cases.uniform(6_000)
    rbfdask.fit(points, values, smoothing="auto").std(points)


def bspline() -> Targets:
    warm_up()
    case = cases.hold_out("terrain")
    model, _ = timed("terrain, bspline", rbfdask.fit, case.points, case.values, "bspline")
    print(f"{model}, {model.report.iterations} iterations")
    print(f"held out: {case.held_out_error(model(case.held_out_points)):.5g}")
    yield "terrain, bspline: residual", model.report.residual, 1e-6


def million() -> Targets:
    warm_up()
    case = cases.hold_out("terrain")
    model, _ = timed("terrain, thin plate", rbfdask.fit, case.points, case.values)
    targets = np.random.default_rng(1).uniform(0, 2399, (10**6, 2))
    for name in ("__call__", "gradient", "hessian", "std"):
        timed(f"{name} at a million targets", getattr(model, name), targets)
    timed("native norm", model.native_norm)
    errors = model(case.held_out_points) - case.held_out_values
    covered = np.mean(np.abs(errors) < 1.96 * model.std(case.held_out_points))
    print(f"95% intervals cover {covered:.1%}")
    found, _ = timed("leave-one-out", rbfdask.cross_validate, case.points, case.values)
    print(f"leave-one-out error {found.rmse:.5g}; held out {rms(errors):.5g}")
    yield "leave-one-out error off the held-out one by", abs(found.rmse / rms(errors) - 1), 0.03
    decaying, _ = timed(
        "Sobolev of order 1", rbfdask.fit, case.points, case.values, Sobolev(1.0), -1
    )
    print(f"{decaying}, held out {case.held_out_error(decaying(case.held_out_points)):.5g}")
    timed("transform at 100 frequencies", decaying.fourier, targets[:100] / 1e5)

    x = np.cumsum(np.random.default_rng(0).exponential(size=10**6) + 1e-3)
    values, between = np.random.default_rng(1).standard_normal(10**6), (x[1:] + x[:-1]) / 2
    spline, _ = timed("cubic spline through a million uneven knots", rbfdask.fit, x, values)
    expected = scipy.interpolate.CubicSpline(x, values, bc_type="natural")(between)
    yield "the spline's rms departure from SciPy's", rms(spline(between) - expected), 1e-6


def fields() -> Targets:
    for count, nu, scale, noise in [
        (20_000, 1.5, 0.03, 0.1),
        (100_000, 0.5, 0.05, 0.3),
        (100_000, 2.5, 0.01, 0.03),
        (1_000_000, 1.5, 0.01, 0.1),
    ]:
        case, label = cases.sobolev_field(count, nu, scale, noise), f"{count:,} points, nu {nu}"
        model, _ = timed(label, rbfdask.fit, *case[:2], Sobolev(nu), smoothing="auto")
        true, _ = timed(
            "the true parameters", rbfdask.fit, *case[:2], Sobolev(nu, scale), smoothing=noise**2
        )
        errors = model(case.held_out_points) - case.held_out_values
        covered = np.mean(np.abs(errors) < 1.96 * model.std(case.held_out_points))
        excess = rms(errors) / case.held_out_error(true(case.held_out_points))
        print(f"scale {model.report.scale}, smoothing {model.report.smoothing}")
        print(f"error over the true parameters' {excess:.4f}, intervals cover {covered:.1%}")
        yield f"{label}: error over that of the true parameters", excess, 1.03
        yield f"{label}: coverage off 95% by", abs(covered - 0.95), 0.02


def choosing() -> Targets:
    warm_up()
    lidar = cases.hold_out("lidar-ground")
    exact = lidar.held_out_error(rbfdask.fit(*lidar[:2])(lidar.held_out_points))
    for label, case, kernel in [
        ("LiDAR, thin plate", lidar, None),
        ("LiDAR, Sobolev", lidar, "sobolev"),
        ("20,000 points, Sobolev", cases.sobolev_field(20_000, 1.5, 0.03, 0.1), "sobolev"),
        ("3,000 points, Sobolev", cases.sobolev_field(3_000, 1.5, 0.05, 0.1), "sobolev"),
    ]:
        model, whole = timed(label, rbfdask.fit, *case[:2], kernel, smoothing="auto")
        smoothing = model.report.smoothing
        _, one = timed(
            "with its choice given", rbfdask.fit, *case[:2], model.kernel, smoothing=smoothing
        )
        yield f"{label}: choosing, in fits", whole / one - 1, 3
        if case is lidar:
            error = case.held_out_error(model(case.held_out_points))
            print(f"{model}, smoothing {smoothing}: held out {error:.5g}, exact fit {exact:.5g}")
            yield f"{label}: held-out error over the exact fit's", error / exact, 0.999


def neighbors() -> Targets:
    (points, values), targets = cases.uniform(10**6), np.random.default_rng(1).random((200_000, 2))
    rbfdask.RBFInterpolator(points[:99], values[:99], 50)(targets[:9])

    def run(kind: type) -> np.ndarray:
        return kind(points, values, neighbors=50)(targets)

    theirs, slow = timed("SciPy", run, scipy.interpolate.RBFInterpolator)
    ours, fast = timed("rbfdask", run, rbfdask.RBFInterpolator)
    print(f"rbfdask is {slow / fast:.1f} times as fast")
    yield "neighbors=50: time over SciPy's", fast / slow, 1 / 8
    yield "neighbors=50: departure from SciPy's", float(np.abs(ours - theirs).max()), 1e-7


if __name__ == "__main__":
    run_sections([bspline, million, fields, choosing, neighbors], __doc__)
