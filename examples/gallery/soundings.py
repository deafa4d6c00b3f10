"""Chart a strait from soundings along ship tracks, in longitude and latitude, without the land."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from contourpy import contour_generator
from matplotlib.cbook import get_sample_data
from scipy.interpolate import RegularGridInterpolator
from shapely.plotting import plot_polygon
from small_png import shrink

import rbfdask

generator = np.random.default_rng(0)

# The sea floor and the coast are those around Vancouver Island, as matplotlib ships them.
with get_sample_data("topobathy.npz") as relief:
    longitude, latitude = relief["longitude"].astype(float) - 360, relief["latitude"].astype(float)
    height = relief["topo"].astype(float)
true_depth = RegularGridInterpolator((longitude, latitude), -height.T)
tracer = contour_generator(longitude, latitude, height, fill_type="ChunkCombinedOffsetOffset")
[vertices], [rings], [polygons] = tracer.filled(0, np.inf)
parts = shapely.from_ragged_array(shapely.GeometryType.POLYGON, vertices, (rings, polygons))
land = shapely.union_all(parts)

# The ship runs lines 4 km apart across the Strait of Georgia, and sounds every 500 m to 2 m.
along, across = np.meshgrid(np.arange(-1.5, 1.5, 0.0045), np.arange(-1.5, 1.5, 0.036))
lon, lat = -124 + 1.5 * (0.6 * along + 0.8 * across), 49.4 + 0.8 * along - 0.6 * across
tracks = np.column_stack([lon.ravel(), lat.ravel()])
strait = shapely.box(-125, 49.05, -123.1, 49.85) - land
tracks = tracks[shapely.contains_xy(strait, tracks)]
soundings = pd.DataFrame(tracks, columns=["longitude", "latitude"])
soundings["depth (m)"] = true_depth(tracks) + generator.normal(0, 2, len(tracks))
soundings.to_csv("soundings.csv", index=False)
Path("land.geojson").write_text(shapely.to_geojson(land))

result = rbfdask.make_map(
    "soundings.csv",
    "soundings.tif",
    spacing="300m",
    exclude_polygon="land.geojson",
    limits=(0, None),
    overwrite=True,
)

figure = result.plot(colormap="Blues", color_range=(0, 450), shade=False)
chart = figure.axes[0]
plot_polygon(land, chart, add_points=False, facecolor="wheat", edgecolor="0.3", linewidth=0.5)
figure.savefig("soundings.png", bbox_inches="tight")
shrink("soundings.png")

nodes = result.dataset["depth (m)"].to_series().dropna().reset_index(name="depth")
error = np.sqrt(np.mean((nodes.depth - true_depth(nodes[["x", "y"]])) ** 2))
on_land = shapely.contains_xy(land, nodes.x, nodes.y).sum()
print(f"The rms error at {len(nodes):,} nodes is {error:.1f} m, and {on_land} of them are on land.")
print(f"The validated error is {result.report.validated_error:.1f} m.")
