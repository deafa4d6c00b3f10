"""The constraints as users give them, checked."""

import hashlib
import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.locations import locate
from rbfdask._fit.ingest.rows import check_smoothing
from rbfdask._geometry.centre_lines import centre_line_of
from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.outlines import as_table
from rbfdask._geometry.traces import Lines
from rbfdask._io.arrays import as_floats, finite_rows
from rbfdask._io.constraint_tables import parts_of
from rbfdask._io.lines import read_lines
from rbfdask._io.polygons import Outline, read_polygon
from rbfdask._model.model import Model, load
from rbfdask._model.surface import Surface
from rbfdask.findings import GradientsDropped


class Gradients(NamedTuple):
    places: Floats
    slopes: Floats
    smoothing: Floats


class Bounds(NamedTuple):
    places: Floats
    lower: Floats
    upper: Floats


class Constraints(NamedTuple):
    faults: tuple[Floats, ...] = ()
    # With heights.
    breaklines: tuple[Floats, ...] = ()
    gradients: Gradients | None = None
    inequalities: Bounds | None = None
    start: Surface | None = None
    # Each has one table, if it is given: that of a shore's rings, and a centre line.
    within: tuple[Floats, ...] = ()
    along: tuple[Floats, ...] = ()

    @property
    def names(self) -> list[str]:
        """Of those that are given."""
        return [name for name, given in self._asdict().items() if given]

    @property
    def lines(self) -> Lines | None:
        if not (self.faults or self.breaklines or self.within or self.along):
            return None
        return Lines(self.faults, self.breaklines, *(own[0] if own else None for own in self[-2:]))

    @property
    def rows(self) -> int:
        """About the most that they add to a fit."""
        return sum(len(each.places) for each in (self.gradients, self.inequalities) if each)

    def digests(self) -> list[str]:
        """Of all that changes the model, which the start does not."""
        return [f"{name} {_digest(getattr(self, name))}" for name in self.names if name != "start"]


def check_constraints(
    dimension: int,
    faults: Any = None,
    breaklines: Any = None,
    gradients: Any = None,
    gradient_smoothing: Any = 0.0,
    inequalities: Any = None,
    start: Any = None,
    within: Any = None,
    along: Any = None,
) -> Constraints:
    given = {"faults": faults, "breaklines": breaklines, "within": within, "along": along}
    for name, lines in given.items():
        if lines is not None and dimension != 2:
            verb = "are lines" if name.endswith("s") else "is drawn"
            raise InputError(
                f"``{name}`` {verb} on a map, and these points are {dimension}-D. Choose two "
                "coordinates."
            )
    if gradients is None and np.any(gradient_smoothing):
        raise InputError("``gradient_smoothing`` is that of the ``gradients``. Give those too.")
    return Constraints(
        () if faults is None else _check_lines("faults", faults, 2),
        () if breaklines is None else _check_lines("breaklines", breaklines, 3),
        None if gradients is None else _check_gradients(gradients, gradient_smoothing, dimension),
        None if inequalities is None else _check_bounds(inequalities, dimension),
        None if start is None else _check_start(start, dimension),
        () if within is None else (shore_table(read_polygon(within)),),
        () if along is None else (_check_centre_line(along),),
    )


def check_lines_meet(lines: Lines, box: tuple[Floats, Floats]) -> None:
    centre = [] if lines.centre_line is None else [lines.centre_line]
    for name, own in {
        "faults": lines.faults,
        "breaklines": lines.breaklines,
        "along": centre,
    }.items():
        boxes = (bounding_box(line[:, :2]) for line in own)
        if own and not any(((low <= box[1]) & (high >= box[0])).all() for low, high in boxes):
            subject = "No part of ``along``" if own is centre else f"None of the ``{name}``"
            raise InputError(
                f"{subject} comes within the points' bounds. Check their CRS, their "
                "units and the order of x and y."
            )


def shore_table(outline: Outline) -> Floats:
    if outline.geometry.is_empty:
        raise InputError("``within`` only blanks areas. Give the outline of the water too.")
    water = outline.geometry.difference(outline.blanked) if outline.blanked else outline.geometry
    return as_table(water)


def _check_centre_line(given: Any) -> Floats:
    return centre_line_of(_check_lines("along", read_lines(given, None, has_heights=False)[0], 2))


def _check_lines(name: str, given: Any, width: int) -> tuple[Floats, ...]:
    what = "x and y" if width == 2 else "x, y and the height"
    if isinstance(given, str | os.PathLike) or not isinstance(given, Iterable):
        raise InputError(f"``{name}`` must be a list of lines, each an array with {what}.")
    lines = []
    for number, each in enumerate(given):
        line = as_floats(name, getattr(each, "coords", each))
        if line.ndim != 2 or not width <= line.shape[1] <= 3 or len(line) < 2:
            raise InputError(
                f"``{name}`` must be a list of lines, each with a row of {what} for each of two or "
                f"more vertices. Line {number} has the shape {line.shape}."
            )
        if not np.isfinite(line := line[:, :width]).all():
            raise InputError(f"Line {number} of ``{name}`` has a vertex without {what}. Mend it.")
        line = line[np.append(True, np.diff(line, axis=0).any(axis=1))]
        if not (is_apart := np.diff(line[:, :2], axis=0).any(axis=1)).all():
            x, y = line[is_apart.argmin(), :2]
            raise InputError(
                f"Line {number} of ``{name}`` has two heights at ({x:.10g}, {y:.10g}). Move one "
                "of those vertices a little along the line."
            )
        if len(line) < 2:
            raise InputError(f"Line {number} of ``{name}`` has no length. Leave it out.")
        lines.append(line)
    return tuple(lines)


def _check_gradients(given: Any, smoothing: Any, dimension: int) -> Gradients | None:
    places, slopes = parts_of("gradients", given, ("places", "slopes"), dimension)
    if slopes.shape not in (places.shape, (places.size,) if dimension == 1 else None):
        raise InputError(
            f"The slopes of ``gradients`` must have their places' shape, {places.shape}, not "
            f"{slopes.shape}."
        )
    if isinstance(smoothing, str) or np.shape(smoothing) not in ((), (len(places),)):
        raise InputError("``gradient_smoothing`` must be one number, or one for each gradient.")
    own = np.broadcast_to(check_smoothing(smoothing), len(places))
    tables = places, slopes.reshape(places.shape), own
    if not (is_whole := finite_rows(*tables)).all():
        warn_of_accuracy(GradientsDropped(count=int((~is_whole).sum()), total=len(places)))
    return Gradients(*(table[is_whole] for table in tables)) if is_whole.any() else None


def _check_bounds(given: Any, dimension: int) -> Bounds | None:
    parts = "places", "lower", "upper"
    places, *ends = parts_of("inequalities", given, parts, dimension)
    if any(end.shape not in ((), (len(places),)) for end in ends):
        raise InputError(
            f"Each end of ``inequalities`` must be one number, or {len(places):,}: one a place."
        )
    lower, upper = (np.array(np.broadcast_to(end, len(places))) for end in ends)
    for is_wrong, fault in [
        (~finite_rows(places), "has no finite place"),
        (np.isnan(lower) | np.isnan(upper), "has NaN for an end; an open end is infinite"),
        ((lower > upper) | (lower == np.inf) | (upper == -np.inf), "has no value within its ends"),
    ]:
        if is_wrong.any():
            raise InputError(f"Of ``inequalities``, {rows_in_words(is_wrong)} {fault}. Mend it.")
    return Bounds(places, lower, upper) if len(places) else None


def rows_in_words(is_named: np.ndarray) -> str:
    first, *others = np.flatnonzero(is_named).tolist()
    more = f" and {len(others) - 5:,} more" if len(others) > 5 else ""
    alike = f"; like {', '.join(map(str, others[:5]))}{more}" if others else ""
    return f"row {first} (counting from 0{alike})"


def _check_start(given: Any, dimension: int) -> Surface:
    model = load(locate(given).address) if isinstance(given, str | os.PathLike) else given
    if not isinstance(model, Model):
        raise InputError(f"``start`` must be a model or its path, not {type(given).__name__}.")
    if model.dimension != dimension:
        raise InputError(
            f"``start`` is {model.dimension}-D, and these points are {dimension}-D. Give a model "
            "of nearly the same rows, or leave it out."
        )
    return model._surface


def _digest(tables: Iterable[Floats]) -> str:
    digest = hashlib.sha256()
    for table in tables:
        digest.update(str(table.shape).encode() + table.tobytes())
    return digest.hexdigest()
