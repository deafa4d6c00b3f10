"""Make a terrain model with contours and an error layer from spot heights of real ground."""

import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data
from pyproj import Transformer
from small_png import shrink

import rbfdask

# The ground is a part of the elevation model that matplotlib ships, whose first row is the north.
with get_sample_data("jacksboro_fault_dem.npz") as dem:
    rows, columns = np.mgrid[170:290, 130:330].reshape(2, -1)
    longitude = dem["xmin"] + (columns + 0.5) * dem["dx"]
    latitude = dem["ymin"] - (rows + 0.5) * dem["dy"]
    height = dem["elevation"][rows, columns]
to_utm = Transformer.from_crs("EPSG:4326", "EPSG:32616", always_xy=True)
x, y = to_utm.transform(longitude, latitude)
ground = pd.DataFrame({"easting": x, "northing": y, "height": height})
ground.attrs["units"] = {"height": "m"}

# A fifth of the heights are the survey, and the others are the truth to check it by.
surveyed = np.random.default_rng(0).random(len(ground)) < 0.2
ground[surveyed].to_parquet("spot_heights.parquet", index=False)

result = rbfdask.make_map(
    "spot_heights.parquet",
    "terrain.tif",
    crs="EPSG:32616",
    bounds=[(741_500, 755_800), (4_042_400, 4_052_800)],
    spacing="50m",
    layers=["std"],
    contours="terrain.gpkg",
    interval=100,
    plot="terrain.png",
    isolines=100,
    colormap="summer",
    dots=False,
    overwrite=True,
)

# The dataset of a GeoTIFF is evaluated each time that it is read, unless it is loaded.
terrain = result.dataset.load()
figure = result.plot(variable="height_std", colormap="magma_r", color_range=(0, 30), isolines=None)
figure.savefig("terrain-std.png", bbox_inches="tight")
shrink("terrain.png", 780)
shrink("terrain-std.png", 640)

check = ground[~surveyed].to_xarray()
mapped = terrain.interp(x=check.easting, y=check.northing).dropna("index")
misses = abs(mapped.height - check.height)
error = float(np.sqrt((misses**2).mean()))
covered = float((misses < 1.96 * mapped.height_std).mean())
print(f"The rms error at {misses.size:,} other heights is {error:.1f} m.")
print(f"The validated error is {result.report.validated_error:.1f} m.")
print(f"{covered:.0%} of the heights are within 1.96 standard errors of the map.")
