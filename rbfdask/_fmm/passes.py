"""The far field of one product: the upward pass (P2M, M2M), M2L, and the downward pass (L2L, L2P).

A level's boxes are taken in parts that fit in the cache. Most boxes are leaves, and their
expansions are never all in memory together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.m2l import M2L, M2LPairs, demand_of, prepare_levels
from rbfdask._fmm.m2m_l2l import l2l, m2m
from rbfdask._fmm.p2m_l2p import l2p, p2m
from rbfdask._fmm.top_multipoles import TopMultipoles, multipoles_at
from rbfdask._geometry.boxes import Boxes

_SERIES_AT_ONCE = 1024


class FarLevel(NamedTuple):
    """The far field at one level.

    Its multipoles are those of the ``top_rows`` of the top tree, then those of ``small_sources``.
    ``targets`` are the boxes with a local expansion. The series of the ``leaves`` are evaluated,
    and the others are handed down; a box's parent is a row of those, or -1.
    """

    top_rows: Integers
    small_sources: Boxes
    m2l_pairs: list[M2LPairs]
    targets: Boxes
    leaves: Booleans


def upward_pass(
    expansion: Expansion,
    levels: list[FarLevel],
    sources: Floats,
    weights: Floats,
    top_multipoles: TopMultipoles,
) -> list[M2L]:
    """Form each level's multipoles, the finest first: by M2M where possible, else by P2M."""
    columns, m2l_levels = 1 if expansion.has_dipoles else weights.shape[1], []
    demands = [demand_of(expansion, far.targets.level, far.m2l_pairs, columns) for far in levels]
    prepare_levels(expansion.strict, tuple(demands[::-1]))
    from_children: Floats | None = None
    parents: Integers = np.empty(0, dtype=np.int64)
    for far, demand, above in zip(
        levels[::-1], demands[::-1], [*levels[-2::-1], None], strict=False
    ):
        boxes, shared = far.small_sources, len(far.top_rows)
        length = expansion.rule(boxes.level).length
        m2l = M2L(expansion, demand, far.m2l_pairs, shared + len(boxes.starts), columns)
        if shared:
            m2l.add_multipoles(
                0, multipoles_at(expansion, top_multipoles, boxes.level)[far.top_rows]
            )
        is_summed = np.bincount(parents[parents >= 0], minlength=len(boxes.starts)) > 0
        unsummed = boxes._replace(stops=np.where(is_summed, boxes.starts, boxes.stops))
        parents, for_parents = _parents_if_whole(boxes, above), None
        if above and (parents >= 0).any():
            longer = expansion.rule(boxes.level - 1).length
            for_parents = np.zeros((len(above.small_sources.starts), columns, longer))
        for part in _parts(boxes, columns):
            multipoles = p2m(
                unsummed.select(part),
                sources,
                weights,
                length,
                expansion.has_dipoles,
                expansion.corner,
            )
            if from_children is not None:
                multipoles += from_children[part]
            m2l.add_multipoles(shared + part.start, multipoles)
            if for_parents is not None:
                rows = np.flatnonzero(parents[part] >= 0)
                cells = boxes.cells[part][rows]
                m2m(multipoles, rows, for_parents, parents[part][rows], cells)
        m2l_levels.append(m2l)
        from_children = for_parents
    return m2l_levels


def downward_pass(
    expansion: Expansion,
    levels: list[FarLevel],
    m2l_levels: list[M2L],
    targets: Floats,
    outs: dict[int, Floats],
) -> None:
    """Add the far field's derivatives of each order to ``outs``. This empties ``m2l_levels``."""
    columns, inherited = next(iter(outs.values())).shape[1], np.empty((0, 0, 0))
    for far in levels:
        m2l, length = m2l_levels.pop(), expansion.rule(far.targets.level).length
        handed_down, filled = np.empty((np.count_nonzero(~far.leaves), columns, length)), 0
        for part in _parts(far.targets, columns):
            boxes, leaves = far.targets.select(part), far.leaves[part]
            local_expansions = np.zeros((len(leaves), columns, length))
            rows = np.flatnonzero(boxes.parents >= 0)
            l2l(inherited, boxes.parents[rows], local_expansions, rows, boxes.cells[rows])
            m2l.add_local_expansions(part.start, local_expansions)
            if not leaves.all():
                branches = local_expansions[~leaves]
                handed_down[filled : filled + len(branches)] = branches
                filled, boxes, local_expansions = (
                    filled + len(branches),
                    boxes.select(leaves),
                    local_expansions[leaves],
                )
            for order, out in outs.items() if leaves.any() else ():
                l2p(boxes, local_expansions, targets, order, out, expansion.corner)
        inherited = handed_down


def _parts(boxes: Boxes, columns: int) -> Iterator[slice]:
    step = max(_SERIES_AT_ONCE // columns, 1)
    return (slice(start, start + step) for start in range(0, len(boxes.starts), step))


def _parents_if_whole(children: Boxes, above: FarLevel | None) -> Integers:
    """Return each child's parent among the small sources ``above``, for M2M.

    The result is -1 unless these children together hold all of that parent's points.
    """
    boxes = above and above.small_sources
    if boxes is None or boxes.level != children.level - 1 or not len(boxes.starts):
        return np.full(len(children.starts), -1)
    parents = np.searchsorted(boxes.starts, children.starts, side="right") - 1
    is_inside = (parents >= 0) & (children.stops <= boxes.stops[parents])
    sizes = (children.stops - children.starts)[is_inside]
    covered = np.bincount(parents[is_inside], sizes, len(boxes.starts))
    is_whole = covered == boxes.stops - boxes.starts
    return np.where(is_inside & is_whole[parents], parents, -1)
