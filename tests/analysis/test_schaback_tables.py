"""The example reproduces the two tables of Schaback's comparison of interpolants."""

import math
import runpy

import pytest
from places import REPOSITORY

EXAMPLE = runpy.run_path(str(REPOSITORY / "examples" / "schaback_tables.py"))
INF, _ = math.inf, None

# In millionths. Two misprints are corrected: 61833 in the fifth row, and 148941 in the tenth.
TABLE_2 = [
    [2178, 61979, _, 1675, 155065, 206437],
    [2178, 61979, 3082, 1675, 155065, 206437],
    [_, 61883, _, 1665, _, 205494],
    [2182, 61883, _, 1665, 154357, 205494],
    [2182, 61883, 3064, 1665, 154357, 205494],
    [2672, 70031, 2986, 1623, 148943, 198287],
    [2672, 70038, 2986, 1623, 148941, 198284],
    [_, 70038, _, 1623, _, 198284],
    [10857, 182091, _, 2215, 142857, 190178],
    [10893, 182285, _, 2230, 142857, 190178],
    [_, 182285, _, 2241, _, 190178],
]
TABLE_1 = [
    [INF, INF, _, 1.5, 0.5, 0.5],
    [INF, INF, 1.5, 1.5, 0.5, 0.5],
    [_, INF, _, 1.5, _, 0.5],
    [INF, INF, _, 1.5, 0.5, 0.5],
    [INF, INF, 1.5, 1.5, 0.5, 0.5],
    [4, 4, 1.5, 1.5, 0.5, 0.5],
    [4, 4, 1.5, 1.5, 0.5, 0.5],
    [_, 4, _, 1.5, _, 0.5],
    [2, 2, _, 1.5, 0.5, 0.5],
    [2, 2, _, 1.5, 0.5, 0.5],
    [_, 2, _, 1.5, _, 0.5],
]


def entries(function):
    return [
        function(*row, space) for row in EXAMPLE["INTERPOLANTS"] for space in EXAMPLE["KERNELS"]
    ]


def test_all_of_table_2():
    expected = [entry and entry * 1e-6 for row in TABLE_2 for entry in row]
    assert sum(map(bool, expected)) == 53
    assert entries(EXAMPLE["power"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_the_orders_of_table_1():
    expected = [entry for row in TABLE_1 for entry in row]
    assert entries(EXAMPLE["convergence_order"]) == pytest.approx(expected, abs=0.1)
