"""The inner loops are vector code, and the cache of compiled code is never stale."""

import os
import platform
import re
import subprocess
import sys

import numba
import pytest
from oracles import scattered

import rbfdask
from rbfdask._solvers import basis, local
from rbfdask._summation import near, series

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
    rbfdask.fit(*scattered(6_000), solver="cg")


@pytest.mark.skipif(platform.machine() not in INSTRUCTIONS, reason="unknown instruction set")
@pytest.mark.usefixtures("_loops_used")
@pytest.mark.parametrize(
    "loop",
    [near._add_blocks, series._add_moments, series._add_series, basis._apply],
    ids=lambda loop: loop.__name__,
)
def test_inner_loops_are_vectorised(loop):
    code = assembly(loop)
    packed, scalar = (len(re.findall(each, code)) for each in INSTRUCTIONS[platform.machine()])
    assert packed > scalar
    assert not re.search(r"\b(log|exp|pow)\b", code), "a call to libm stops vectorisation"


@pytest.mark.skipif(platform.machine() not in INSTRUCTIONS, reason="unknown instruction set")
def test_the_local_factorisation_is_vectorised():
    fresh = numba.jit(**local.factorise.targetoptions)(local.factorise.py_func)
    fresh.compile("(float64[:, ::1], int64, float64[::1])")
    code = fresh.inspect_asm(fresh.signatures[0])
    packed, scalar = (len(re.findall(each, code)) for each in INSTRUCTIONS[platform.machine()])
    assert packed > scalar


def test_an_edit_to_a_helper_in_another_file_is_noticed(tmp_path):
    header = "from rbfdask._base.compiler import compiled\n"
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
