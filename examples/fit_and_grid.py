"""Fit noisy heights in Python, ask for values and slopes, and write hills.zarr."""

import numpy as np

import rbfdask

generator = np.random.default_rng(0)
points = generator.uniform(0, 1000, (20_000, 2))
heights = 40 * np.sin(points[:, 0] / 90) * np.cos(points[:, 1] / 130)
heights += generator.normal(0, 0.2, len(points))

model = rbfdask.fit(points, heights, smoothing=100.0)
print(model)
print(model.report)
print("height at (400, 250):", model([400, 250]))
print("gradient there:", model.gradient([400, 250]))

grid = rbfdask.Grid(bounds=[(0, 1000), (0, 1000)], spacing=2.0)
print("highest node:", float(model.grid(grid)["values"].max()))
model.write_grid(grid, "hills.zarr", overwrite=True)
