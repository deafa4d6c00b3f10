"""The Slurm recipe, with stand-ins for sbatch and scancel that run its real job scripts."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from oracles import scattered
from places import REPOSITORY
from served import eventually

import rbfdask

pytestmark = pytest.mark.slow

RECIPE = REPOSITORY / "cluster" / "slurm.py"
STAND_INS = {
    "sbatch": 'cp "$1" job-$$.sh; setsid bash job-$$.sh >job-$$.log 2>&1 & echo $!',
    "scancel": 'kill -- "-$1"',
}


@pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
def test_the_recipe_fits_on_two_jobs_over_tls(tmp_path):
    for name, script in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    points, values = scattered(8_000)
    np.save(tmp_path / "points.npy", np.column_stack([points, values]))
    line = "--jobs 2 --cores 1 --memory 2GiB --queue work --interface lo --spill-folder spill"
    line += " -- fit points.npy -o m.zarr"
    finished = subprocess.run(
        [sys.executable, RECIPE, *line.split()],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert finished.returncode == 0, finished.stderr
    assert "2 threads in 2 workers" in finished.stderr
    script = next(tmp_path.glob("job-*.sh")).read_text()
    assert all(part in script for part in ("#SBATCH -p work", "--mem=2G", "tls://127.0.0.1"))
    log = next(tmp_path.glob("job-*.log")).read_text()
    assert re.search(r"Local Directory: .*/spill/tmp\.\w+/dask-scratch-space", log)
    eventually(lambda: not os.listdir(tmp_path / "spill"), 30)
    np.testing.assert_allclose(rbfdask.load(tmp_path / "m.zarr")(points), values, atol=1e-5)
