"""What users give as regions: a box, polygons in any CRS, or nothing for all of the data's box."""

import itertools
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import convert, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.times import in_seconds
from rbfdask._geometry.sphere import check_degrees
from rbfdask._io.areas import NamedAreas, read_areas
from rbfdask._io.polygons import Outline, single_parts
from rbfdask._io.reprojection import converted_lines, unwrapped
from rbfdask._model.grid.extent import default_bounds, goes_far_beyond
from rbfdask._model.grid.in_polygon import InPolygon
from rbfdask._model.grid.mask import Mask, shore_of
from rbfdask._model.grid.nodes import Grid, check_bounds
from rbfdask._model.latitude_first import check_grid_order
from rbfdask._model.totals.quadrature import Region
from rbfdask._store.model_record import ModelRecord

MOST_REGIONS = 100_000


def box_in(given: Any, dimension: int) -> Floats | None:
    """Return what was given as the bounds of a box, (d, 2), or None if it is no such thing."""
    try:
        numbers = np.array(in_seconds(given), dtype=np.float64)
    except (TypeError, ValueError):
        return None
    if numbers.ndim != 1 and numbers.shape != (dimension, 2) and numbers.shape != (2, 2):
        return None
    if numbers.size != 2 * dimension:
        raise InputError(
            f"The model is {dimension}-D, so a box needs a low and a high end for each of "
            f"{dimension} axes, not {numbers.size} numbers."
        )
    box = np.array(check_bounds(numbers.reshape(-1, 2)))
    if not np.ptp(box, axis=1).all():
        raise InputError(f"The box {box.tolist()} has no size. Give it as X0,X1,Y0,Y1.")
    return box


def box_region(box: Floats | None, record: ModelRecord, mask: Mask | None) -> Region:
    """Without a ``box``, take that of the grid which a map would have."""
    name = "all" if box is None else "box"
    if box is None:
        given = record.surveyed or record.bounds, record.report.points_used
        box = np.array(default_bounds(mask, *given, record.frame.is_spherical, record.crs))
    elif record.is_latitude_first:
        check_grid_order(Grid(box[:2], shape=(2, 2)), record.bounds)
    if is_geographic(record.crs):
        check_degrees(np.abs(box[:2]).max(axis=1), "The box's corners")
        if np.ptp(box[0]) > 360:
            raise InputError(
                "The box is over 360 degrees wide, so a part would count twice. Narrow it."
            )
    if not np.ptp(box, axis=1).all():
        raise InputError("The points lie in a line or a plane. Give the ``bounds`` to add up.")
    return Region(name, box)


def polygon_regions(given: Any, record: ModelRecord, box: Floats | None = None) -> list[Region]:
    """Read each polygon, in the model's CRS and within any ``box``.

    In 3-D a polygon stands for a prism, as tall as the box or the data.
    """
    import shapely

    if len(record.bounds) < 2:
        raise InputError("A polygon is no region of 1-D data. Give the two ends instead.")
    named = read_areas(given)
    if len(named.names) > MOST_REGIONS:
        raise InputError(
            f"That is {len(named.names):,} regions, and the limit is {MOST_REGIONS:,}. Split them."
        )
    heights, regions = np.array(record.bounds if box is None else box)[2:], []
    for name, area in zip(named.names, _in_models_crs(named, record), strict=True):
        if box is not None:
            area = _polygons_in(area.intersection(shapely.box(*box[:2].T.ravel())))
        corners = np.nan_to_num(np.reshape(area.bounds, (2, 2)).T)
        regions.append(Region(name, np.vstack([corners, heights]), area))
    return regions


def area_of_map(record: ModelRecord) -> tuple[list[Region] | None, bool]:
    """Return any polygon that bounded the model's map, and whether the survey's edge did too."""
    import shapely

    if record.outline:
        wkb, crs, is_within_survey = record.outline
        outline = Outline(shapely.from_wkb(wkb), crs)
    elif shore := shore_of(record.shore):
        outline, is_within_survey = shore, goes_far_beyond(shore, record.bounds, record.crs)
    else:
        return None, True
    box = box_region(None, record, Mask(polygon=outline)).bounds
    return [polygon_regions(outline, record, box)[0]._replace(name="all")], is_within_survey


def united(regions: list[Region]) -> Region:
    import shapely

    area = shapely.union_all([region.area for region in regions])
    bounds = np.vstack([np.reshape(area.bounds, (2, 2)).T, regions[0].bounds[2:]])
    return Region(regions[0].name, bounds, area)


def _in_models_crs(named: NamedAreas, record: ModelRecord) -> list[Any]:
    import shapely

    placed = InPolygon.of(named.outline, record.bounds, record.crs, "A region")
    areas = list(map(_polygons_in, named.areas(placed.crosses_antimeridian)))
    if placed.conversion:
        areas = [_converted(area, *placed.conversion[::-1]) for area in areas]
    if not is_geographic(record.crs):
        return areas
    check_degrees(np.abs(shapely.get_coordinates(areas)).max(axis=0), "A region's vertices")

    def near_the_data(part: Any) -> Any:
        turns = round((np.mean(record.bounds[0]) - part.centroid.x) / 360)
        return shapely.transform(part, lambda places: places + np.array([360.0 * turns, 0.0]))

    moved = (shapely.union_all([*map(near_the_data, shapely.get_parts(area))]) for area in areas)
    return list(map(_polygons_in, moved))


def _converted(area: Any, source: str, target: str) -> Any:
    """Convert an area, with more vertices where its edges curve."""
    import shapely

    def moved(places: Floats) -> Floats:
        return np.column_stack(convert(source, target, places[:, 0], places[:, 1], is_quiet=True))

    def ring_of(ring: Any) -> Floats:
        vertices = np.vstack(converted_lines([shapely.get_coordinates(ring)], moved))
        if not is_geographic(target):
            return vertices
        vertices = unwrapped(vertices)
        if abs(vertices[0, 0] - vertices[-1, 0]) < 180:
            return vertices
        pole = np.copysign(90.0, vertices[:, 1].mean())  # It goes round the nearer pole.
        return np.vstack([vertices, [vertices[-1, 0], pole], [vertices[0, 0], pole]])

    parts = []
    for part in shapely.get_parts(area):
        whole, *holes = (
            shapely.make_valid(shapely.Polygon(ring_of(r))) for r in shapely.get_rings(part)
        )
        turns = (-360, 0, 360) if is_geographic(target) else (0,)
        for hole, turn in itertools.product(holes, turns):
            whole = whole.difference(shapely.affinity.translate(hole, turn))
        parts.append(whole)
    return _polygons_in(shapely.union_all(parts))


def _polygons_in(shape: Any) -> Any:
    import shapely

    parts = single_parts(shape)
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
