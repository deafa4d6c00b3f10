"""The inner loops are vector code, and the cache of compiled code is never stale."""

import os
import platform
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.core.caching import NullCache
from oracles import scattered
from threadpoolctl import threadpool_info, threadpool_limits

import rbfdask
from rbfdask._fmm import m2m_l2l, p2m_l2p, p2p
from rbfdask._jit import dispatchers
from rbfdask._jit.compiler import compiled
from rbfdask._local import factorisation
from rbfdask._model.surface import Surface
from rbfdask._precond import factor
from rbfdask._runtime.runtime import single_threaded_blas

# For each architecture: arithmetic on several doubles at once, and on one.
INSTRUCTIONS = {
    "x86_64": (r"\bv?(?:mul|fn?m(?:add|sub)\d+)pd\b", r"\bv?(?:mul|fn?m(?:add|sub)\d+)sd\b"),
    "aarch64": (r"\bf(?:mul|mla|mls)(?:\.2d|\s+v\d+\.2d)", r"\bf(?:mul|madd|msub)\s+d\d+"),
}
INSTRUCTIONS |= {"AMD64": INSTRUCTIONS["x86_64"], "arm64": INSTRUCTIONS["aarch64"]}


def assembly(loop):
    """Cached code cannot be inspected, so the loop is compiled afresh."""
    if not loop.signatures:
        pytest.fail(f"{loop.__name__} was not used")
    fresh = numba.jit(**loop.targetoptions)(loop.py_func)
    fresh.compile(loop.signatures[0])
    return fresh.inspect_asm(loop.signatures[0])


@pytest.fixture(scope="module")
def _loops_used():
    points, values = scattered(6_000)
    for columns in (1, 3):
        rbfdask.fit(points, np.tile(values, (columns, 1)).T, solver="cg")


@pytest.mark.skipif(platform.machine() not in INSTRUCTIONS, reason="unknown instruction set")
@pytest.mark.usefixtures("_loops_used")
@pytest.mark.parametrize(
    "loop",
    [
        p2p._p2p,
        p2m_l2p._p2m,
        p2m_l2p._l2p,
        m2m_l2l._m2m_l2l,
        factor._apply,
        factor._apply_in_lanes,
    ],
    ids=lambda loop: loop.__name__,
)
@pytest.mark.slow
def test_inner_loops_are_vectorised(loop):
    code = assembly(loop)
    packed, scalar = (len(re.findall(each, code)) for each in INSTRUCTIONS[platform.machine()])
    assert packed > scalar
    assert not re.search(r"\b(log|exp|pow)\b", code), "a call to libm stops vectorisation"


@pytest.mark.skipif(platform.machine() not in INSTRUCTIONS, reason="unknown instruction set")
def test_the_local_factorisation_is_vectorised():
    fresh = numba.jit(**factorisation.factorise.targetoptions)(factorisation.factorise.py_func)
    fresh.compile("(float64[:, ::1], int64, float64[::1])")
    code = fresh.inspect_asm(fresh.signatures[0])
    packed, scalar = (len(re.findall(each, code)) for each in INSTRUCTIONS[platform.machine()])
    assert packed > scalar


@compiled
def halved(x):
    return x / 2


@compiled
def quartered(x):
    return halved(halved(x))


@pytest.fixture
def _compiled_afresh(monkeypatch):
    monkeypatch.setattr(dispatchers, "cache_for", lambda _: NullCache())
    assert quartered(3.0) == 0.75


@pytest.mark.usefixtures("_compiled_afresh")
def test_a_loop_aligns_its_stack():
    assert "alignstack=64" in quartered.inspect_llvm(quartered.signatures[0])


@pytest.mark.usefixtures("_compiled_afresh")
def test_a_callee_has_no_machine_code_of_its_own():
    [callee] = halved._numba_type_.dispatcher.overloads.values()
    assert not list(callee.library.get_defined_functions())
    assert halved(3.0) == 1.5


@pytest.mark.slow
def test_an_edit_to_a_helper_in_another_file_is_noticed(tmp_path):
    header = "from rbfdask._jit.compiler import compiled\n"
    (tmp_path / "outer.py").write_text(
        header + "from inner import helper\n@compiled\ndef run():\n    return helper()\n"
    )
    for answer in ("1", "22"):
        (tmp_path / "inner.py").write_text(
            header + f"@compiled\ndef helper():\n    return {answer}\n"
        )
        command = [sys.executable, "-c", "import outer; print(outer.run())"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        assert (
            subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
            == answer + "\n"
        )
    assert list((tmp_path / "cache").rglob("outer*.nbi"))


def test_blas_is_held_to_one_thread_whichever_thread_asks():
    def threads():
        with single_threaded_blas():
            return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        assert [threads(), pool.submit(threads).result(), threads()] == [{1}] * 3


def test_two_threads_evaluate_at_once(monkeypatch):
    model, meeting = rbfdask.fit(*scattered(20)), threading.Barrier(2, timeout=30)
    monkeypatch.setattr(Surface, "evaluate", lambda *_: np.full((1, 1), meeting.wait()))
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(model, [[0, 0], [1, 1]])) == [0, 1]
