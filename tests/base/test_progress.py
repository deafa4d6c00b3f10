"""The bar of a stage whose length is not known."""

import numpy as np
import pytest
from oracles import scattered

import rbfdask
from rbfdask._base import events
from rbfdask._base.events import Estimate, Stage, listening

POINTS, VALUES = scattered(2_500)


@pytest.mark.parametrize(
    ("stage", "options"),
    [
        (Stage.SELECTING, {"kernel": "auto"}),
        (Stage.ASSESSING, {"variance": "local"}),
        (Stage.CONSTRAINING, {"inequalities": ([[0.5, 0.5]], 9, np.inf)}),
        (Stage.CHECKING, {}),
    ],
)
def test_it_moves_on_with_each_step_and_never_arrives(stage, options, monkeypatch):
    monkeypatch.setattr(events, "_STEP_SECONDS", 0)
    seen = []
    with listening(seen.append):
        rbfdask.fit(POINTS, VALUES, **options)
    shares = [each.done for each in seen if isinstance(each, Estimate) and each.stage == stage]
    assert shares
    assert (np.diff([0, *shares, 1]) > 0).all()
