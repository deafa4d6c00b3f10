"""Draw a shaded map with contours, and two vertical sections, from data that are made here.

python examples/pictures.py [FOLDER]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import rbfdask

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
generator = np.random.default_rng(0)


def plot(points: np.ndarray, values: pd.DataFrame, name: str, flags: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        model = f"{scratch}/model.zarr"
        rbfdask.fit(points, values, "cubic", anisotropy=[1, 1, 0.25][: points.shape[1]]).save(model)
        command = [sys.executable, "-m", "rbfdask", "plot", model, "-o", folder / name]
        subprocess.run([*command, "--overwrite", *flags.split()], check=True)


x, y = (generator.random((600, 2)) * [2000, 900]).T
hills = 60 * np.sin(x / 260) * np.cos(y / 210) + 12 * np.sin((x + 2 * y) / 110)
heights = pd.DataFrame({"height (m)": 200 + x / 25 + hills})
plot(np.column_stack([x, y]), heights, "picture-relief.jpg", "--isolines 20 --no-dots")

# Three fences of holes, through a lens of ore that dips to the east.
x, y, z = (a.ravel() for a in np.meshgrid(np.r_[0:601:50], [0, 100, 200], np.r_[-150:1:6]))
lens = np.exp(-(((z + 25 + x / 6) / 25) ** 2) - ((x - 220 - y / 2) / 170) ** 2)
grades = pd.DataFrame({"copper (%)": 0.1 + 2 * lens})
flags = "--cut y=0,200 --colormap magma_r --color-range 0,2"
plot(np.column_stack([x, y, z]), grades, "picture-sections.jpg", flags)
