"""Run a benchmark as on a processor with AVX2 alone, on one that has AVX-512 too.

python benchmarks/avx2.py run.py uniform space

Numba, OpenBLAS and NumPy are restricted by their own settings. ``ferreus-rbf`` has none, so a
temporary copy of it is made to believe that the system does not save AVX-512's registers.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from llvmlite.binding import get_host_cpu_features
from numpy._core._multiarray_umath import __cpu_dispatch__

# Rust's ``_xgetbv(0)``, which tells which registers are saved; and ``return 7``, for up to AVX's.
_ASKING = bytes.fromhex("31c9 0f01d0 48c1e220 4809d0 c3")
_ANSWERING = bytes.fromhex("b807000000").ljust(len(_ASKING), b"\xc3")


def settings() -> dict[str, str]:
    features = (
        f"{'+' if is_present and not name.startswith(('avx512', 'avx10', 'evex')) else '-'}{name}"
        for name, is_present in sorted(get_host_cpu_features().items())
    )
    wide = (name for name in __cpu_dispatch__ if name.startswith(("AVX512", "X86_V4")))
    return {
        "NUMBA_CPU_NAME": "znver3",
        "NUMBA_CPU_FEATURES": ",".join(features),
        "OPENBLAS_CORETYPE": "Haswell",
        "NPY_DISABLE_CPU_FEATURES": " ".join(wide),
    }


def copy_restricted_peer(folder: Path) -> None:
    peer = find_spec("ferreus_rbf")
    if not peer or not peer.origin:
        sys.exit('ferreus-rbf is not installed. Run: pip install -e ".[benchmarks]"')
    (library,) = shutil.copytree(Path(peer.origin).parent, folder / peer.name).glob("*.so")
    code = library.read_bytes()
    if _ASKING not in code:
        sys.exit("This build of ferreus-rbf cannot be restricted. Install 0.3.0, for x86-64 Linux.")
    library.write_bytes(code.replace(_ASKING, _ANSWERING))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        copy_restricted_peer(Path(folder))
        path = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
        line = [sys.executable, Path(__file__).parent / sys.argv[1], *sys.argv[2:]]
        sys.exit(subprocess.call(line, env=os.environ | settings() | {"PYTHONPATH": path}))
