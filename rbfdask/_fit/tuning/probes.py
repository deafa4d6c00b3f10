"""The few points by which a condition number is estimated, fetched from the tiles."""

import numpy as np

from rbfdask._runtime.tiles import Tiling
from rbfdask._solvers.condition import Probe, probed_rows, tightest_rows


def gather_probes(tiling: Tiling) -> list[Probe]:
    offers = [
        [(length, row + start) for length, row in own]
        for own, start in zip(tiling.each(tightest_rows), tiling.edges.tolist(), strict=False)
    ]
    tightest = [min(rivals)[1] for rivals in zip(*offers, strict=True)]
    wanted = probed_rows(int(tiling.edges[-1]), tightest)
    rows = np.unique(np.concatenate([own for own, _ in wanted]))
    points, _, smoothing = tiling.select(rows)
    positions = [(np.searchsorted(rows, own), stride) for own, stride in wanted]
    return [Probe(points[own], smoothing[own], stride) for own, stride in positions]
