"""Our own formats: models, grids and checkpoints, and writing them safely."""
