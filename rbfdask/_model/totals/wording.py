"""The rows of totals as text, for the terminal and the report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]

_MOST_DIGITS = 7
_ENDINGS = "", "_std", "_lower", "_upper"
# A smaller share of a region beyond the data is only its edge.
_MUCH_BEYOND = 0.05


def totals_in_words(
    rows: Sequence[Row], units: Mapping[str, str]
) -> tuple[list[str], list[list[str]]]:
    """Return a table's heads and cells. Cut and fill get lines of their own."""
    has_variables = len({row["variable"] for row in rows}) > 1
    heads = [
        f"{name} ({units[name]})" if name in units else name for name in ("size", "mean", "total")
    ]
    lines = []
    for row in rows:
        name = " ".join([row["region"], *[row["variable"]] * has_variables])
        sizes = [_plain(row["size"], _MOST_DIGITS), _plain(row["mean"], 5)]
        figures = _with_error(*(row[key] for key in ("total", "std", "lower", "upper")))
        if row.get("cutoff") is not None:
            sizes[0] = _with_error(*(row[f"size{end}"] for end in _ENDINGS))[0]
            lines.append([f"  above {row['cutoff']:g}", *sizes, *figures, ""])
            continue
        beyond = "-" if row["beyond_data"] is None else f"{row['beyond_data']:.0%}"
        lines.append([name + ", net" * ("net" in row), *sizes, *figures, beyond])
        for part in ("cut", "fill") if "net" in row else ():
            lines.append(
                [f"  {part}", "", "", *_with_error(*(row[part + e] for e in _ENDINGS)), ""]
            )
    return ["region", *heads, "std", "95% interval", "beyond the data"], lines


def explanation_of_totals(rows: Sequence[Row]) -> list[str]:
    lines = []
    if "net" in rows[0]:
        lines.append("Cut is where the model is the higher, and fill where it is the lower.")
    if any((row["beyond_data"] or 0) > _MUCH_BEYOND for row in rows):
        lines.append("Beyond the data, a total rests on the model alone.")
    return lines


def _with_error(*figures: float | None) -> list[str]:
    """Show a value, its std and its interval, down to the second digit of the std."""
    value, std, low, high = figures
    if value is None or std is None or low is None or high is None:
        return [_plain(value, _MOST_DIGITS), "-", "-"]
    size = max(abs(value), abs(low), abs(high), 1e-300)
    last = max(std / 10, size / 10 ** (_MOST_DIGITS - 1))
    decimals = max(-math.floor(math.log10(last)), 0) if size > 1e-300 else 0
    shown = [f"{each:z,.{decimals}f}" for each in (value, std, low, high)]
    return [*shown[:2], f"{shown[2]} to {shown[3]}"]


def _plain(number: float | None, digits: int) -> str:
    if number is None:
        return "-"
    return f"{number:,.0f}" if abs(number) >= 10 ** (digits - 1) else f"{number:,.{digits}g}"
