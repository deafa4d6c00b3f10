"""The polygons of a file or an object, each on its own and with its name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._io.columns.names import words_of
from rbfdask._io.formats.vector.features import has_numbers
from rbfdask._io.opening import reading_file
from rbfdask._io.polygons import (
    Outline,
    area_of,
    areas_in,
    outline_from,
    single_parts,
    source_of_shapes,
    the_short_way,
)

# Words for the field that names a polygon, the likeliest first.
_NAME_WORDS = ("name", "label", "region", "parcel", "zone", "id", "fid")
# A careless outline may cross itself so often, or at a tenth of its vertices.
_MOST_CROSSINGS = 10


class NamedAreas(NamedTuple):
    names: list[str]
    # As they are drawn. Any may be invalid, a closed line, or None.
    shapes: np.ndarray
    # All of them together.
    outline: Outline

    def areas(self, crosses_antimeridian: bool) -> list[Any]:
        """Return each as a valid polygon or multipolygon, which may be empty."""
        import shapely

        shapes = [*map(the_short_way, self.shapes)] if crosses_antimeridian else self.shapes
        valid = shapely.make_valid(shapely.force_2d(shapes))
        return [area_of(valid[[number]]) for number in range(len(valid))]


def read_areas(given: Any) -> NamedAreas:
    if isinstance(given, Outline):
        return NamedAreas(["1"], np.array([given.geometry]), given)
    with reading_file(file := source_of_shapes(given)):
        found = areas_in(file, are_apart=True)._replace(blanks=None)
    _refuse_tangles(found.geometries, str(file))
    names = _names_in(found.fields) or [str(n + 1) for n in range(len(found.geometries))]
    return NamedAreas(names, found.geometries, outline_from(found))


def _refuse_tangles(shapes: np.ndarray, source: str) -> None:
    import shapely

    for shape in shapes[~shapely.is_valid(shapes) & (shapely.get_dimensions(shapes) == 2)]:
        if np.isfinite(shapely.get_coordinates(shape)).all():
            added = len(single_parts(shapely.make_valid(shape))) - len(single_parts(shape))
            if added > max(_MOST_CROSSINGS, shapely.get_num_coordinates(shape) // 10):
                raise InputError(
                    f"An outline in {source} crosses itself again and again, as scattered points "
                    "would. Give polygons, or their vertices in order."
                )


def _names_in(fields: Mapping[str, Any]) -> list[str] | None:
    """Take the field that is called a name, or else the first with a text of its own for each."""
    named = [key for word in _NAME_WORDS for key in fields if word in words_of(key)]
    for key in [*named, *(key for key in fields if not has_numbers(fields[key]))]:
        cells = fields[key].to_pylist()
        names = [
            "" if cell is None else f"{cell:.15g}" if isinstance(cell, float) else str(cell)
            for cell in cells
        ]
        if any(names) and (key in named or len(set(names)) == len(names)):
            return names
    return None
