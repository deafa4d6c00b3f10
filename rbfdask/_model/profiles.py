"""Stations along lines, at which a model gives a profile."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.crs import are_alike, convert, crs_of, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.names import axis_names
from rbfdask._base.units import METRES_PER_DEGREE, Length, in_units
from rbfdask._diagnostics.outputs import warn_if_apart
from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.sphere import check_degrees
from rbfdask._io.covariates import Covariate
from rbfdask._io.lines import read_lines
from rbfdask._io.reprojection import converted_lines, settled_crs
from rbfdask._model.layers import evaluate_layers
from rbfdask._model.surface import Surface
from rbfdask._store.model_record import ModelRecord

MOST_STATIONS = 10_000_000
# A station this near to a line's end, as a share of the spacing, is that end.
_AT_THE_END = 1e-6


def station_names(record: ModelRecord) -> list[str]:
    return ["line", "distance", *(record.coordinate_names or axis_names(len(record.bounds)))]


def profile_layers(record: ModelRecord, layers: tuple[str, ...]) -> tuple[str, ...]:
    """Add the interval to these layers, if the model has one."""
    has_interval = not (record.transform or record.has_gradients or record.deviations is None)
    return tuple(dict.fromkeys([*(("lower", "upper") if has_interval else ()), *layers]))


def along_profile(
    layers: tuple[str, ...], covariates: Sequence[Covariate], surface: Surface, places: Floats
) -> Floats:
    """Evaluate the values and the ``profile_layers``."""
    targets = np.column_stack([places, *(each.at(places) for each in covariates)])
    return evaluate_layers(surface, targets, profile_layers(surface.record, layers))


def stations_along(given: Any, spacing: Length, record: ModelRecord) -> Floats:
    """Return a row for each multiple of the spacing along each line, and for its end.

    A row has the line's number from 1, the distance, and the place in the model's CRS. With
    longitude and latitude, the lines are geodesics and the distance is in metres.
    """
    if (dimension := len(record.bounds)) not in (2, 3):
        raise InputError(f"A profile needs a 2-D or 3-D model, and this one is {dimension}-D.")
    lines, named = read_lines(given, record.coordinate_names, has_heights=dimension == 3)
    crs, box = record.crs, np.transpose(record.bounds[:2])
    source = settled_crs("The profile", np.vstack(lines), named, crs, lambda: box)
    if source and crs and not are_alike(source, crs):
        lines = converted_lines(
            lines, lambda own: np.column_stack(convert(source, crs, *own.T[:2]))
        )
    step, geod = in_units("spacing", spacing, crs), None
    if crs and is_geographic(crs):
        check_degrees(np.abs(np.vstack(lines)[:, :2]).max(axis=0), "The profile's vertices")
        step, geod = step * METRES_PER_DEGREE, crs_of(crs).get_geod()
    lengths = [_edge_lengths(line, geod) for line in lines]
    if (count := sum(own.sum() for own in lengths) / step) > MOST_STATIONS:
        raise InputError(
            f"That is {count:.3g} stations, and the limit is {MOST_STATIONS:,}. Raise ``spacing``."
        )
    tables = (_stations(*each, step, geod) for each in zip(lines, lengths, strict=True))
    rows = np.vstack([np.insert(own, 0, number, axis=1) for number, own in enumerate(tables, 1)])
    bounds = np.transpose(bounding_box(rows[:, 2:])).tolist()
    warn_if_apart("table", bounds, record.bounds, record.frame.is_spherical)
    return rows


def even_stations(line: Floats, count: int, crs: str | None) -> Floats:
    """Return the distance and the place of so many stations, from a line's start to its end."""
    geod = crs_of(crs).get_geod() if crs and is_geographic(crs) else None
    lengths = _edge_lengths(line, geod)
    return _stations(line, lengths, lengths.sum() / (count - 1), geod)


def _edge_lengths(line: Floats, geod: Any) -> Floats:
    steps = np.diff(line, axis=0)
    if geod is None:
        return np.linalg.norm(steps, axis=1)
    return np.hypot(geod.line_lengths(*line.T[:2]), np.linalg.norm(steps[:, 2:], axis=1))


def _stations(line: Floats, lengths: Floats, step: float, geod: Any) -> Floats:
    if not lengths.any():
        return np.insert(line[:1], 0, 0.0, axis=1)
    ends = np.cumsum(lengths)
    # A spacing such as 1km comes back from degrees with some rounding.
    step = float(f"{step:.14g}")
    distances = np.append(
        step * np.arange(max(np.ceil(ends[-1] / step - _AT_THE_END), 1)), ends[-1]
    )
    edges = np.searchsorted(ends, distances)
    shares = 1 - ratio(ends[edges] - distances, lengths[edges])
    starts, stops = line[edges], line[edges + 1]
    places = starts + shares[:, None] * (stops - starts)
    if geod is not None:
        azimuths, _, metres = geod.inv(*starts.T[:2], *stops.T[:2])
        east, places[:, 1], _ = geod.fwd(*starts.T[:2], azimuths, shares * metres)
        places[:, 0] = east + 360 * np.round((starts[:, 0] - east) / 360)
    return np.column_stack([distances, places])
