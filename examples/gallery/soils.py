"""Map the classes of soil on a farm from the names that were logged at auger holes."""

import numpy as np
import pandas as pd
from small_png import shrink

import rbfdask

NAMES = np.array(["peat", "clay", "loam", "sand", "gravel"])


def true_soil(x, y):
    """Return the name of the soil, which coarsens away from a winding stream."""
    from_stream = np.abs(y - 450 - 170 * np.sin(x / 260)) + 60 * np.sin(x / 170) * np.cos(y / 190)
    return NAMES[np.digitize(from_stream, [50, 160, 310, 470])]


# The holes are about 50 m apart.
planned = np.mgrid[0:1601:50, 0:1001:50].reshape(2, -1)
x, y = planned + np.random.default_rng(0).uniform(-15, 15, planned.shape)
pd.DataFrame({"x (m)": x, "y (m)": y, "soil": true_soil(x, y)}).to_csv("augers.csv", index=False)

result = rbfdask.make_map(
    "augers.csv",
    "soils.tif",
    values="soil",
    categories=True,
    bounds=[(0, 1600), (0, 1000)],
    spacing=2,
    plot="soils.png",
    colormap="Set2",
    overwrite=True,
)
shrink("soils.png")

# The grid holds codes from 1, and its attributes name them.
soil = result.dataset.soil
names = np.array(soil.flag_meanings.split())[soil.values.astype(int) - 1]
right = np.mean(names == true_soil(*np.meshgrid(soil.x, soil.y)))
print(f"{right:.0%} of the map has the right soil.")
