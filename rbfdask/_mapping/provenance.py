"""The attributes by which an output says how it was made, and so how to make it again."""

import json
import os
import shlex
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from rbfdask._base.crs import as_wkt
from rbfdask._base.options import Options, given_in, options_of, with_paths
from rbfdask._mapping.survey import Survey
from rbfdask._model.grid.options import GridOptions
from rbfdask._model.grid.request import GridRequest
from rbfdask.kernels._names import choose_kernel, describe_kernel

_MOST_NAMED_INPUTS = 10
_IN_MEMORY = "(data in memory)"


def provenance_of_map(survey: Survey, request: GridRequest) -> dict[str, str]:
    """The kernel and the nodes are spelled out, so that other defaults would not change them."""
    options, settings, grid = survey.options, survey.settings, request.grid
    resolved: dict[str, Any] = {}
    if not isinstance(options.kernel, str):
        kernel = options.kernel and choose_kernel(options.kernel, settings.dimension)
        resolved["kernel"] = (
            "auto" if settings.chooses_kernel else describe_kernel(kernel or settings.kernel)
        )
        resolved |= {} if kernel else {"scale": None}
    if survey.source.value_shape:
        resolved["separate"] = survey.is_separate
    if not survey.like:
        resolved["bounds"] = [end for pair in grid.bounds for end in pair]
        resolved |= {
            "registration": grid.registration,
            "snap": None,
            "spacing": None,
            "shape": None,
        }
        resolved |= (
            {"spacing": list(grid.spacing)} if all(grid.spacing) else {"shape": list(grid.shape)}
        )
    return provenance("grid" if survey.is_plain else "map", survey.inputs, options, resolved)


def provenance(
    command: str, inputs: Sequence[Any], options: Options, resolved: dict[str, Any] | None = None
) -> dict[str, str]:
    """Return the options as JSON that ``make_map`` takes, and as a command line."""
    declared = options_of(options) | options_of(GridOptions)
    given = given_in(with_paths(options, _without_folders)) | (resolved or {})
    kept = {
        name: _as_data(name, value, bool(declared[name].path))
        for name, value in given.items()
        if value is not None
        and name in declared
        and (declared[name].in_identity or command == "contour")
        and name != "overwrite"
    }
    names = [_without_folders(each) for each in inputs[:_MOST_NAMED_INPUTS]]
    line = ["rbfdask", command, *names, *["..."] * (len(inputs) > len(names))]
    line += [_as_flag(name, value) for name, value in kept.items()]
    plain = {"plain": True} if command == "grid" else {}
    return {"rbfdask_options": json.dumps(plain | kept), "history": shlex.join(line)}


def _without_folders(path: Any) -> str:
    """An output goes to others, so it has no server's folders and no URL's signature."""
    if not isinstance(path, str | os.PathLike):
        return _IN_MEMORY
    text = os.fspath(path)
    if "://" in text:
        return text.partition("?")[0].rstrip("/").rpartition("/")[2]
    return PurePath(text).name if PurePath(text).is_absolute() else text


def _as_data(name: str, value: Any, is_file: bool) -> Any:
    if isinstance(value, str | float | int | None):
        return value
    if name == "covariates":
        return {key: _as_data("", raster, is_file=True) for key, raster in value.items()}
    if name in ("crs", "to_crs"):
        return as_wkt(value)
    return _IN_MEMORY if is_file else list(value)


def _as_flag(name: str, value: Any) -> str:
    word = name.replace("_", "-")
    if isinstance(value, bool):
        return "--" + (word if value else f"no-{word}")
    if isinstance(value, dict):
        value = [f"{key}={raster}" if raster else key for key, raster in value.items()]
    rows = value if isinstance(value, list) else [value]
    entries = [entry for row in rows for entry in (row if isinstance(row, list) else [row])]
    return f"--{word}={','.join('' if entry is None else str(entry) for entry in entries)}"
