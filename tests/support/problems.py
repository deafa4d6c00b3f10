"""A fit's problem in several tiles, for testing its parts alone."""

from contextlib import contextmanager

import numpy as np

from rbfdask._fit.ingest.sources import source_of_arrays
from rbfdask._fit.problem import build_problem
from rbfdask._fit.reading import read_input
from rbfdask._fit.settings import check_settings
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.runtime import PerTile


@contextmanager
def tiled_problem(points, values, smoothing, tiles, **options):
    """The problem, and its points and diagonal in the tiles' order."""
    settings = check_settings(points.shape[1], solver="cg", **options)
    with runtime_for(None) as runtime:
        statistics = read_input(runtime, source_of_arrays(points, values, smoothing), settings)
        problem = build_problem(runtime, statistics, settings, tiles)
        held = runtime.gather(problem.tiling.handles)
        assert len(held) == tiles
        assert settings.geographic or problem.frame.unit == 1
        framed = np.concatenate([tile.points for tile in held])
        yield problem, framed, np.concatenate([tile.smoothing for tile in held])


def applied(operator, tiling, vectors):
    parts = PerTile(np.split(vectors, tiling.edges[1:-1]))
    return np.concatenate(tiling.runtime.gather(operator(parts)))
