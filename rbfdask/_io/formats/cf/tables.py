"""A dataset whose places are variables: stations, trajectories, swaths and curvilinear grids."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.crs import WGS84, as_wkt, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._io.formats.cf.datasets import HeldDataset, loaded
from rbfdask._io.formats.cf.files import Opening
from rbfdask._io.formats.cf.grids import gridded_variables
from rbfdask._io.formats.cf.metadata import (
    GEOGRAPHIC,
    angular_scales,
    crs_and_scales,
    direction_of,
    is_index,
    is_time,
    meaning_of,
    stated_meaning,
    units_of,
    valid_cells,
)
from rbfdask._io.options import Selection
from rbfdask._io.raster import with_data
from rbfdask._io.table import ROWS_PER_PART, Part, Table, runs_of

# Our own such grids have this in place of a registration.
CURVILINEAR = "curvilinear"

# On a grid, these are those of a vector.
_COMPONENTS = ("east", "north", "e", "n")


class CurvilinearGrid(NamedTuple):
    """The nodes of a curvilinear grid."""

    source: str
    # (rows, columns, 2), east first.
    places: np.ndarray
    dimensions: tuple[str, str]
    crs: str | None
    assumes_crs: bool


class _Rows(NamedTuple):
    opening: Opening
    names: list[str]
    places: list[str]
    sizes: dict[str, int]
    # Along the first dimension.
    run: slice
    scales: dict[str, float]
    keeps_gaps: bool


def place_names(
    dataset: Any, coords: Selection = None, values: Selection = None
) -> list[str] | None:
    """The variables that hold east and north for these values, unless a grid's own axes do."""
    given, measured = _variables_named(dataset, coords)[:2], _variables_named(dataset, values)
    if [direction_of(meaning_of(n, dataset[n])) for n in given if dataset[n].ndim > 1] == [0, 1]:
        return given
    if "rbfdask_format" in dataset.attrs and dataset.attrs.get("registration") != CURVILINEAR:
        return None
    gridded = gridded_variables(dataset)
    axes = [name for name in gridded[0].dims if name in dataset.indexes] if gridded else []
    real = [meaning_of(n, dataset[n]) for n in axes if not is_index(dataset[n])]
    if {0, 1} <= set(map(direction_of, real)):
        return None
    has_named_axes = {0, 1} <= {direction_of(meaning_of(n, dataset[n])) for n in axes}
    main = max(dataset.data_vars.values(), key=lambda variable: variable.size, default=None)
    main = dataset[measured[0]] if measured else main
    linked = str(main.encoding.get("coordinates", "")).split() if main is not None else []
    bounds = _cell_bounds(dataset)
    spanned = set() if main is None else set(main.dims)
    found: dict[str | None, str] = {}
    # Those that the data name come first, and then those that say what they are.
    for name, variable in sorted(
        dataset.variables.items(),
        key=lambda v: (v[0] not in linked, not set(v[1].dims) <= spanned, not stated_meaning(v[1])),
    ):
        is_candidate = variable.ndim > 0 and variable.dtype.kind in "fiu" and name not in bounds
        is_candidate &= variable.ndim == 1 or name.casefold() not in _COMPONENTS
        if is_candidate and not (name in dataset.indexes and is_index(variable)):
            found.setdefault(meaning_of(name, variable), name)
    kinds = [GEOGRAPHIC] if has_named_axes else [("x", "y"), GEOGRAPHIC]
    if not (main is not None and "grid_mapping" in main.attrs):
        kinds.reverse()
    pairs = ([found[east], found[north]] for east, north in kinds if {east, north} <= set(found))
    pair = next(pairs, None)
    is_curve = main is not None and main.ndim == 1 and set(dataset.data_vars) <= set(pair or ())
    return None if is_curve and gridded else pair


def _cell_bounds(dataset: Any) -> set[str]:
    """The names of the variables that hold only the edges of others' cells."""
    return {str(variable.attrs.get("bounds")) for variable in dataset.variables.values()}


def _variables_named(dataset: Any, selection: Selection) -> list[str]:
    keys = selection.split(",") if isinstance(selection, str) else np.ravel(selection or ())
    known = {str(name).casefold(): name for name in dataset.variables}
    return [known[key] for key in (str(key).strip().casefold() for key in keys) if key in known]


def curvilinear_of(source: str, dataset: Any, places: list[str]) -> CurvilinearGrid | None:
    east, north = (dataset.variables[name].squeeze() for name in places)
    if east.ndim != 2 or east.dims != north.dims:
        return None
    crs, scales, assumes_crs = _crs_of(dataset, places)
    pair = zip(places, (east, north), strict=True)
    nodes = [
        valid_cells(loaded(v), name).astype(np.float64) * scales.get(name, 1.0) for name, v in pair
    ]
    return CurvilinearGrid(source, np.stack(nodes, axis=-1), east.dims, crs, assumes_crs)


def table_of(
    source: str, dataset: Any, opening: Opening, places: list[str] | None, keeps_gaps: bool
) -> Table:
    """A row for each cell of the chosen variables, with the others spread over their dimensions."""
    dataset, places = _unragged(dataset), places or []
    bounds = _cell_bounds(dataset)
    listed = [*dataset.indexes, *dataset.data_vars, *dataset.coords, *dataset.dims]
    variables = {name: dataset[name].variable for name in listed if name not in bounds}
    variables = {name: v for name, v in variables.items() if v.ndim and v.size}
    names, shapes = list(variables), {name: dict(v.sizes) for name, v in variables.items()}
    spanned = {axis for name in places for axis in shapes[name]}
    helpers = {
        n for v in variables.values() for n in str(v.attrs.get("ancillary_variables")).split()
    }
    measured = [
        name
        for name in dataset.data_vars
        if name in variables and name not in {*places, *helpers} and spanned <= set(shapes[name])
        if variables[name].dtype.kind in "fiu" and not is_time(variables[name])
    ]
    widest = max((shapes[name] for name in measured), key=len, default={})
    measured = [name for name in measured if len(shapes[name]) == len(widest)]
    crs, scales, _ = _crs_of(dataset, places, *measured[:1]) if places else (None, {}, False)

    def split(positions: list[int]) -> list[Part]:
        chosen = [names[position] for position in positions]
        sizes = {axis: size for name in chosen for axis, size in shapes[name].items()}
        if not (fullest := [shapes[name] for name in chosen if len(shapes[name]) == len(sizes)]):
            raise InputError(
                f"{source}: {', '.join(chosen)} do not share their dimensions. Choose other "
                "variables with ``coords=`` and ``values=``."
            )
        length, *others = fullest[0].values()
        parts = []
        for run in runs_of(length, max(ROWS_PER_PART // math.prod(others), 1)):
            rows, count = (
                _Rows(opening, names, places, fullest[0], run, scales, keeps_gaps),
                run.stop - run.start,
            )
            if isinstance(opening, HeldDataset):
                own = HeldDataset.cut_from(dataset, chosen, {next(iter(rows.sizes)): run})
                rows = rows._replace(opening=own, run=slice(0, count))
            parts.append(
                Part(count * math.prod(others), partial(_load, rows), partial(_cells, rows))
            )
        return parts

    is_series = str(dataset.attrs.get("featureType", "timeseries")).lower() == "timeseries"
    times = [n for n in names if is_time(variables[n]) and set(shapes[n]) <= set(widest)]
    if "featureType" not in dataset.attrs:
        times = [n for n in times if variables[n].size > 1 and spanned.isdisjoint(shapes[n])]
    return Table(
        source,
        names,
        [variable.dtype.kind in "fiu" for variable in variables.values()],
        split,
        ordered=False,
        roles=([*map(names.index, places)], []) if places else None,
        crs=crs,
        meanings={names.index(n): str(meaning_of(n, variables[n])) for n in places},
        attributes={p: units_of(variables[n]) for p, n in enumerate(names) if n not in scales},
        auxiliary=frozenset(p for p, name in enumerate(names) if name not in measured),
        series=names.index(times[0]) if times and is_series and places else None,
    )


def _crs_of(
    dataset: Any, places: list[str], measured: str | None = None
) -> tuple[str | None, dict[str, float], bool]:
    mapped = (v for v in dataset.data_vars.values() if "grid_mapping" in v.attrs)
    variable = dataset[measured] if measured else next(mapped, dataset[places[0]])
    crs, scales = crs_and_scales(dataset, variable, places)
    if meaning_of(places[0], dataset[places[0]]) == "longitude" and not is_geographic(crs):
        return as_wkt(WGS84), angular_scales(dataset, places), True
    return crs, scales, False


def _unragged(dataset: Any) -> Any:
    """Give each sample its own station's or profile's variables, and leave out unwritten room."""
    import xarray

    # Counts go first, as they hold for the profiles before any is left out.
    for key in ("sample_dimension", "instance_dimension"):
        listed = {name: v.dims for name, v in dataset.variables.items() if key in v.attrs}
        for name, dimensions in listed.items():
            variable = dataset.variables[name]
            if variable.dims != dimensions:
                raise ValueError(f"{name} gives its stations a second dimension of samples")
            numbers = np.nan_to_num(valid_cells(variable, name), nan=-1).astype(np.int64)
            if key == "instance_dimension":
                coarse, fine = variable.attrs[key], variable.dims[0]
                written = np.flatnonzero(numbers >= 0)
                rows = numbers[written]
            else:
                coarse, fine, counts = variable.dims[0], variable.attrs[key], numbers.clip(0)
                if counts.sum() > dataset.sizes[fine] or _is_written(dataset, fine, counts.sum()):
                    raise ValueError(f"the counts in {name} do not add up to its {fine}")
                rows = np.repeat(np.arange(len(counts)), counts)
                written = np.arange(len(rows))
            if len(written) < dataset.sizes[fine]:
                dataset = dataset.isel({fine: written})
            dataset = dataset.drop_vars(name).isel({coarse: xarray.Variable(fine, rows)})
    return dataset


def _is_written(dataset: Any, dimension: str, sample: int) -> bool:
    """Tell whether every variable has a number at this sample. Spare room has fills or zeros."""
    if sample == dataset.sizes[dimension]:
        return False
    own = {
        n: v for n, v in dataset.variables.items() if dimension in v.dims and v.dtype.kind in "fiu"
    }
    cells = (valid_cells(loaded(v.isel({dimension: [sample]})), name) for name, v in own.items())
    return all(np.nan_to_num(each).any() for each in cells)


def _load(rows: _Rows, positions: list[int]) -> list[np.ndarray]:
    with rows.opening() as dataset:
        flat = _unragged(dataset)
        columns = [_spread(flat, rows, rows.names[position]) for position in positions]
    are_places = [rows.names[position] in rows.places for position in positions]
    return columns if rows.keeps_gaps else with_data(columns, are_places)


def _cells(rows: _Rows, position: int) -> np.ndarray:
    with rows.opening() as dataset:
        return _spread(_unragged(dataset), rows, rows.names[position])


def _spread(dataset: Any, rows: _Rows, name: str) -> np.ndarray:
    import xarray

    first = next(iter(rows.sizes))
    variable = loaded(dataset[name].variable.isel({first: rows.run}, missing_dims="ignore"))
    if variable.dtype.kind in "fiu":
        cells = valid_cells(variable, name)
        cells = cells.astype(np.float32 if cells.dtype == np.float32 else np.float64)
        cells = cells.astype(np.float64) * rows.scales[name] if name in rows.scales else cells
    else:
        cells = np.char.strip(variable.values.astype(str))
    sizes = rows.sizes | {first: rows.run.stop - rows.run.start}
    return xarray.Variable(variable.dims, cells).set_dims(sizes).values.ravel()
