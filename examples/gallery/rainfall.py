"""Make a rainfall map for each day of a storm, from gauges in a data frame."""

import numpy as np
import pandas as pd
from small_png import shrink

import rbfdask

generator = np.random.default_rng(0)


def true_rain(x, y, day):
    """Return the rain in mm of a front that crosses from the west, with a storm cell on it."""
    east, north = (x - 400_000) / 1000, (y - 5_500_000) / 1000
    behind = east - 22 * day - 10 + 0.4 * (north - 50) + 8 * np.sin(north / 14)
    cell = np.exp(-(behind**2 + (north - 25 - 10 * day) ** 2) / 18**2)
    front, strength = np.exp(-((behind / 28) ** 2)), 16 + 14 * np.sin(day / 1.6)
    return np.maximum(0, strength * (front + cell) - 2)


# There are 150 gauges. Each reads to within about 5%, and misses one day in ten.
x, y = generator.uniform([400_000, 5_500_000], [530_000, 5_600_000], (150, 2)).T
dates = pd.date_range("2024-10-01", periods=6)
gauges = pd.concat(
    pd.DataFrame({"date": date, "x": x, "y": y, "rain": true_rain(x, y, day)})
    for day, date in enumerate(dates)
).sample(frac=0.9, random_state=generator)
gauges["rain"] *= generator.normal(1, 0.05, len(gauges))
gauges.attrs["units"] = {"rain": "mm"}

result = rbfdask.make_map(
    gauges,
    "rainfall.nc",
    by="date",
    crs="EPSG:32632",
    spacing="1km",
    plot="rainfall.png",
    colormap="GnBu",
    color_range=(0, 60),
    overwrite=True,
)
shrink("rainfall.png", 1200)

rain = result.dataset.rain
truth = true_rain(rain.x, rain.y, rain.date.dt.day - 1)
error = float(np.sqrt(((rain - truth) ** 2).mean()))
mapped_total, true_total = float(rain.sum("date").mean()), float(truth.sum("date").mean())
print(f"The rms error of a day's rain is {error:.2f} mm.")
print(f"The storm's mean total is {mapped_total:.1f} mm, and in truth {true_total:.1f} mm.")
