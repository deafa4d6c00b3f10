"""Map a survey: noisy soundings along ship tracks, in longitude and latitude."""

import subprocess
import sys

import numpy as np

generator = np.random.default_rng(4)

# Straight tracks across a shelf, a slope and some seamounts.
starts, ends = generator.uniform([-112, 22], [-110, 23.4], (2, 70, 1, 2))
places = (starts + np.linspace(0, 1, 250)[:, None] * (ends - starts)).reshape(-1, 2)
longitude, latitude = places.T
depth = -2000 + 1500 * np.tanh(4 * (longitude + 110.8 + 0.15 * np.sin(7 * latitude)))
for centre in generator.uniform([-111.9, 22.1], [-110.9, 23.3], (14, 2)):
    depth += generator.uniform(500, 1500) * np.exp(-((places - centre) ** 2).sum(axis=1) / 0.005)
depth += generator.normal(0, 15, len(depth))

table = np.column_stack([latitude, longitude, depth])
np.savetxt("soundings.csv", table, "%.5f", ",", header="latitude,longitude,depth_m", comments="")

command = "map soundings.csv -o depth.tif --plot depth.png --overwrite"
subprocess.run([sys.executable, "-m", "rbfdask", *command.split()], check=True)
