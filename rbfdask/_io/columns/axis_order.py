"""Noticing a table whose northings come first, where its names do not say so."""

from typing import Literal

from rbfdask._base.crs import crs_of, describe_crs, is_within_area
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._io.columns.names import axis_of
from rbfdask._io.table import Table
from rbfdask.findings import NorthingFirst

# A zone of UTM, and of the national grids that are like it.
_EASTINGS, _NORTHINGS = (1.6e5, 8.4e5), (3e6, 1e7)


def east_first(table: Table, positions: list[int], crs: str | None, is_given: bool) -> list[int]:
    """Put east before north. An order that the user gave is kept, with any warning."""
    axes = [axis_of(table.known_as(position)) for position in positions[:2]]
    is_projected = crs is not None and crs_of(crs).is_projected
    if any(axis and axis.pair for axis in axes) or not (is_projected or table.head is not None):
        return positions
    if (is_given and not is_projected) or not (typical := table.typical(positions[:2])):
        return positions
    (first, second), swapped = typical, [positions[1], positions[0], *positions[2:]]

    def warn(sign: Literal["survey", "crs_order", "crs_area"]) -> None:
        keys = [",".join(table.names[p] or str(p + 1) for p in own) for own in (positions, swapped)]
        finding = NorthingFirst(
            files=(table.source,),
            column=table.label(positions[0]),
            sign=sign,
            crs=describe_crs(crs) if crs else None,
            coords=keys[0],
            swapped=keys[1],
        )
        warn_of_accuracy(finding)

    if not (crs and is_projected):
        if _is_like_a_zone(second, first) or (
            _is_point_file(table, positions) and not _is_like_a_zone(first, second)
        ):
            warn("survey")
        return positions
    fits, fits_swapped = is_within_area(crs, first, second), is_within_area(crs, second, first)
    north = next((axis for axis in crs_of(crs).axis_info if axis.direction == "north"), None)
    calls_north_x = north is not None and north.abbrev.lower() == "x"
    if fits_swapped and not fits:
        if is_given or (any(axes) and not calls_north_x):
            warn("crs_area")
            return positions
        emit(
            Notice(
                f"{table.label(positions[0])} is north, going by the area of {describe_crs(crs)}"
            )
        )
        return swapped
    if fits_swapped is not False and not is_given:
        if calls_north_x:
            warn("crs_order")
        elif _is_point_file(table, positions):
            warn("survey")
    return positions


def _is_like_a_zone(east: float, north: float) -> bool:
    return _EASTINGS[0] < east < _EASTINGS[1] and _NORTHINGS[0] < north < _NORTHINGS[1]


def _is_point_file(table: Table, positions: list[int]) -> bool:
    """Tell whether there is no header, and a point's name comes before its coordinates."""
    return not any(table.names) and positions[:2] == [1, 2] and not table.numeric[0]
