"""When Numba's private parts are not as we know them, plain njit compiles the loops."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core import caching, codegen

from rbfdask._jit import cache, compiler, pipelines
from rbfdask._jit.compiler import compiled, inlined

FIT_WITHOUT_OUR_PIPELINE = """
import sys

import numpy as np
from scipy.interpolate import RBFInterpolator

sys.modules["rbfdask._jit.pipelines"] = None
import rbfdask

points, targets = np.split(np.random.default_rng(0).random((400, 2)), [300])
values = np.sin(9 * points).sum(axis=1)
print(abs(rbfdask.fit(points, values)(targets) - RBFInterpolator(points, values)(targets)).max())
"""


@inlined
def successor(x):
    return x + 1


def count_up(counts):
    counts[0] = successor(counts[0])
    if counts[0] > 1:
        raise ValueError("counted twice")


@pytest.fixture
def loop(monkeypatch, tmp_path):
    """A loop that is not yet compiled, in a process whose tuning is restored afterwards."""
    monkeypatch.setattr(compiler._Tuning, "is_on", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(successor, "_dispatchers", {})
    return compiled(count_up)


def without_class(module, name, user):
    def change(monkeypatch):
        monkeypatch.delattr(module, name)
        monkeypatch.delitem(sys.modules, user.__name__)

    return change


def without_method(owner, name):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, None)


CHANGES = {
    "importing the pipeline": without_class(codegen, "JITCodeLibrary", pipelines),
    "importing the cache": without_class(caching, "IndexDataCacheFile", cache),
    "compiling a loop": without_method(pipelines._LoopLibrary, "add_ir_module"),
    "compiling a callee": without_method(pipelines._CalleeLibrary, "_optimize_final_module"),
    "saving to the cache": without_method(caching.IndexDataCacheFile, "_data_name"),
}


@pytest.mark.parametrize("failing", CHANGES)
def test_a_loop_runs_once_whichever_step_fails(loop, monkeypatch, caplog, failing):
    CHANGES[failing](monkeypatch)
    loop(counts := np.zeros(1))
    assert counts[0] == 1
    assert "no_cfunc_wrapper" not in loop.targetoptions
    assert caplog.text.count("does not work with rbfdask's compiler") == 1


def test_a_loops_own_error_is_no_reason_to_fall_back(loop):
    with pytest.raises(ValueError, match="counted twice"):
        loop(counts := np.ones(1))
    assert counts[0] == 2
    assert compiler._Tuning.is_on


@pytest.mark.slow
def test_a_fit_is_then_still_right(tmp_path):
    finished = subprocess.run(
        [sys.executable, "-c", FIT_WITHOUT_OUR_PIPELINE],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert "does not work with rbfdask's compiler" in finished.stderr
    assert float(finished.stdout) < 1e-8
    assert not list(tmp_path.rglob("*.nb?"))
