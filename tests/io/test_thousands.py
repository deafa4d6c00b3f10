"""Thousands separators, which are read where a column leaves no doubt."""

import json
from pathlib import Path

import numpy as np
import pytest

from rbfdask import InputError, read_points

pytestmark = pytest.mark.usefixtures("in_a_folder")

TABLE = [[505118.22, 5000123.5, 998.25], [505220.75, 5000987.25, -1002.5], [999.5, 12345678.0, 3.5]]
STYLES = [",.", ".,", " ,", " .", "\xa0,", "\u202f,", "\u2009.", "'.", "\u2019."]


def read(text):
    Path("a.csv").write_text(text, "utf-8")
    found = read_points("a.csv")
    return np.column_stack([found.points, found.values]).tolist()


@pytest.mark.parametrize("header", [[["x", "y", "z"]], []])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("style", STYLES)
def test_each_style_with_each_delimiter(style, delimiter, header):
    marks = str.maketrans(",.", style)
    rows = header + [[f"{number:,.2f}".translate(marks) for number in row] for row in TABLE]
    # Only what would be cut apart is quoted.
    cells = [[f'"{cell}"' if delimiter in cell else cell for cell in row] for row in rows]
    assert read("\n".join(map(delimiter.join, cells))) == TABLE


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (["1,234", "1,234,567", "12"], [1234, 1234567, 12]),
        (["1.234", "1.234.567", "12"], [1234, 1234567, 12]),
        (["1,234", "2,345.5", "1,234-"], [1234, 2345.5, -1234]),
        (["12,34,567.5", "1,00,000", "12,345"], [1234567.5, 100000, 12345]),
        (["1 234", "12", "1'000"], [1234, 12, 1000]),
        (["1.234", "2.345", "12"], [1.234, 2.345, 12]),
        (["1,234", "0,345", "12"], [1.234, 0.345, 12]),
    ],
)
def test_one_cell_settles_its_column(column, expected):
    rows = [f"{i}\t{i}\t{cell}" for i, cell in enumerate(column)]
    assert [row[2] for row in read("\n".join(["x\ty\tz", *rows]))] == expected


@pytest.mark.parametrize(
    ("usual", "late", "expected"),
    [
        ("1.5,2.5,998.5", ['1,2,"1,002.25"'], [1002.25]),
        ("1,5;2,5;998,5", ["1;2;1.002,25", "1;2;1.003"], [1002.25, 1003]),
        ('1,2,"1,998"', ['1,2,"1,002,003"'], [1998, 1002003]),
    ],
)
def test_the_first_large_number_may_come_late(usual, late, expected):
    found = read("\n".join([usual] * 1_000 + late))
    assert [row[2] for row in found[-len(expected) :]] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y,z\n1.5,2.5,998\n1.5,2.5,"1,234"', "line 3: '1,234' in z .* decimals or thousands"),
        ("x\ty\tz\n1\t2\t1,234\n1\t2\t2,345", "line 2: '1,234' in z .* Save the file with"),
        ("x;y;z\n505.118;5.000.123;7\n505.119;5.000.124;8", "line 2: '505.118' in x"),
        ("x;y;z\n505,118;5,000,123;7\n505,119;5,000,124;8", "line 2: '505,118' in x"),
        ("x;y;z\n1,5;2,5;1.234\n1,5;2,5;2.345", "line 2: '1.234' in z"),
        ("123,45 678,12 345\n124,45 679,12 346", "line 1: '45 678' .* part two numbers"),
        ("x;y;z\n1.5;2.5;1,234.5\n1.5;2.5;1.234,5", "line 3: '1.234,5' in z is not"),
        ("x;y;z\n1.5;2.5;1,234.5\n1.5;2.5;1,23,4.5", "line 3: '1,23,4.5' in z is not"),
    ],
)
def test_doubt_stops_the_reading(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("end", ["", "\t"])
def test_spaces_between_whole_numbers_still_part_them(end):
    assert read(f"100 200 300{end}\n101 201 301{end}\n") == [[100, 200, 300], [101, 201, 301]]


def test_spaces_may_part_numbers_with_decimal_commas():
    assert read("10,5 2000,25 3,5\n11,5 201,75 4\n") == [[10.5, 2000.25, 3.5], [11.5, 201.75, 4]]


def test_a_features_field_of_text():
    def points(*cells):
        place = {"type": "Point", "coordinates": [1, 2]}
        return json.dumps(
            {"features": [{"geometry": place, "properties": {"v": c}} for c in cells]}
        )

    assert [row[2] for row in read(points("1,234", "2,345.5"))] == [1234, 2345.5]
    with pytest.raises(InputError, match="'1,234', whose separator could mark"):
        read(points("1,234", "2,345"))
