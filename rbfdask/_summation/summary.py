"""All that a target needs to know of a sum's distant terms, gathered in two passes over them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, column_dots, ratio
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.top_tree import Outline, TopTree, outline
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.rounding import finest_tolerance, product_rounding, sampled_rows
from rbfdask._summation.terms import Terms, read_run
from rbfdask._summation.top_moments import BlockMoments, TopMoments, block_moments, combine_moments
from rbfdask.kernels._composite import AnyProfile

# Calls a function with the terms, one run of them and further arguments, for every run.
EachRun = Callable[..., list[Any]]


class Summary(NamedTuple):
    expansion: Expansion
    top: TopTree
    moments: TopMoments


def summarise(each_run: EachRun, profile: AnyProfile, spreads: Floats, accuracy: float) -> Summary:
    """The summary by which each column's sum errs by ``accuracy`` of its spread."""
    outlines, samples, squares = zip(*each_run(_survey, spreads), strict=True)
    sample = np.concatenate(samples)
    top = TopTree.from_outlines(outlines, sample.shape[1])
    count, growth = int(top.block_edges[-1]), math.sqrt(np.sum(squares, axis=0).max())
    finest = finest_tolerance(product_rounding(profile, sample, count), count)
    tolerance = max(accuracy / growth if growth else math.inf, finest)
    expansion = Expansion.within(profile, top.dimension, tolerance).for_work(len(spreads), False)
    return Summary(expansion, top, combine_moments(top, each_run(_moments, expansion, top)))


def _survey(terms: Terms, run: range, spreads: Floats) -> tuple[Outline, Floats, Floats]:
    points, coefficients, _ = read_run(terms, run)
    sampled, relative = sampled_rows(terms.count), ratio(coefficients, spreads)
    sample = points[sampled[(sampled >= run.start) & (sampled < run.stop)] - run.start]
    return outline(curve_keys(points), points.shape[1]), sample, column_dots(relative, relative)


def _moments(terms: Terms, run: range, expansion: Expansion, top: TopTree) -> BlockMoments:
    return block_moments(expansion, top, run.start, *read_run(terms, run)[:2])
