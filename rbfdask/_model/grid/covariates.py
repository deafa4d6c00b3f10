"""A model's covariates at the nodes of a grid."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

from rbfdask._base.crs import are_alike
from rbfdask._base.errors import InputError
from rbfdask._io.arrays import as_floats
from rbfdask._io.covariates import Covariate
from rbfdask._io.in_memory import is_frame, is_path, is_xarray
from rbfdask._io.raster import Raster
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.grid.rasters import in_memory
from rbfdask._model.targets import check_given
from rbfdask._store.model_record import ModelRecord


def covariates_on(record: ModelRecord, grid: Grid, given: Any) -> tuple[Covariate, ...]:
    """From one raster or array, a list of them in the model's order, or a mapping by name."""
    names = list(record.report.covariates)
    check_given(names, given is not None)
    if not names or not isinstance(grid, Grid):
        return ()
    return for_nodes(names, _by_name(names, given), grid, record.crs)


def for_regions(records: Sequence[ModelRecord], given: Any) -> list[tuple[Covariate, ...]]:
    """Open the rasters of each model's covariates. The models share those of one name."""
    names = list(dict.fromkeys(name for record in records for name in record.report.covariates))
    check_given(names, given is not None)
    if not names:
        return [()] * len(records)
    opened = for_nodes(names, _by_name(names, given), len(records[0].bounds), records[0].crs)
    return [tuple(opened[names.index(name)] for name in own.report.covariates) for own in records]


def _by_name(names: list[str], given: Any) -> Mapping[str, Any]:
    if isinstance(given, Mapping):
        return given
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if len(listed) != len(names):
        raise InputError(f"``covariates`` must have one entry each for {', '.join(names)}.")
    return dict(zip(names, listed, strict=True))


def for_nodes(
    names: list[str], given: Mapping[str, Any], grid: Grid | int, crs: str | None
) -> tuple[Covariate, ...]:
    """Without a ``grid``, give the dimension. Arrays then have no place, and are refused."""
    dimension = len(grid.shape) if isinstance(grid, Grid) else grid
    folded = {str(name).casefold(): source for name, source in given.items()}
    covariates = []
    for name in names:
        if (source := folded.pop(name.casefold(), None)) is None:
            raise InputError(
                f"The covariate {name} is needed at every node. Give its raster in "
                f"``covariates``, as in {name}=FILE."
            )
        if isinstance(source, Covariate):
            covariates.append(source)
        elif is_path(source) or is_xarray(source) or is_frame(source):
            covariates.append(Covariate.of_raster(name, source, crs, dimension))
        elif not isinstance(grid, Grid):
            raise InputError(f"Give the covariate {name} as a raster: a path, or a DataArray.")
        else:
            covariates.append(Covariate(name, _as_raster(name, source, grid)))
    if folded:
        raise InputError(f"The model has {', '.join(names)}, and no covariate {min(folded)}.")
    return tuple(covariates)


def identity_of(covariate: Covariate) -> str:
    """Digest its numbers and their places, as a rerun must not join the chunks of two rasters."""
    raster, digest = covariate.raster, hashlib.sha256()
    assert raster
    if raster.crs and covariate.crs and not are_alike(covariate.crs, raster.crs):
        digest.update(raster.crs.encode())
    for nodes in raster.axes.values():
        digest.update(nodes.tobytes())
    for window in raster.windows():
        digest.update(covariate.read(window).tobytes())
    return digest.hexdigest()


def _as_raster(name: str, given: Any, grid: Grid) -> Raster:
    if (array := as_floats("covariates", given)).shape != grid.shape[::-1]:
        raise InputError(
            f"The covariate {name} must have the grid's shape, {grid.shape[::-1]} with x last, "
            f"not {array.shape}."
        )
    return in_memory(name, [name], array[None], grid, None)
