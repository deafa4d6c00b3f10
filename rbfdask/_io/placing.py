"""Where a table's points are on the Earth: their CRS, any conversion, and whether on the sphere."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import (
    WGS84,
    as_wkt,
    crs_of,
    describe_crs,
    horizontal_unit,
    is_geographic,
    vertical_unit,
    with_heights_of,
    with_unit,
)
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.units import metres_in, unit_ratio
from rbfdask._io.columns.axis_order import east_first
from rbfdask._io.columns.names import (
    counts_backwards,
    geographic_order,
    is_height,
    is_usual,
    role_of,
)
from rbfdask._io.conversion import Conversion, conversion_between, height_unit
from rbfdask._io.options import ReadOptions
from rbfdask._io.pieces import Reading
from rbfdask._io.table import Table
from rbfdask._io.times import Clock, with_time_last


class Placing(NamedTuple):
    # Of the coordinates; east comes first wherever that matters.
    positions: list[int]
    # These hold after the conversion.
    names: tuple[str, ...] | None
    crs: str | None = None
    is_geographic: bool = False
    conversion: Conversion | None = None
    # In metres, if there are heights and the CRS tells.
    height_unit: float | None = None
    # Whether the file has them as longitude and latitude.
    is_in_degrees: bool = False
    # Those of the first two that count west or south.
    negated: tuple[int, ...] = ()
    # What reads the last coordinate, if that is time.
    clock: Clock | None = None

    def reading(self, others: list[int], **options: Any) -> Reading:
        """Say how the coordinates are read, and these other columns after them."""
        return Reading(
            positions=self.positions + others,
            dimension=len(self.positions),
            conversion=self.conversion,
            negated=self.negated,
            is_in_degrees=self.is_in_degrees,
            clock=self.clock,
            **options,
        )

    def announce(self) -> None:
        if self.conversion:
            self.conversion.announce()
        for axis in self.negated:
            emit(Notice(f"Coordinate {axis + 1} counts west or south, and is taken as negative"))
        if self.is_geographic:
            emit(Notice("Longitude and latitude: the fit is geographic, on the sphere"))
        if self.crs and not self.conversion:
            emit(Notice(f"CRS: {describe_crs(self.crs)}"))


def place(
    table: Table, positions: list[int], options: ReadOptions, values: Sequence[int] = ()
) -> Placing:
    timed, clock = positions, None
    if options.takes_time:
        timed, clock = with_time_last(table, positions, options.keeps_numbers)
    if clock and len(timed) > 2:  # Any anisotropy then leaves the choice of the sphere open.
        options = replace(options, is_stretched=False, needs_plane=False)
    return _place(table, timed, options, values)._replace(clock=clock)


def _place(
    table: Table, positions: list[int], options: ReadOptions, values: Sequence[int]
) -> Placing:
    if options.assumes_to_crs and not options.to_crs:
        negated = _negated(table, positions)
        return Placing(positions, table.distinct_names(positions), negated=negated)
    given = [table.known_as(position) for position in positions]
    own = table.crs if _is_own_crs(table, positions, given) else None
    source, target, is_named = options.crs or own, options.to_crs, geographic_order(given)
    # An anisotropy needs the plane, which only the plainest names overrule.
    is_planar = options.geographic is False or (
        options.is_stretched and not all(is_usual(table.names[p]) for p in positions[:2])
    )
    if source is None and is_named and (target or not is_planar):
        source = target if is_geographic(target) and options.assumes_to_crs else as_wkt(WGS84)
    if target and source is None and not options.assumes_to_crs:
        raise InputError(f"{table.source} has no CRS to convert from. Give its own with ``crs=``.")
    crs, is_flat = target or source, len(positions) == 2
    if crs and len(positions) < 2:
        raise InputError("A CRS needs two coordinates or more. Name them with ``coords=``.")
    on_sphere = options.geographic
    if on_sphere is None:
        on_sphere = is_geographic(crs) and (is_flat or not options.needs_plane)
    if (on_sphere or crs) and list(map(role_of, given[:2])) == ["y", "x"]:
        positions = [positions[1], positions[0], *positions[2:]]
    source = _with_own_heights(table, _in_stated_unit(table, positions, source), target)
    crs = target or (_with_own_heights(table, crs, None) if crs else None)
    if not (table.roles or is_named) and len(positions) > 1:
        positions = east_first(table, positions, source, is_given=options.coords is not None)
    heights = _heights(table, [*positions, *values], len(positions), source)
    conversion = conversion_between(source, crs, heights) if source and crs else None
    names = table.distinct_names(positions)
    if conversion and conversion.moves:
        pair = ("longitude", "latitude") if is_geographic(crs) else ("x", "y")
        names = (*pair, *names[2:]) if names else pair if is_flat else None
    unit = height_unit(source) if source and heights else None
    return Placing(
        positions,
        names,
        crs,
        on_sphere,
        conversion,
        height_unit=unit and unit / (conversion.factor if conversion else 1.0),
        is_in_degrees=is_geographic(source) or bool(is_named),
        negated=_negated(table, positions) if is_named else (),
    )


def load_places(table: Table, positions: list[int]) -> Floats:
    """Read the places of a mask, a line or a constraint. West and south are negative."""
    places = table.load(positions)
    places[:, list(_negated(table, positions))] *= -1
    return places


def _negated(table: Table, positions: list[int]) -> tuple[int, ...]:
    """A column headed "Longitude (W)" may have its minus signs already."""
    backwards = [
        axis
        for axis, p in enumerate(positions[:2])
        if counts_backwards(
            f"{table.known_as(p)} {table.names[p]}" if p in table.meanings else table.names[p],
            table.attributes.get(p, {}).get("units", ""),
        )
    ]
    typical = table.typical(positions[:2]) if backwards and len(positions) > 1 else None
    return tuple(axis for axis in backwards if typical and typical[axis] > 0)


def _with_own_heights(table: Table, crs: str | None, target: str | None) -> str | None:
    """Add what the file says of its heights, where that matters."""
    own = table.vertical_crs or (table.crs if vertical_unit(table.crs) else None)
    if not crs or not own or vertical_unit(crs):
        return crs
    is_other = unit_ratio(vertical_unit(own), height_unit(crs) or 1.0) != 1
    return with_heights_of(crs, own) if is_other or vertical_unit(target) else crs


def _is_own_crs(table: Table, positions: list[int], names: list[str]) -> bool:
    """A file's CRS is that of its own coordinates, and not of fields in other units."""
    if table.roles is None or set(positions[:2]) <= set(table.roles[0]):
        return True
    return bool(geographic_order(names)) == is_geographic(table.crs)


def _in_stated_unit(table: Table, positions: list[int], crs: str | None) -> str | None:
    """Columns that say they are in km are so, whatever unit their projection has."""
    if not crs or not crs_of(crs).is_projected:
        return crs
    units = {metres_in(table.attributes.get(p, {}).get("units")) for p in positions[:2]}
    unit = units.pop() if len(units) == 1 else None
    return with_unit(crs, unit) if unit and unit_ratio(unit, horizontal_unit(crs)) != 1 else crs


def _heights(table: Table, columns: list[int], dimension: int, crs: str | None) -> tuple[int, ...]:
    """Which of these columns are heights in the CRS's own unit."""
    has_heights = vertical_unit(crs) is not None
    if not (has_heights or (table.roles and table.names[2:3] == ["z"])):
        return ()
    is_only = has_heights and len(columns) == 3
    return tuple(
        place
        for place, position in enumerate(columns[2:], start=2)
        if is_height(name := table.known_as(position))
        or (name in ("", "values") and (is_only or place == 2 < dimension))
    )
