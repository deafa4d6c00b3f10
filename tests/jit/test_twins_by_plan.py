"""A job's plan chooses the twins, for that job's threads alone."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from rbfdask._jit import twins
from rbfdask._runtime.planning import make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import thread_pool

RESOURCES = Resources(workers=1, threads=4, memory=1e10, can_spill=False)
SMALL = make_plan(RESOURCES, 200, solver="cholesky", targets=10_000)
LARGE = make_plan(RESOURCES, 200, solver="cholesky", targets=10_000_000)


@pytest.fixture(autouse=True)
def _fresh_process(monkeypatch):
    monkeypatch.setattr(twins, "_first_job", threading.Lock())
    monkeypatch.setattr(twins, "loops_are_loaded", threading.Event())


def states_after(*plans):
    with twins.twins_allowed():
        return [plan.announce() or twins.is_on() for plan in plans]


def test_a_plan_by_cg_compiles_in_parallel_and_has_no_twins():
    by_cg = make_plan(RESOURCES, 200, solver="cg")
    on_workers = make_plan(RESOURCES._replace(workers=2), 200, solver="cg")
    plans = SMALL, LARGE, by_cg, on_workers
    assert [plan.uses_twins for plan in plans] == [True, False, False, False]
    assert [plan.compiles_in_parallel for plan in plans] == [False, False, True, False]


def test_one_large_plan_ends_the_twins_for_the_job():
    assert states_after(SMALL, SMALL, LARGE, SMALL) == [True, True, False, False]


def test_only_the_first_job_gets_the_twins_and_only_while_it_runs():
    SMALL.announce()
    assert not twins.is_on()
    assert states_after(SMALL) == [True]
    assert not twins.is_on()
    assert states_after(SMALL) == [False]


def test_a_job_within_a_job_is_part_of_it():
    with twins.twins_allowed():
        assert states_after(SMALL) == [True]
        assert twins.is_on()


def test_loaded_loops_are_kept():
    twins.loops_are_loaded.set()
    assert states_after(SMALL) == [False]


def test_other_threads_neither_get_the_twins_nor_end_them():
    with twins.twins_allowed(), thread_pool(1) as own, ThreadPoolExecutor(1) as other:
        SMALL.announce()
        assert not other.submit(twins.is_on).result()
        assert other.submit(states_after, SMALL, LARGE).result() == [False, False]
        assert own.submit(twins.is_on).result()
