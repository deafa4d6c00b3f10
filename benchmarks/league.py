"""``kernel="auto"`` on the league's prediction tasks, against the best peer on each.

python benchmarks/league.py [TASK...]
"""

import sys
import time

import cases
import numpy as np
import pandas as pd

import rbfdask

LEAGUE = cases.DATA / "league"


def coverage_in_outer_fifths(is_covered: np.ndarray, measure: np.ndarray) -> str:
    fifths = np.array_split(is_covered[np.argsort(measure)], 5)
    return f"{fifths[0].mean():.1%} and {fifths[-1].mean():.1%}"


def read_task(name: str) -> tuple[cases.Case, np.ndarray | None, np.ndarray | None]:
    """With any covariate at the points, and at those held out."""
    table = pd.read_csv(LEAGUE / f"{name}.csv.xz")
    parts = table[table.test == 0], table[table.test == 1]
    axes = [axis for axis in "xyz" if axis in table]
    arrays = [part[columns].to_numpy(float) for part in parts for columns in (axes, "value")]
    known, wanted = (part.covariate.to_numpy() if "covariate" in part else None for part in parts)
    return cases.Case(*arrays), known, wanted


def run_task(name: str, best_peer: float) -> float:
    case, known, wanted = read_task(name)
    started = time.perf_counter()
    model = rbfdask.fit(case.points, case.values, "auto", covariates=known)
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


def main() -> None:
    peers = pd.read_csv(LEAGUE / "peers.csv", index_col="task").min(axis=1)
    rbfdask.fit(*cases.uniform(6_000), "auto")  # loads the compiled loops
    ratios = [run_task(name, peers[name]) for name in sys.argv[1:] or peers.index]
    print(f"Geometric mean {np.exp(np.log(ratios).mean()):.3f}; worst {max(ratios):.3f}")


if __name__ == "__main__":
    main()
