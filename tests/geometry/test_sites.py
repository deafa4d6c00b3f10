"""The sites of a survey, and the rows that stray from them."""

import numpy as np
import pytest

from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.sites import Site, find_sites

SQUARE = np.random.default_rng(0).random((200, 2))
LINE = np.column_stack([np.linspace(0, 1, 100), np.zeros(100)])
LAYOUTS = {
    "one square": ([SQUARE], [200]),
    "strays on both sides": ([SQUARE, [[900, 3]], [[-700, -5e5]]], [200]),
    "a second site and a stray": ([SQUARE[:50] + 9, SQUARE, [[1e6, 0]]], [200, 50]),
    "a row just outside": ([SQUARE, [[2, 2]]], [201]),
    "five plots": ([SQUARE + np.array([20 * i, 7 * i**2]) for i in range(5)], [1000]),
    "two survey lines": ([LINE, LINE + np.array([0, 3])], [200]),
    "a town among remote stations": ([SQUARE, 100 * SQUARE[:30]], [230]),
    "repeats at a few stations": ([np.repeat(SQUARE[:7] ** 6, 50, axis=0)], [350]),
}


@pytest.mark.parametrize("pieces", [1, 7])
@pytest.mark.parametrize("name", LAYOUTS)
def test_only_a_few_groups_far_apart_are_sites(name, pieces):
    groups, expected = LAYOUTS[name]
    points = np.vstack(groups)

    def each(function, *args):
        return [function(piece, *args) for piece in np.array_split(points, pieces)]

    sites = find_sites(each, Site(*bounding_box(points), len(points)))
    assert [site.rows for site in sites] == expected
    assert [site.holds(points).sum() for site in sites] == expected
