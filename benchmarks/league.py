"""``kernel="auto"`` on the league's prediction tasks, against the best peer on each.

python benchmarks/league.py [TASK...]
python benchmarks/league.py others | skewed
python benchmarks/league.py fifths | blunders | speed | gpboost

The targets, which this script prints figures for but does not check:

- The error over the best peer's is at most 1.05 on each task, and 0.99 in the geometric mean.
- On the other tasks those are 1.07 and 0.96.
- On skewed concentrations, a transform lowers the interval score by a fifth.
- 95% intervals cover 92 to 98% of a task's rows, and 88 to 99.5% in each outer fifth.
- ``robust`` finds 95% of the blunders. Its error is at most 1.05 times the clean fit's with them,
  and 1.01 times without.
- Choosing and fitting a million points takes at most 3 times as long as a plain fit.
- On ``canopy`` it takes at most 0.2 of GPBoost's time.
"""

import sys
import time

import cases
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import rbfdask

LEAGUE, OTHERS = cases.DATA / "league", cases.DATA / "tasks"


def coverage_in_outer_fifths(is_covered: np.ndarray, measure: np.ndarray) -> str:
    fifths = np.array_split(is_covered[np.argsort(measure)], 5)
    return f"{fifths[0].mean():.1%} and {fifths[-1].mean():.1%}"


def read_task(name: str) -> tuple[cases.Case, np.ndarray | None, np.ndarray | None]:
    """With any covariate at the points, and at those held out."""
    [table] = map(pd.read_csv, [*LEAGUE.glob(f"{name}.csv.xz"), *OTHERS.glob(f"{name}.csv.xz")])
    parts = table[table.test == 0], table[table.test == 1]
    axes = ["lon", "lat"] if "lon" in table else list(table.filter(regex=r"^[xyz]\d?$"))
    arrays = [part[columns].to_numpy(float) for part in parts for columns in (axes, "value")]
    known, wanted = (part.covariate.to_numpy() if "covariate" in part else None for part in parts)
    return cases.Case(*arrays), known, wanted


def run_task(name: str, best_peer: float) -> float:
    case, known, wanted = read_task(name)
    started, on_sphere = time.perf_counter(), name == "ocean-wind"
    model = rbfdask.fit(case.points, case.values, "auto", covariates=known, geographic=on_sphere)
    seconds = time.perf_counter() - started
    ratio = case.held_out_error(model(case.held_out_points, covariates=wanted)) / best_peer
    low, high = model.interval(case.held_out_points, covariates=wanted)
    is_covered = (low <= case.held_out_values) & (case.held_out_values <= high)
    report = model.report
    print(
        f"{name}: {ratio:.3f} of the best peer's error, in {seconds:.1f} s; of {len(low):,} rows "
        f"{is_covered.mean():.1%} covered, {coverage_in_outer_fifths(is_covered, high - low)} in "
        f"the narrowest and widest fifths\n    {report.kernel}; smoothing {report.smoothing:g}; "
        f"anisotropy {report.anisotropy}; {report.iterations} iterations",
        flush=True,
    )
    return ratio


def others() -> None:
    peers = pd.read_csv(OTHERS / "peers.csv", index_col="task").peer_rmse
    summarise([run_task(name, best) for name, best in peers.items()])


def summarise(ratios: list[float]) -> None:
    print(f"Geometric mean {np.exp(np.log(ratios).mean()):.3f}; worst {max(ratios):.3f}")


def skewed() -> None:
    """The interval score at 95%, over that of a fit with no transform and no limits."""
    tasks = {name: read_task(name) for name in ("meuse-zinc", "cod-trawl", "drill-holes")}
    for metal in ("Cd", "Cu", "Pb", "Zn"):
        files = (cases.DATA / f"formats/geoeas-jura-{n}.dat" for n in ("prediction", "validation"))
        fitted, held = (rbfdask.read_points(file, "Xloc,Yloc", metal) for file in files)
        case = cases.Case(fitted.points, fitted.values, held.points, held.values)
        tasks[f"Jura {metal}"] = case, None, None
    ratios = []
    for name, (case, known, wanted) in tasks.items():
        scores, truth = [], case.held_out_values
        for options in ({}, {"transform": "none", "limits": (None, None)}):
            model = rbfdask.fit(case.points, case.values, "auto", covariates=known, **options)
            low, high = model.interval(case.held_out_points, covariates=wanted)
            scores.append(np.mean(high - low + 40 * np.abs(truth - np.clip(truth, low, high))))
        ratios.append(scores[0] / scores[1])
        print(f"{name}: {scores[0]:.4g}, or {ratios[-1]:.2f} of the plain score", flush=True)
    summarise(ratios)


def terrain_lines() -> cases.Case:
    """Every eighth row of a part of the terrain, with the cells between held out."""
    heights = cases.terrain_heights()[1200:1700, 300:800].astype(float)
    rows, columns = np.indices(heights.shape).reshape(2, -1)
    points, is_kept = np.column_stack([columns, rows]).astype(float), rows % 8 == 0
    parts = [
        (points[part], heights.ravel()[part]) for part in (is_kept, ~is_kept & (columns % 5 == 0))
    ]
    return cases.Case(*parts[0], *parts[1])


def fifths() -> None:
    """Roughness is the mean square of the held-out errors around a row, its own left out."""
    tasks = {
        "varying-roughness": read_task("varying-roughness")[0],
        "terrain lines": terrain_lines(),
    }
    for name, case in tasks.items():
        model, targets = rbfdask.fit(case.points, case.values, "auto"), case.held_out_points
        low, high = model.interval(targets)
        is_covered = (low <= case.held_out_values) & (case.held_out_values <= high)
        around = KDTree(targets).query(targets, 101)[1][:, 1:]
        roughness = ((model(targets) - case.held_out_values)[around] ** 2).mean(axis=1)
        print(
            f"{name}: {is_covered.mean():.1%} covered; smoothest and roughest fifths "
            f"{coverage_in_outer_fifths(is_covered, roughness)}; narrowest and widest "
            f"{coverage_in_outer_fifths(is_covered, high - low)}"
        )


def blunders() -> None:
    from matplotlib import cbook

    terrains = {
        "Jacksboro, 90 m cells": cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"],
        "High Asia, 1 km cells": cases.terrain_heights()[600:950, 900:1300],
    }
    for name, heights in terrains.items():
        generator, points = np.random.default_rng(0), np.indices(heights.shape).reshape(2, -1).T
        held, kept = np.split(generator.permutation(heights.size)[:65_000], [5_000])
        values = heights.ravel().astype(float)
        case = cases.Case(points[kept], values[kept], points[held], values[held])
        rows, spoiled = generator.choice(len(kept), len(kept) // 100, replace=False), values[kept]
        spoiled[rows] += generator.uniform(100, 1000, len(rows)) * generator.choice(
            [-1, 1], len(rows)
        )
        trials = (case.values, False), (case.values, True), (spoiled, True)
        models = [rbfdask.fit(case.points, v, "auto", robust=robust) for v, robust in trials]
        clean, careful, mended = (case.held_out_error(m(case.held_out_points)) for m in models)
        print(
            f"{name}: the clean fit errs by {clean:.1f} m, and robust by {careful / clean:.3f} of "
            f"that. Of the blunders it finds {np.isin(rows, models[2].outliers).mean():.1%}, and "
            f"errs by {mended / clean:.3f}."
        )


def speed() -> None:
    points, values = cases.terrain()
    plain, chosen = (rbfdask.fit(points, values, kernel).report for kernel in (None, "auto"))
    print(
        f"A million points: plain {plain.seconds:.1f} s, auto {chosen.seconds:.1f} s, "
        f"{chosen.seconds / plain.seconds:.2f} times as long; {chosen.kernel}, "
        f"{chosen.iterations} iterations"
    )


def gpboost() -> None:
    """Its fit alone, by Vecchia's approximation with 20 neighbours, beside ours on ``canopy``."""
    from gpboost import GPModel

    case, known, _ = read_task("canopy")
    ours = rbfdask.fit(case.points, case.values, "auto", covariates=known).report.seconds
    started = time.perf_counter()
    GPModel(
        gp_coords=case.points, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    ).fit(y=case.values, X=np.column_stack([np.ones(len(case.values)), known]))
    theirs = time.perf_counter() - started
    print(f"canopy: ours {ours:.1f} s, GPBoost {theirs:.1f} s; {ours / theirs:.2f} of its time")


def main() -> None:
    peers = pd.read_csv(LEAGUE / "peers.csv", index_col="task").min(axis=1)
    sections = {each.__name__: each for each in (others, skewed, fifths, blunders, speed, gpboost)}
    names, ratios = sys.argv[1:] or [*peers.index, *sections], []
    for kernel in (None, "auto"):  # loads the compiled loops
        rbfdask.fit(*cases.uniform(6_000), kernel)
    for name in names:
        if name in sections:
            sections[name]()
        else:
            ratios.append(run_task(name, peers[name]))
    if ratios:
        summarise(ratios)


if __name__ == "__main__":
    main()
