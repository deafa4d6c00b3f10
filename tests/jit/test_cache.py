"""The cache of compiled loops, when it is damaged or shared."""

import importlib.util
import os
import sys

import numba
import pytest

SOURCE = """
from rbfdask._jit.compiler import compiled

@compiled
def twice(x):
    return 2 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives the loop as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "loop.py").write_text(SOURCE)

    def fresh():
        spec = importlib.util.spec_from_file_location("loop", tmp_path / "loop.py")
        monkeypatch.setitem(sys.modules, "loop", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.twice

    return fresh


def is_cached(loop, argument):
    assert loop(argument) == 2 * argument
    return bool(loop.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_cache_is_mended(load, tmp_path, suffix, kept):
    assert not is_cached(load(), 3)
    [file] = tmp_path.rglob(f"*.{suffix}")
    size = file.stat().st_size
    os.truncate(file, int(kept * size))
    if kept:  # with zeros in its middle
        file.write_bytes(file.read_bytes()[:-40].ljust(size, b"\0"))
    assert not is_cached(load(), 3)
    assert is_cached(load(), 3)


def test_rivals_that_compile_at_once_never_get_each_others_code(load, tmp_path):
    """Another processor makes another key, just as other arguments do."""
    assert not is_cached(load(), 3)
    [index] = tmp_path.rglob("*.nbi")
    first = index.read_bytes()
    index.unlink()  # the rival looked before the first had written
    assert not is_cached(load(), 0.25)
    index.write_bytes(first)
    assert is_cached(load(), 3)
