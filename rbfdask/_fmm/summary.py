"""The top tree and multipoles that stand for a sum's distant centres, made in two passes."""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, column_dots, ratio
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.rounding import finest_tolerance, product_rounding, sampled_rows
from rbfdask._fmm.top_multipoles import (
    BlockMultipoles,
    TopMultipoles,
    block_multipoles,
    combine_multipoles,
)
from rbfdask._geometry.centres import Centres, EachRun, read_run
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.top_tree import Outline, TopTree, outline
from rbfdask.kernels._composite import AnyProfile


class Summary(NamedTuple):
    expansion: Expansion
    top: TopTree
    multipoles: TopMultipoles


def summarise(
    each_run: EachRun,
    profile: AnyProfile,
    spreads: Floats,
    accuracy: float,
    has_dipoles: bool = False,
) -> Summary:
    """Build a summary with which each column's sum errs by ``accuracy`` times its spread."""
    outlines, samples, squares = zip(*each_run(_survey, spreads), strict=True)
    sample = np.concatenate(samples)
    top = TopTree.from_outlines(outlines, sample.shape[1])
    count, growth = int(top.block_edges[-1]), math.sqrt(np.sum(squares, axis=0).max())
    finest = finest_tolerance(product_rounding(profile, sample, count), count)
    tolerance = max(accuracy / growth if growth else math.inf, finest)
    expansion = Expansion.within(profile, top.dimension, tolerance, has_dipoles)
    expansion = expansion.for_work(len(spreads), False)
    return Summary(expansion, top, combine_multipoles(top, each_run(_multipoles, expansion, top)))


def _survey(centres: Centres, run: range, spreads: Floats) -> tuple[Outline, Floats, Floats]:
    points, coefficients, _ = read_run(centres, run)
    sampled, relative = sampled_rows(centres.count), ratio(coefficients, spreads)
    sample = points[sampled[(sampled >= run.start) & (sampled < run.stop)] - run.start]
    return outline(curve_keys(points), points.shape[1]), sample, column_dots(relative, relative)


def _multipoles(
    centres: Centres, run: range, expansion: Expansion, top: TopTree
) -> BlockMultipoles:
    return block_multipoles(expansion, top, run.start, *read_run(centres, run)[:2])
