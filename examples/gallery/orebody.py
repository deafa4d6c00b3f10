"""Make a block model of copper grades from drill holes, with sections and a shell at a cut-off."""

import numpy as np
import pandas as pd
import trimesh  # This reads the mesh back. Install it with pip.
from small_png import shrink

import rbfdask

generator = np.random.default_rng(0)


def true_grade(x, y, z):
    """Return the copper in % of a lens that dips to the east."""
    across = z - 310 + 0.3 * (x - 250) - 8 * np.sin(x / 60)
    return 0.1 + 2 * np.exp(-((across / 25) ** 2) - ((x - 250) / 130) ** 2 - ((y - 150) / 90) ** 2)


# The holes are 50 m apart on seven fences. Each is assayed every 6 m, to within about 5%.
east, y, down = (a.ravel() for a in np.meshgrid(np.r_[0:551:50], np.r_[0:301:50], np.r_[0:200:6]))
x, z = east - down * np.cos(np.radians(75)), 400 - down * np.sin(np.radians(75))
grade = true_grade(x, y, z) * generator.normal(1, 0.05, len(x))
assays = pd.DataFrame({"x (m)": x, "y (m)": y, "z (m)": z, "copper (%)": grade})
assays.to_csv("assays.csv", index=False)

result = rbfdask.make_map(
    "assays.csv",
    "orebody.nc",
    bounds=[(0, 500), (0, 300), (210, 400)],
    spacing=5,
    transform="none",
    contours="orebody.ply",
    levels=[0.5],
    plot="orebody.png",
    cut="y=100,150,175,225",
    colormap="magma_r",
    color_range=(0, 2.2),
    isolines=0.5,
    overwrite=True,
)
shrink("orebody.png", 1200)

blocks = result.dataset["copper (%)"]
truth = true_grade(blocks.x, blocks.y, blocks.z)
error = float(np.sqrt(((blocks - truth) ** 2).where(truth > 0.5).mean()))
# The triangles face the higher grades, which is inward, so the signed volume is negative.
shell = trimesh.load("orebody.ply")
volume, true_volume = -shell.volume, int((truth > 0.5).sum()) * 5**3
print(f"The rms error of the blocks of ore is {error:.3f}% copper.")
print(f"The shell holds {volume / 1e6:.2f} million m3, and the true ore {true_volume / 1e6:.2f}.")
