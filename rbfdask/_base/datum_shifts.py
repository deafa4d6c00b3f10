"""How good the shift between two datums is, and which of PROJ's grids would better it."""

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import ignoring, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask.findings import CoarseDatumShift, NoDatumShift

if TYPE_CHECKING:
    import pyproj

# In metres. The shifts from WGS 84 to today's national datums are all within this.
_USUAL_ERROR = 5.0


def tell_of_shift(
    transformer: "pyproj.Transformer",
    source: "pyproj.CRS",
    target: "pyproj.CRS",
    east: Floats,
    north: Floats,
) -> None:
    """Report the worst shift at the outermost points, as PROJ picks an operation for each point."""
    if not len(rows := np.flatnonzero(np.isfinite(east + north))):
        return
    outermost = {find(axis[rows]) for find in (np.argmin, np.argmax) for axis in (east, north)}
    places = [(float(east[row]), float(north[row])) for row in rows[sorted(outermost)]]
    errors = [_error_at(transformer, *place) for place in places]
    if (error := max(errors)) <= 0:
        return
    x, y = places[errors.index(error)]
    shift: dict[str, Any] = {"source": source.name, "target": target.name}
    shift |= _better_grids(source, target, x, y, error)
    if error == math.inf:
        are_registered = all(map(_has_registered_datum, (source, target)))
        warn_of_accuracy(NoDatumShift(place=(x, y), are_registered=are_registered, **shift))
    elif error > _USUAL_ERROR:
        warn_of_accuracy(CoarseDatumShift(error=error, **shift))
    else:
        emit(Notice(str(CoarseDatumShift(error=error, **shift)).removesuffix(".")))


def _has_registered_datum(crs: "pyproj.CRS") -> bool:
    geodetic = crs.geodetic_crs
    if not (geodetic and geodetic.to_epsg() and geodetic.datum):
        return False
    return not geodetic.datum.name.lower().startswith(("unknown", "not specified"))


def _error_at(transformer: "pyproj.Transformer", x: float, y: float) -> float:
    """Return the stated error in metres: infinite if no shift is known, negative if unstated."""
    import pyproj

    transformer.transform(x, y)
    with suppress(pyproj.exceptions.ProjError):  # it has one operation only
        transformer = transformer.get_last_used_operation()
    return math.inf if "ballpark" in transformer.description.lower() else transformer.accuracy


def _better_grids(
    source: "pyproj.CRS", target: "pyproj.CRS", x: float, y: float, error: float
) -> dict[str, Any]:
    """Name the grids of the best operation that lacks them. Only PROJ's own database is asked."""
    import pyproj
    from pyproj.transformer import AreaOfInterest, TransformerGroup

    try:
        east, north = pyproj.Transformer.from_crs(source, 4326, always_xy=True).transform(x, y)
        east = (east + 180) % 360 - 180
        # PROJ 9.3 finds nothing for an area with no extent.
        area = AreaOfInterest(east, north, east + 1e-6, north + 1e-6)
        with ignoring(UserWarning):  # pyproj says that a grid is missing
            lacking = TransformerGroup(source, target, area_of_interest=area).unavailable_operations
    except pyproj.exceptions.ProjError:
        return {}

    def missing(operation: Any) -> list[Any]:
        return [grid for grid in operation.grids if not grid.available]

    better = [each for each in lacking if 0 <= each.accuracy < error and missing(each)]
    if not better:
        return {}
    best = min(better, key=lambda each: (not all(g.url for g in missing(each)), each.accuracy))
    return {
        "grids": [grid.short_name for grid in missing(best)],
        "error_with_grids": best.accuracy,
        "are_published": all(grid.url for grid in missing(best)),
    }
