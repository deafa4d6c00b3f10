"""A terrain model from the ground returns of a LAS or LAZ file: terrain_model.py CLOUD SPACING."""

import sys

import rbfdask

cloud, spacing = sys.argv[1], float(sys.argv[2])

ground = rbfdask.read_points(cloud, classes=2)
model = rbfdask.fit(ground.points, ground.values, smoothing="auto", crs=ground.crs)
print(model)

# Cells on round coordinates, and no heights far from any return, as under a large roof.
grid = rbfdask.Grid(model.bounds, spacing, registration="cell", snap=True)
mask = rbfdask.Mask(distance=10 * spacing)
model.write_grid(grid, "ground.tif", layers=["slope"], mask=mask, dtype="float32", overwrite=True)
