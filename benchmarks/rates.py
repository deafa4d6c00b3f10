"""Where a fit's time goes, how near its main loops come to the peak, and one product's rate.

python benchmarks/rates.py
"""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import cases
import numpy as np
from measure import timed
from threadpoolctl import threadpool_limits

import rbfdask
from rbfdask._fmm import m2l, m2l_basis, m2m_l2l, p2m_l2p, p2p, p2p_single
from rbfdask._fmm.plan import SumPlan
from rbfdask._fmm.tiled import product
from rbfdask._precond import factor, stencils

NEAR, FAR = "P2P and the check", "M2L"
LOOPS = {
    "stencils": [(stencils, "_unite_neighbours")],
    "local solves": [(factor, "_solve_groups")],
    "applying the preconditioner": [(factor, "_apply")],
    NEAR: [(p2p, "_p2p"), (p2p_single, "_p2p_single")],
    FAR: [(m2l, "_m2l")],
    "P2M, M2M, L2L and L2P": [
        (p2m_l2p, "_p2m"),
        (p2m_l2p, "_l2p"),
        (m2m_l2l, "_m2m_l2l"),
        (m2l_basis, "_add_product"),
    ],
}


def pairs_in(_: Any, targets: np.ndarray, edges: np.ndarray, sources: np.ndarray, *__: Any) -> int:
    before = np.append(0, np.cumsum(np.diff(sources)))
    return int(np.diff(targets).ravel() @ np.diff(before[edges])) if len(targets) else 0


def operations_in(
    doubles: Any, _: Any, scales: np.ndarray, first_row: int, *others: np.ndarray
) -> int:
    """In either precision. The leading corners count once."""
    (_, rows, _), first, _, rest_of_first, _ = others
    pairs = np.diff(
        rows.searchsorted(np.array([first_row, first_row + len(doubles[1])], rows.dtype))
    )
    return 4 * int(pairs[0]) * len(scales) * max(first.size, rest_of_first.size)


def peak_gigaflops(dtype: type) -> float:
    """Of one core, as a large matrix product reaches it."""
    matrix, times = np.random.default_rng(0).random((2000, 2000), dtype), []
    with threadpool_limits(1):
        for _ in range(5):
            started = time.thread_time()
            matrix @ matrix
            times.append(time.thread_time() - started)
    return 2 * 2000**3 / min(times) / 1e9


def report(dimension: int) -> None:
    calls: list[tuple[str, float, int]] = []

    def counted(stage: str, loop: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any) -> Any:
            started, result = time.thread_time(), loop(*args)
            work = {NEAR: pairs_in, FAR: operations_in}.get(stage, lambda *_: 0)
            calls.append((stage, time.thread_time() - started, work(*args)))
            return result

        return run

    rbfdask.fit(*cases.uniform(20_000, dimension))
    points, values = cases.uniform(10**6, dimension)
    with ExitStack() as stack:
        for stage, loops in LOOPS.items():
            for module, name in loops:
                stack.enter_context(
                    patch.object(module, name, counted(stage, getattr(module, name)))
                )
        started = time.process_time()
        rbfdask.fit(points, values)
        total = time.process_time() - started
    seconds, work = Counter(), Counter()
    for stage, taken, done in calls:
        seconds[stage] += taken
        work[stage] += done
    seconds["all else"] = total - seconds.total()
    print(f"{dimension}-D, {total:.1f} s of processor time:")
    for stage, taken in seconds.items():
        rate = f", {work[stage] / taken / 1e9:.3g}e9 a second" if work[stage] else ""
        print(f"  {stage}: {taken / total:.0%}{rate}")


def report_products(dimension: int) -> None:
    """Take each product of a fit again, on one thread and with its operators at hand."""
    points, values = cases.uniform(10**6, dimension)
    with (
        patch.object(product, "run_multipoles", wraps=product.run_multipoles) as upward,
        patch.object(SumPlan, "apply", autospec=True, side_effect=SumPlan.apply) as rest,
    ):
        rbfdask.fit(points, values)
    seconds, served = Counter(), Counter()
    with threadpool_limits(1):
        for call in upward.call_args_list:
            seconds[call.args[0].slack] += timed(product.run_multipoles, *call.args)[0]
        for call in rest.call_args_list:
            plan = call.args[0]
            seconds[plan.expansion.slack] += timed(SumPlan.apply, *call.args)[0]
            served[plan.expansion.slack] += len(plan.targets)
    print(f"  a strict product: {served[1] / seconds[1]:,.0f} points a second a core")
    print(f"  the fit's mean product: {served.total() / seconds.total():,.0f}")


if __name__ == "__main__":
    for dtype in (np.float64, np.float32):
        print(f"A core's peak in {dtype.__name__}: {peak_gigaflops(dtype):.0f} GFLOP/s")
    for dimension in (2, 3):
        report(dimension)
        report_products(dimension)
