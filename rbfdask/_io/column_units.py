"""The units of the chosen columns as they are read, on which all the inputs must agree."""

from collections.abc import Sequence

from rbfdask._base.crs import horizontal_unit, is_geographic, vertical_unit
from rbfdask._base.errors import InputError
from rbfdask._io.columns.names import is_height
from rbfdask._io.placing import Placing
from rbfdask._io.table import Table
from rbfdask._io.units import are_same_unit, length_unit, stated_unit

# One for each column, with None where it is not known.
Units = tuple[str | None, ...]


def units_of_columns(table: Table, placing: Placing, values: list[int]) -> Units:
    """Return the units of the coordinates and then of the values, after any conversion."""
    positions, conversion = [*placing.positions, *values], placing.conversion
    units = [stated_unit(table, position) for position in positions]
    if placing.is_geographic or is_geographic(placing.crs):
        units[:2] = "degrees_east", "degrees_north"
    elif placing.crs:
        units[:2] = [length_unit(horizontal_unit(placing.crs))] * 2
    converted = conversion.heights if conversion and conversion.factor != 1 else ()
    has_heights = any(map(vertical_unit, (placing.crs, table.crs, table.vertical_crs)))
    if placing.height_unit and has_heights:
        for column, position in enumerate(positions[2:], start=2):
            name = table.known_as(position)
            is_own = is_height(name) or (name in ("", "values") and len(positions) == 3)
            if column in converted or (is_own and units[column] is None):
                units[column] = length_unit(abs(placing.height_unit))
    return tuple(units)


def agreed_units(
    inputs: Sequence[object], stated: Sequence[Units], names: Sequence[str] | None
) -> Units:
    """Return each column's unit from the inputs that state one. Refuse inputs that differ."""
    agreed = []
    for number, column in enumerate(zip(*stated, strict=True)):
        known = [(each, unit) for each, unit in zip(inputs, column, strict=True) if unit]
        for other, unit in known[1:]:
            if not are_same_unit(known[0][1], unit):
                raise InputError(
                    f"{names[number] if names else 'A column'} is in {known[0][1]} in "
                    f"{known[0][0]}, and in {unit} in {other}. Convert one of them or, if those "
                    "are the same unit, spell it alike."
                )
        agreed.append(known[0][1] if known else None)
    return tuple(agreed)
