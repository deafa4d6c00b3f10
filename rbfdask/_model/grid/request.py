"""What is asked of a grid, and the dataset that this makes of a model."""

import hashlib
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.crs import crs_of, horizontal_unit, is_geographic, vertical_unit
from rbfdask._base.errors import InputError
from rbfdask._base.names import axis_names, variable_names
from rbfdask._base.options import checked, resolved
from rbfdask._base.times import TIME_ATTRIBUTES
from rbfdask._base.transforms import Transform
from rbfdask._geometry.sphere import check_degrees
from rbfdask._io.covariates import Covariate
from rbfdask._io.formats.cf.tables import CURVILINEAR, CurvilinearGrid
from rbfdask._io.writing.grids import EXPORTED, GEOTIFF, TABLES
from rbfdask._model import costs
from rbfdask._model.grid.covariates import identity_of
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.masking import check_mask
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.grid.options import ABOVE, LayerOptions
from rbfdask._model.layers import quantities_of, with_layer_names
from rbfdask._model.surface import POWER
from rbfdask._runtime.planning import Cost, Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._store.grid_layout import CRS_VARIABLE, GridLayout
from rbfdask._store.identity import Identity
from rbfdask._store.model_record import ModelRecord
from rbfdask.kernels._names import describe_kernel

REALISATION = "realisation"

_NO_MASK = dict.fromkeys(["mask_distance", "mask_hull", "mask_polygon"])
_LONGEST_COARSE_SIDE = 2000
# These layers are in the values' own unit.
_IN_VALUES_UNIT = ("std", "lower", "upper")

# Slow nodes come in so many chunks of at least this size, for the workers and the progress bar.
_FEWEST_SLOW_CHUNKS, _LEAST_SLOW_CHUNK = 16, 64**2


class Columns(NamedTuple):
    """The values that a grid holds. Without names they are one variable, of this shape a node."""

    names: Sequence[str] | None
    shape: tuple[int, ...]
    units: Sequence[str | None] | None
    transforms: Sequence[Transform | None]


@dataclass(frozen=True)
class GridRequest(LayerOptions):
    grid: Grid
    mask: Mask | None = None
    # The suffix of the exported file, or None for zarr.
    export_suffix: str | None = None
    covariates: tuple[Covariate, ...] = ()
    # Whether the nodes beyond the model's reach are masked too.
    masks_beyond_survey: bool = False
    warns_of_range: bool = False
    # If the nodes are curvilinear, ``grid`` only counts them.
    curvilinear: CurvilinearGrid | None = None
    # Columns that are fitted apart must not share their draws, so each has a stream of the seed.
    stream: int = 0

    @classmethod
    def of(cls, grid: Grid, mask: Mask | None, output: str = "", **options: Any) -> "GridRequest":
        """``output`` is the output's suffix, and ``options`` are ``LayerOptions`` to check."""
        suffix = output if output in EXPORTED else None
        return cls(grid, mask, suffix, **vars(checked(LayerOptions, options)))

    @property
    def identity(self) -> Identity:
        grid, masks = self.grid, self.mask._identity if self.mask else _NO_MASK
        return {
            "bounds": grid.bounds,
            "shape": grid.shape,
            "registration": grid.registration,
            "like": self.curvilinear
            and hashlib.sha256(self.curvilinear.places.tobytes()).hexdigest(),
            **masks,
            "automatic_mask": self.masks_beyond_survey,
            "covariate_rasters": list(map(identity_of, self.covariates)),
            **resolved(self, LayerOptions),
        }

    def coarser(self, nodes: int) -> "GridRequest":
        """Return a request for the best surface at no more than so many nodes, for a quick look."""
        grid = self.grid
        most = min(max(round(nodes ** (1 / len(grid.shape))), 2), _LONGEST_COARSE_SIDE)
        shape = [min(side, most) for side in grid.shape]
        coarse = Grid(grid.bounds, shape=shape, registration=grid.registration)
        plain = replace(self, cell_means=False, realisations=None, exceeds=())
        return plain if self.curvilinear else replace(plain, grid=coarse)

    @property
    def _has_errors(self) -> bool:
        return POWER in quantities_of(self.all_layers)

    @property
    def chunks(self) -> tuple[int, ...]:
        """A chunk's shape, (..., y, x): as near a cube of one tile's targets as can be."""
        shape = self.grid.shape[::-1]
        chunks, room = list(shape), float(costs.TARGETS_PER_TILE)
        if self._has_errors or self.cell_means:
            room = min(room, max(math.prod(shape) / _FEWEST_SLOW_CHUNKS, _LEAST_SLOW_CHUNK))
        for done, axis in enumerate(np.argsort(shape)):
            chunks[axis] = min(shape[axis], max(round(room ** (1 / (len(shape) - done))), 1))
            room /= chunks[axis]
        return tuple(chunks)

    def check_for(self, dimension: int, is_spherical: bool, has_time: bool) -> None:
        grid = self.grid
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be an rbfdask.Grid, not {type(grid).__name__}.")
        if len(grid.shape) != dimension:
            raise InputError(
                f"The model is {dimension}-D and the grid {len(grid.shape)}-D. "
                "Give the grid one pair of bounds for each coordinate."
            )
        if self.curvilinear and self.export_suffix in (*GEOTIFF, *TABLES):
            raise InputError(
                f"The grid of {self.curvilinear.source} is curvilinear, which only .nc and .zarr "
                "hold. Write one of those."
            )
        if is_spherical and not self.curvilinear:
            inset = np.outer(grid.spacing, [0.5, -0.5]) * (grid.registration == "cell")
            check_degrees(np.abs(grid.bounds + inset).max(axis=1), "The grid's nodes")
        if self.export_suffix in GEOTIFF and (
            dimension - has_time != 2 or not all(grid.spacing[:2])
        ):
            raise InputError("GeoTIFF holds 2-D grids of some extent. Write .zarr or .nc instead.")
        if self.curvilinear and self.cell_means:
            raise InputError("``cell_means`` needs a regular grid, and ``like`` is curvilinear.")
        check_mask(self.mask, dimension)

    def cost(self, points: int, columns: int, dimension: int) -> Cost:
        """Estimate the work as if nothing were masked. The ``dimension`` is that of the frame."""
        shape = self.grid.shape
        tiles = math.prod(-(-n // chunk) for n, chunk in zip(shape[::-1], self.chunks, strict=True))
        sizes = math.prod(shape), tiles, points, dimension, columns
        cost = costs.evaluation_cost(*sizes, self.all_layers, realisations=self.realisations or 0)
        if self.cell_means:  # A cell has several nodes, and more if it holds several points.
            nodes = 4 ** len(shape) * max(points / sizes[0], 1)
            means = costs.evaluation_cost(*sizes, (), realisations=self.realisations or 0).seconds
            errors = costs.CELL_ERROR_SECONDS * sizes[0] * self._has_errors
            cost = cost._replace(seconds=means * nodes + errors)
        written, copies = (
            cost.written * np.dtype(self.dtype).itemsize / 8,
            1 + bool(self.export_suffix),
        )
        return cost._replace(
            written=copies * written, seconds=cost.seconds + copies * written * costs.BYTE_SECONDS
        )

    def plan(
        self, resources: Resources, free: float, points: int, columns: int, dimension: int
    ) -> Plan:
        targets, cost = math.prod(self.grid.shape), self.cost(points, columns, dimension)
        return make_plan(resources, points, targets=targets, evaluation=cost, free=free)

    def layout(self, record: ModelRecord) -> GridLayout:
        count = math.prod(record.given_shape)
        columns = Columns(
            record.value_names, record.given_shape, record.units, [record.transform] * count
        )
        layout = self.layout_of(columns, record.crs, record.has_time)
        return layout._replace(attributes=layout.attributes | facts_of(record))

    def layout_of(self, columns: Columns, crs: str | None, has_time: bool) -> GridLayout:
        sizes = () if columns.names else columns.shape
        leading = {
            f"component_{i}" if len(sizes) > 1 else "component": n for i, n in enumerate(sizes)
        }
        grid, dimension, places = self.grid, len(self.grid.shape), {}
        names = axis_names(dimension, has_time)
        axes: dict[str, Any] = dict(reversed(list(zip(names, grid.axes, strict=True))))
        nodes: dict[str, Any] = {
            "registration": grid.registration,
            "spacing": list(grid.spacing),
            "bounds": [bound for pair in grid.bounds for bound in pair],
        }
        if self.curvilinear:
            axes = dict(
                zip(variable_names(self.curvilinear.dimensions), axes.values(), strict=True)
            )
            plain = ("longitude", "latitude") if is_geographic(crs) else ("easting", "northing")
            names, nodes = list(variable_names(plain, axes)), {"registration": CURVILINEAR}
            places = dict(zip(names, np.moveaxis(self.curvilinear.places, -1, 0), strict=True))
        chunks = self.chunks
        if self.realisations:
            axes, chunks = {REALISATION: np.arange(self.realisations)} | axes, (1, *chunks)
        own = variable_names(columns.names or ["values"], taken=(*axes, *places, CRS_VARIABLE))
        layered = with_layer_names([name[:48] for name in own], self.all_layers, dimension)[
            len(own) :
        ]
        variables = own + variable_names(layered, taken=(*axes, *places, *own))
        order = {"variable_order": "/".join(variables)}  # a store lists them by name
        attributes = {"Conventions": "CF-1.8"} | nodes | order
        described = {name: {"long_name": name} for name in axes}
        described |= _descriptions(crs, None if self.curvilinear else grid, names, variables)
        if has_time:
            described["time"] |= TIME_ATTRIBUTES
        for number, name in enumerate(own):
            transform = columns.transforms[number]
            unit = columns.units[number] if columns.units else None
            unit = transform.attributes.get("units") if transform else unit
            units = layer_units(unit, self.all_layers, dimension, crs)
            for variable, layer_unit in zip(variables[number :: len(own)], units, strict=True):
                described[variable] |= {"units": layer_unit} if layer_unit else {}
            described[name] |= transform.attributes if transform else {}
        return GridLayout(
            variables, leading, axes, chunks, self.dtype, attributes, described, places
        )


def facts_of(record: ModelRecord) -> dict[str, Any]:
    """Return what a grid's attributes say of the model behind it."""
    report = record.report
    chosen = {key: getattr(report, key) for key in ("smoothing", "anisotropy", "validated_error")}
    return {
        "kernel": describe_kernel(record.kernel),
        "degree": record.degree,
        "points_used": report.points_used,
        "residual": report.residual,
    } | {
        key: np.ravel(fact).tolist() if np.ndim(fact) else fact
        for key, fact in chosen.items()
        if fact
    }


def layer_units(
    unit: str | None, layers: Sequence[str], dimension: int, crs: str | None
) -> list[str | None]:
    """List the unit of the values, and then of each variable that the layers add, where known."""
    is_in_metres = crs and dimension == 2 and not is_geographic(crs) and horizontal_unit(crs) == 1
    known = dict.fromkeys(_IN_VALUES_UNIT, unit)
    if unit and is_in_metres and vertical_unit(crs) in (None, 1):
        known |= dict.fromkeys(("slope", "gradient"), f"{unit} m-1")
        known |= dict.fromkeys(("laplacian", "hessian"), f"{unit} m-2")
    known |= {layer: "1" for layer in layers if layer.startswith(ABOVE)}
    counts = [len(with_layer_names([""], [layer], dimension)) - 1 for layer in layers]
    return [unit, *(known.get(k) for k, n in zip(layers, counts, strict=True) for _ in range(n))]


def _descriptions(
    wkt: str | None, grid: Grid | None, axes: list[str], variables: tuple[str, ...]
) -> dict[str, dict[str, Any]]:
    """The attributes of each array, as the CF conventions have them."""
    described: dict[str, dict[str, Any]] = {
        name: {"long_name": name} for name in (*axes, *variables)
    }
    for name in set(axes) & set("xyz"):
        described[name]["axis"] = name.upper()
    if wkt is None:
        return described
    crs, by_axis = crs_of(wkt), dict(zip("XY", axes, strict=False))
    for axis in crs.to_2d().cs_to_cf():
        if name := by_axis.get(axis.get("axis", ""), ""):
            described[name].update({k: v for k, v in axis.items() if grid or k != "axis"})
    plain: dict[str, Any] = {"crs_wkt": crs.to_wkt()}
    with suppress(KeyError):  # pyproj looks for a parameter that has been left at its default
        plain = {key: list(v) if isinstance(v, tuple) else v for key, v in crs.to_cf().items()}
    # GDAL and rioxarray read ``spatial_ref`` and ``GeoTransform``.
    described[CRS_VARIABLE] = plain | {"spatial_ref": plain["crs_wkt"]}
    if grid:
        margin = 0.5 * (grid.registration == "node")
        (west, _), (south, _) = grid.bounds[:2]
        east, north = grid.spacing[:2]
        corner = west - margin * east, east, 0.0, south - margin * north, 0.0, north
        described[CRS_VARIABLE]["GeoTransform"] = " ".join(map(repr, corner))
    for name in variables:
        described[name]["grid_mapping"] = CRS_VARIABLE
    return described
