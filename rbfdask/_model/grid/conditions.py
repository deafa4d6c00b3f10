"""What a mask's conditions have in common."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._geometry.frame import Frame, bounding_box
from rbfdask._model.surface import Surface


class Patch(NamedTuple):
    """A box of nodes, and a ball around them in the space where distances are taken."""

    low: Floats
    high: Floats
    centre: Floats
    radius: float

    @classmethod
    def of(cls, axes: Sequence[Floats], frame: Frame) -> "Patch":
        """Bound the nodes on these axes, ordered (..., y, x). No chord is longer than its arc."""
        low, high = (np.array([nodes[end] for nodes in axes[::-1]]) for end in (0, -1))
        centre = frame.in_space((low + high)[None] / 2)[0]
        return cls(low, high, centre, float(np.linalg.norm(high - low)) / 2 * (1 + 1e-9))


class Condition(Protocol):
    def may_hold(self, patch: Patch) -> bool:
        """False only if it holds at none of its nodes. This reads nothing, and is quick."""

    def holds(self, surface: Surface, patch: Patch, targets: Floats) -> Booleans: ...


def are_kept(conditions: Sequence[Condition], surface: Surface, places: Floats) -> Booleans:
    """Mark the finite places at which every condition holds."""
    is_kept = np.ones(len(places), dtype=bool)
    if conditions and len(places):
        patch = Patch.of(list(np.transpose(bounding_box(places))[::-1]), surface.record.frame)
        for condition in conditions:
            if is_kept.any():
                is_kept[is_kept] = condition.holds(surface, patch, places[is_kept])
    return is_kept
