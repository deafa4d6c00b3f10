"""What is asked of a grid, and the dataset that this makes of a model."""

import hashlib
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfdask._base.crs import crs_of, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.names import axis_names, variable_names
from rbfdask._base.options import checked_options, digest_entries
from rbfdask._geometry.sphere import check_degrees
from rbfdask._io.cf_tables import CURVILINEAR, Mesh
from rbfdask._io.covariates import Covariate
from rbfdask._io.exports import EXPORTED, GEOTIFF, TABLES
from rbfdask._model import costs
from rbfdask._model.grid.covariates import identity_of
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.masking import check_mask
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.grid.options import LayerOptions
from rbfdask._model.layers import with_layer_names
from rbfdask._runtime.planning import Cost, Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._store.grid_layout import CRS_VARIABLE, GridLayout
from rbfdask._store.model_record import ModelRecord
from rbfdask._store.runs import digest
from rbfdask.kernels._names import describe_kernel


@dataclass(frozen=True)
class GridRequest(LayerOptions):
    grid: Grid
    mask: Mask | None = None
    # That of the file to be made from the zarr store, if there is one.
    suffix: str | None = None
    covariates: tuple[Covariate, ...] = ()
    # Whether the nodes beyond the model's reach are masked too.
    masks_unknown: bool = False
    warns_of_range: bool = False
    # If the nodes are curvilinear, ``grid`` only counts them.
    mesh: Mesh | None = None

    @classmethod
    def of(cls, grid: Grid, mask: Mask | None, output: str = "", **options: Any) -> "GridRequest":
        """``output`` is the output's suffix, and ``options`` are ``LayerOptions`` to check."""
        if (dtype := options.get("dtype", float)) is float:
            dtype = "float64"
        options["dtype"] = dtype.__name__ if isinstance(dtype, type) else str(dtype)
        suffix = output if output in EXPORTED else None
        return cls(grid, mask, suffix, **checked_options(LayerOptions, options))

    @property
    def identity(self) -> dict[str, str]:
        """Stored runs have the first fields in their digests by position, and the rest by name."""
        parts: list[Any] = [self.grid.bounds, self.grid.shape, self.grid.registration, *self.layers]
        if self.dtype != "float64":
            parts.append(self.dtype)
        if self.mask:
            parts += self.mask._as_data()
        parts += map(identity_of, self.covariates)
        released = "grid", "layers", "dtype", "mask", "suffix"
        if self.mesh:
            parts.append(hashlib.sha256(self.mesh.places.tobytes()).hexdigest())
        parts += digest_entries(self, but=(*released, "covariates", "warns_of_range", "mesh"))
        return {"grid options": digest(parts)}

    @property
    def chunks(self) -> tuple[int, ...]:
        """A chunk's shape, (..., y, x): as near a cube of one tile's targets as can be."""
        shape = self.grid.shape[::-1]
        chunks, room = list(shape), float(costs.TARGETS_PER_TILE)
        for done, axis in enumerate(np.argsort(shape)):
            chunks[axis] = min(shape[axis], max(round(room ** (1 / (len(shape) - done))), 1))
            room /= chunks[axis]
        return tuple(chunks)

    def check(self, dimension: int, is_spherical: bool) -> None:
        grid = self.grid
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be an rbfdask.Grid, not {type(grid).__name__}.")
        if len(grid.shape) != dimension:
            raise InputError(
                f"The model is {dimension}-D and the grid {len(grid.shape)}-D. "
                "Give the grid one pair of bounds for each coordinate."
            )
        if self.mesh and (self.suffix in (*GEOTIFF, *TABLES) or self.plot):
            raise InputError(
                f"The grid of {self.mesh.source} is curvilinear, which only .nc and .zarr hold. "
                "Write one of those, with no ``plot``."
            )
        if is_spherical and not self.mesh:
            inset = np.outer(grid.spacing, [0.5, -0.5]) * (grid.registration == "cell")
            check_degrees(np.abs(grid.bounds + inset).max(axis=1), "The grid's nodes")
        if self.suffix in GEOTIFF and (dimension != 2 or not all(grid.spacing)):
            raise InputError("GeoTIFF holds 2-D grids of some extent. Write .zarr or .nc instead.")
        check_mask(self.mask, dimension)

    def cost(self, points: int, columns: int, is_spherical: bool) -> Cost:
        """Estimate the work as if nothing were masked."""
        shape = self.grid.shape
        tiles = math.prod(-(-n // chunk) for n, chunk in zip(shape[::-1], self.chunks, strict=True))
        sizes = math.prod(shape), tiles, points, len(shape) + is_spherical, columns
        cost = costs.evaluation_cost(*sizes, self.layers)
        share = np.dtype(self.dtype).itemsize / 8 * (2 if self.suffix else 1)
        return cost._replace(written=share * cost.written)

    def plan(self, resources: Resources, free: float, *model: Any) -> Plan:
        """``model`` is as for ``cost``."""
        targets, cost = math.prod(self.grid.shape), self.cost(*model)
        return make_plan(resources, model[0], targets=targets, evaluation=cost, free=free)

    def layout(self, record: ModelRecord) -> GridLayout:
        sizes = () if record.value_names else record.value_shape
        leading = {
            f"component_{i}" if len(sizes) > 1 else "component": n for i, n in enumerate(sizes)
        }
        facts = {
            "kernel": describe_kernel(record.kernel),
            "degree": record.degree,
            "points_used": record.report.points_used,
            "residual": record.report.residual,
        }
        layout = self.layout_of(record.value_names or ("values",), record.crs, facts)
        return layout._replace(leading=leading)

    def layout_of(
        self, columns: Sequence[str], crs: str | None, facts: dict[str, Any]
    ) -> GridLayout:
        """For values of these names. The ``facts`` of their fit join the attributes."""
        grid, dimension, places = self.grid, len(self.grid.shape), {}
        names = axis_names(dimension)
        axes = dict(reversed(list(zip(names, grid.axes, strict=True))))
        nodes: dict[str, Any] = {
            "registration": grid.registration,
            "spacing": list(grid.spacing),
            "bounds": [bound for pair in grid.bounds for bound in pair],
        }
        if self.mesh:
            axes = dict(zip(variable_names(self.mesh.dimensions), axes.values(), strict=True))
            plain = ("longitude", "latitude") if is_geographic(crs) else ("easting", "northing")
            names, nodes = list(variable_names(plain, axes)), {"registration": CURVILINEAR}
            places = dict(zip(names, np.moveaxis(self.mesh.places, -1, 0), strict=True))
        own = variable_names(columns, taken=(*axes, *places, CRS_VARIABLE))
        layered = with_layer_names([name[:48] for name in own], self.layers, dimension)[len(own) :]
        variables = own + variable_names(layered, taken=(*axes, *places, *own))
        order = {"variable_order": "/".join(variables)}  # a store lists them by name
        attributes = {"Conventions": "CF-1.8"} | nodes | facts | order
        described = {name: {"long_name": name} for name in axes}
        described |= _descriptions(crs, None if self.mesh else grid, names, variables)
        return GridLayout(
            variables, {}, axes, self.chunks, self.dtype, attributes, described, places
        )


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
