"""Where a table's points are on the Earth: their CRS, any conversion, and whether on the sphere."""

from typing import NamedTuple

from rbfdask._base.crs import (
    WGS84,
    are_alike,
    as_wkt,
    check_conversion,
    describe_crs,
    is_geographic,
)
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._io.columns import geographic_order, role_of
from rbfdask._io.options import ReadOptions
from rbfdask._io.table import Table


class Placing(NamedTuple):
    # Of the coordinates; east comes first wherever that matters.
    positions: list[int]
    # These hold after the conversion.
    names: tuple[str, ...] | None
    crs: str | None
    is_geographic: bool
    conversion: tuple[str, str] | None
    # Degrees and a third coordinate are to be fitted as they are, though nobody asked for that.
    mixes_units: bool

    def announce(self) -> None:
        self.announce_conversion()
        if self.is_geographic:
            emit(Notice("Longitude and latitude: the fit is geographic, on the sphere"))
        if self.crs and not self.conversion:
            emit(Notice(f"CRS: {describe_crs(self.crs)}"))
        if self.mixes_units:
            warn_of_accuracy(
                "With a third coordinate, longitude and latitude are taken as planar, in degrees. "
                "Project them with ``to_crs=``, or give ``geographic=False`` and an ``anisotropy``."
            )

    def announce_conversion(self) -> None:
        if self.conversion:
            emit(Notice("Converting from {} to {}".format(*map(describe_crs, self.conversion))))
            check_conversion(*self.conversion)


def place(table: Table, positions: list[int], options: ReadOptions) -> Placing:
    if options.assumes_to_crs and not options.to_crs:
        return Placing(positions, table.distinct_names(positions), None, False, None, False)
    given = [table.names[position] for position in positions]
    source, target, is_named = options.crs or table.crs, options.to_crs, geographic_order(given)
    if source is None and is_named and (target or options.geographic is not False):
        source = target if is_geographic(target) and options.assumes_to_crs else as_wkt(WGS84)
    if target and source is None and not options.assumes_to_crs:
        raise InputError(f"{table.source} has no CRS to convert from. Give its own with ``crs=``.")
    crs, is_flat = target or source, len(positions) == 2
    conversion = (source, target) if source and target and not are_alike(source, target) else None
    if crs and len(positions) < 2:
        raise InputError("A CRS needs two coordinates or more. Name them with ``coords=``.")
    on_sphere = is_geographic(crs) and is_flat if options.geographic is None else options.geographic
    if (on_sphere or crs) and list(map(role_of, given[:2])) == ["y", "x"]:
        positions = [positions[1], positions[0], *positions[2:]]
    names = table.distinct_names(positions)
    if conversion:
        pair = ("longitude", "latitude") if is_geographic(crs) else ("x", "y")
        names = (*pair, *names[2:]) if names else pair if is_flat else None
    mixes_units = options.geographic is None and is_geographic(crs) and not is_flat
    return Placing(positions, names, crs, on_sphere, conversion, mixes_units)
