"""The offsets of a sample's groups, so that a model is chosen on values that are free of them."""

from typing import Literal, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.polynomials import choose_anchors, determined_polynomials
from rbfdask._geometry.runs import OneRun
from rbfdask._precond.factor import build_factor
from rbfdask._precond.offsets import Evidence, gram_of, indicators
from rbfdask._precond.ordering import order_coarse_to_fine
from rbfdask._precond.stencils import FEW_POINTS, NEIGHBOURS_ON_LINES
from rbfdask._selection.choice import Choice, errors_of, rough_choice
from rbfdask._selection.covariance import Likelihood
from rbfdask._selection.gaps import across_gaps, is_clearly_less
from rbfdask._selection.sample import Sample
from rbfdask._system import System

_HELD_OUT = 3000
# Rows of two groups at one place need a nugget: this share of the variation between neighbours.
LEAST_NUGGET = 1e-6
# Offsets that nobody asked for must gain so much in twice the log likelihood.
_SIGNIFICANT = 20.0
# They must also lower the mean square error by this share, and so many standard errors.
_CLEAR_GAIN = 0.03, 2.0
# Offsets that raise the error by this factor have taken the surface itself, as with contour lines.
_MOST_LOSS = 5.0
# Offsets that hurt keep this share of their variance, which still takes off sharp stripes.
HURTFUL_SHARE = 0.02


class Levelling(NamedTuple):
    # In the values' units: (groups, columns).
    offsets: Floats
    # What twice the log likelihood gains by them.
    gain: float


def level(sample: Sample, choice: Choice, count: int, share: float = 1.0) -> Levelling:
    """Estimate the offsets of so many groups, under a model that was chosen for these rows.

    Their variance is this ``share`` of the likeliest.
    """
    (scaled, covariance), groups = choice, sample.groups
    assert groups is not None
    between = Likelihood(scaled.patches, scaled.spacing, True).noise_floor(covariance)[1]
    covariance = covariance._replace(nugget=max(covariance.nugget, LEAST_NUGGET * between))
    profile, nugget = covariance.profile(scaled.places.shape[1])
    order, keys = sort_along_curve(scaled.places)
    places, smoothing = scaled.places[order], nugget * scaled.sample.smoothing[order]
    constant = determined_polynomials(OneRun(places), 0, np.zeros(places.shape[1]))
    system = System(
        profile,
        constant,
        required_degree=0,
        is_analytic=False,
        rounding=0.0,
        remote_rounding=0.0,
        remote_rows=order[:0],
        count=len(order),
        norms=np.ones(1),
        least_neighbours=NEIGHBOURS_ON_LINES if len(order) <= FEW_POINTS else 0,
    )
    anchors = choose_anchors(OneRun(places), constant, np.arange(1))
    ranks = order_coarse_to_fine(places, keys, anchors).ranks
    factor = build_factor(system, places, ranks, smoothing, 0, len(order))[0]
    columns, values = indicators(groups[order], count), sample.values[order]
    images, squares = factor.apply(values)
    evidence = Evidence(gram_of(factor, columns).toarray(), columns.T @ images, squares, len(order))
    variance, gain = evidence.likeliest_variance()
    return Levelling(evidence.offsets(share * variance), gain)


def validate(sample: Sample, found: Levelling, matrix: Floats) -> Literal["helps", "hurts"] | None:
    """Tell whether levelled rows predict a group that is held out better than the plain rows do."""
    if found.gain < _SIGNIFICANT:
        return None
    levelled = sample.levelled(found.offsets)
    choices = [rough_choice(each, matrix) for each in (levelled, sample)]
    holdout, groups = across_gaps(choices[0].scaled, _HELD_OUT), choices[0].scaled.held_groups
    ours, plain = (
        errors_of(choice, holdout) * np.abs(own.values).max(axis=0)
        for choice, own in zip(choices, (levelled, sample), strict=True)
    )

    def is_less(errors: Floats, others: Floats) -> bool:
        return is_clearly_less(holdout.by_row(errors**2), holdout.by_row(others**2), *_CLEAR_GAIN)

    if groups is None:
        return "helps" if is_less(ours, plain) else None
    # A group's own offset is unknown while it is held out. Among few groups that hides the gain,
    # which then shows in the errors less each group's mean.
    whole = ours + (sample.values - levelled.values)[holdout.rows]
    members = indicators(groups[holdout.rows], len(found.offsets))
    sizes = members.sum(axis=0)[:, None]
    within = [each - members @ ratio(members.T @ each, sizes) for each in (ours, plain)]
    loss = float(ratio(np.mean(whole**2, axis=0), np.mean(plain**2, axis=0)).mean())
    if is_less(*within):
        return "helps" if loss < _MOST_LOSS else None
    return "helps" if is_less(whole, plain) else "hurts" if loss > 1 else None
