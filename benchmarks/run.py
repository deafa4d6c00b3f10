"""Run rbfdask and its peers in turn, on the same data and cores, with nothing else on the machine.

python benchmarks/run.py [uniform terrain surveys space sphere scipy columns kernels growth]

Without arguments it runs them all. The exit status is 1 if a target is missed.
"""

import sys
from functools import partial
from typing import Any

import cases
import numpy as np
from measure import Measurement, in_own_process, measured, timed
from scipy.interpolate import RBFInterpolator
from solvers import Ferreus, Ours
from targets import Targets, run_sections

import rbfdask
from rbfdask.kernels import Sobolev, Wendland


def against_ferreus(name: str, case: cases.Case, **options: object) -> list[Measurement]:
    return [measured(name, solver, case, **options) for solver in (Ours, Ferreus)]


def faster(name: str, times: float, ours: float, theirs: float) -> Targets:
    yield (
        f"{name}: {theirs / ours:.1f} times as fast; time over the peer's",
        ours / theirs,
        1 / times,
    )


def fit_targets(name: str, times: float, ours: Measurement, theirs: Measurement) -> Targets:
    yield from faster(f"{name}, fit", times, ours.seconds, theirs.seconds)
    yield from exactness(name, ours)


def exactness(name: str, fitted: Measurement) -> Targets:
    yield f"{name}: residual", fitted.residual, 1e-4 if name == "flight-lines" else 1e-6
    if name in cases.EXACT_HELD_OUT_ERRORS:
        departure = abs(fitted.held_out_error / cases.EXACT_HELD_OUT_ERRORS[name] - 1)
        yield f"{name}: held-out error off the exact one by", departure, 0.01


def uniform() -> Targets:
    ours, theirs = against_ferreus("uniform", cases.whole(*cases.uniform(10**6)), scatters=True)
    yield from fit_targets("uniform", 14, ours, theirs)
    yield "uniform: memory over the peer's", ours.gigabytes / theirs.gigabytes, 1 / 3
    yield from faster("uniform, targets", 14, ours.scattered_seconds, theirs.scattered_seconds)


def terrain() -> Targets:
    ours, theirs = against_ferreus("terrain", cases.hold_out("terrain"), side=4001)
    yield from fit_targets("terrain", 8, ours, theirs)
    yield "terrain: iterations", ours.iterations, 25
    yield from faster("terrain, grid", 30, ours.grid_seconds, theirs.grid_seconds)


def surveys() -> Targets:
    for name, times in {"lidar-ground": 5, "ship-tracks": 8, "drill-holes": 2}.items():
        yield from fit_targets(name, times, *against_ferreus(name, cases.hold_out(name)))
    # The peer does not fit these.
    yield from exactness(
        "flight-lines", measured("flight-lines", Ours, cases.hold_out("flight-lines"))
    )


def space() -> Targets:
    ours, theirs = against_ferreus("3-D", cases.whole(*cases.uniform(10**6, 3)), scatters=True)
    yield from fit_targets("3-D", 6, ours, theirs)
    yield from faster("3-D, targets", 5, ours.scattered_seconds, theirs.scattered_seconds)


def sphere() -> Targets:
    curved, flat = (in_own_process(fit_degrees_twice, geographic) for geographic in (True, False))
    for name, (first, second) in {"on the sphere": curved, "in the plane": flat}.items():
        print(f"{name} {first:.1f} s, and {second:.1f} s with the M2L operators at hand")
    yield "the sphere's time over the plane's", curved[0] / flat[0], 2


def fit_degrees_twice(geographic: bool) -> list[float]:
    """The same longitudes and latitudes, taken as on the sphere or as in the plane."""
    shares, values = cases.uniform(300_000)
    points = np.column_stack(
        [360 * shares[:, 0] - 180, np.degrees(np.arcsin(2 * shares[:, 1] - 1))]
    )
    fit = partial(rbfdask.fit, geographic=geographic)
    fit(points[:10_000], values[:10_000])  # loads the compiled loops
    return [timed(fit, points, values)[0] for _ in range(2)]


def fit_and_evaluate(fit: Any, points: np.ndarray, values: np.ndarray, targets: np.ndarray) -> Any:
    return fit(points, values)(targets)


def scipy() -> Targets:
    """Fit, and evaluate at as many targets. Each round has new points; the median counts."""
    for count, rounds, times in ((5_000, 5, 5), (500, 101, 1 / 2)):
        seconds = []
        for number in range(rounds):
            points, values = cases.uniform(count + number % 5)
            targets, points = (
                np.random.default_rng(number).random((count, 2)),
                points * (1 + number / rounds),
            )
            runs = [
                timed(fit_and_evaluate, solver, points, values, targets)
                for solver in (rbfdask.fit, RBFInterpolator)
            ]
            np.testing.assert_allclose(runs[0][1], runs[1][1], atol=1e-4)
            seconds.append([time for time, _ in runs])
        ours, theirs = np.median(seconds, axis=0)
        print(f"{count} points: {ours:.4f} s, SciPy {theirs:.4f} s")
        yield from faster(f"{count} points", times, ours, theirs)


def columns() -> Targets:
    points, heights = cases.terrain()
    eight = np.column_stack([heights * np.cos(k * points[:, k % 2] / 700) for k in range(8)])
    one, many = (measured("columns", Ours, cases.whole(points, v)) for v in (heights, eight))
    yield "eight columns' time over one's", many.seconds / one.seconds, 3


def kernels() -> Targets:
    """The terrain's points are 2.4 cells apart."""
    case, fits = cases.whole(*cases.terrain()), []
    for kernel in (None, Sobolev(1.5, 120), Sobolev(1.5, 2), Wendland(2, 40)):
        fits.append(measured(str(kernel), Ours, case, kernel=kernel))
        yield from exactness(str(kernel), fits[-1])
    yield "Sobolev at 50 spacings over the thin plate", fits[1].seconds / fits[0].seconds, 1.5


def growth() -> Targets:
    for load in (cases.terrain, cases.uniform):
        small, large = (
            measured(load.__name__, Ours, cases.whole(*load(n))) for n in (10**5, 10**6)
        )
        yield f"{load.__name__}: time for ten times the points", large.seconds / small.seconds, 13


if __name__ == "__main__":
    if not (cases.DATA / "surveys").is_dir():
        sys.exit(f"No surveys in {cases.DATA}. Set RBFDASK_DATA; docs/performance.md lists them.")
    sections = uniform, terrain, surveys, space, sphere, scipy, columns, kernels, growth
    run_sections(sections, __doc__)
