"""A case for every option, and the jobs that the conformance tests make from those.

Which commands take an option comes from the declarations. A test fails until it has a case here.
"""

from dataclasses import fields
from typing import Any, NamedTuple, get_args

import pytest
from awkward_survey import CORNER, CRS

from rbfdask._analysis.options import FoldOptions
from rbfdask._base.options import options_of
from rbfdask._figures.options import PictureOptions
from rbfdask._io.options import InputOptions
from rbfdask._jobs.description import AnyJob
from rbfdask._mapping.options import SurveyOptions
from rbfdask._model.grid.options import AreaOptions, GridOptions, LayerOptions

KINDS = {get_args(job.__annotations__["kind"])[0]: job for job in get_args(AnyJob)}
GRID_KEYS = [*options_of(GridOptions)]


class Case(NamedTuple):
    value: Any
    # Another value, which gives other numbers. None leaves the option out.
    other: Any
    # The job's further keys. None takes away one of its usual ones.
    given: dict[str, Any] = {}  # noqa: RUF012
    # The forms of job in which the manual says that it is refused.
    refused_in: tuple[str, ...] = ()
    # Whether both values must give the same numbers, as two solvers do.
    is_neutral: bool = False


X, Y = CORNER.tolist()
BOUNDS = [X - 50, X + 1050, Y - 50, Y + 550]
_FITTING = {"inputs": ["survey.csv"], "values": "z", "crs": CRS, "anisotropy": [2, 1]}
_FITTING |= {"faults": "faults.csv"}
_ONE_SURFACE, _NODES = _FITTING | {"breaklines": "breaklines.csv"}, {"shape": [24, 14]}
# The usual keys of each form of job. A stack holds its rows apart, and so is a form too.
FORMS = {
    "fit": {"kind": "fit"} | _ONE_SURFACE,
    "grid": {"kind": "grid"} | _ONE_SURFACE | _NODES,
    "map": {"kind": "map"} | _FITTING | _NODES,
    "stack": {"kind": "grid", "by": "day"} | _FITTING | _NODES,
    "evaluate": {"kind": "evaluate", "model": "model.zarr"} | _NODES,
    "targets": {"kind": "evaluate", "model": "model.zarr", "at": "targets.csv"},
    "contour": {"kind": "contour", "model": "model.zarr"} | _NODES,
    "total": {"kind": "total", "model": "model.zarr"},
    "validate": {"kind": "validate"} | _FITTING,
}
_SUFFIXES = {"targets": ".parquet", "contour": ".gpkg", "stack": ".nc", "map": ".tif"}
_SUFFIXES |= {"total": ".csv"}

NO_BREAKLINES = {"breaklines": None}
NO_LINES = NO_BREAKLINES | {"faults": None}
SLOPES = NO_LINES | {"kernel": "cubic", "gradients": "gradients.csv"}
SCALED, FREE_NODES, IN_FOLDS = {"kernel": "sobolev"}, {"shape": None}, {"method": "kfold"}
DRAWN, TRACED = {"plot": "OUT/side.png"}, {"contours": "OUT/side.gpkg"}
# The stored models that the cases use, by the keys that fit them.
MODELS = {
    "model.zarr": {},
    "model2.zarr": {"inputs": ["survey2.csv"]},
    "covariate.zarr": NO_BREAKLINES | {"covariates": "ground"},
    "levelled.zarr": {"inputs": ["crews.csv"], "groups": "crew"},
    "decaying.zarr": NO_LINES | {"kernel": "gaussian(scale=20)", "degree": -1},
}


def reading(name, **keys):
    """The keys by which a file is a job's input, or else its targets."""
    return {"inputs": [name], "at": name} | keys


CASES = {
    "inputs": Case(["survey.csv"], ["survey2.csv"]),
    "model": Case("model.zarr", "model2.zarr"),
    "overwrite": Case(True, None, is_neutral=True),
    # Reading
    "coords": Case("east,y", "x,y"),
    "values": Case("z,w", "z,ground", NO_BREAKLINES),
    "nodata": Case([22.5, X + 636.96], None, reading("markers.csv")),
    "classes": Case(2, [2, 5], reading("cloud.las", values=None), ("stack",)),
    "nondetects": Case("limit", "drop", reading("nondetects.csv")),
    "encoding": Case("cp1250", "cp1252", reading("code page.csv", coords="1,2", values=3)),
    "sheet": Case("autumn", "spring", reading("book.xlsx")),
    "crs": Case(CRS, "EPSG:32733"),
    "to_crs": Case("EPSG:3857", "EPSG:32632"),
    "geographic": Case(
        True, False, NO_LINES | reading("degrees.csv", crs="EPSG:4326", anisotropy=None)
    ),
    "weights": Case("weight", "error", {"smoothing": 100}),
    "errors": Case("error", "weight", {"smoothing": 100}),
    "covariates": Case(
        {"ground": "ground.tif"},
        {"ground": "ground2.tif"},
        NO_BREAKLINES | reading("no ground.csv", model="covariate.zarr"),
    ),
    "groups": Case("crew", "day", reading("crews.csv", model="levelled.zarr")),
    # Fitting
    "kernel": Case("auto", "cubic"),
    "degree": Case(2, 1, {"kernel": "linear"}),
    "anisotropy": Case([[1, 0.5], [-0.2, 2]], [1, 3]),
    "scale": Case(150, "auto", SCALED),
    "smoothing": Case("auto", 50),
    "criterion": Case(
        "loo", "likelihood", NO_BREAKLINES | {"kernel": "multiquadric", "smoothing": "auto"}
    ),
    "max_condition": Case(1e5, 1e7, SCALED),
    "tol": Case(1e-8, 1e-7, {"solver": "cg"}, is_neutral=True),
    "solver": Case("cg", "cholesky", is_neutral=True),
    "duplicates": Case("first", "mean", reading("repeats.csv")),
    "block_size": Case("60m", 90, NO_LINES | IN_FOLDS),
    "block_method": Case("median", "mean", NO_LINES | IN_FOLDS | {"block_size": 120}),
    "log": Case(True, None),
    "transform": Case("log", "sqrt", NO_BREAKLINES),
    "limits": Case([22, None], [23, 25]),
    "variance": Case("local", "global", {"layers": ["std"]}),
    "robust": Case(True, None, reading("blunders.csv")),
    # Constraints
    "faults": Case("faults.csv", "faults2.csv"),
    "breaklines": Case("breaklines.csv", "breaklines2.csv", {}, ("stack",)),
    "within": Case("shore.csv", "shore2.csv", {"faults": None}),
    "along": Case("centre line.csv", "centre line2.csv", reading("channel.csv", faults=None)),
    "gradients": Case("gradients.csv", "gradients2.csv", SLOPES, ("stack", "map")),
    "gradient_smoothing": Case(50, 500, SLOPES, ("stack", "map")),
    "inequalities": Case("inequalities.csv", "inequalities2.csv", NO_BREAKLINES, ("stack",)),
    "start": Case("model.zarr", "model2.zarr", {"solver": "cg"}, ("stack",), is_neutral=True),
    # Many maps
    "by": Case("day", "shift", NO_BREAKLINES),
    "separate": Case(True, False, NO_BREAKLINES | reading("gaps.csv", values="z,w")),
    "angles": Case(True, False, NO_BREAKLINES | {"coords": "x,y", "values": "bearing"}),
    "categories": Case(True, False, NO_BREAKLINES | {"coords": "x,y", "values": "rock"}),
    "vectors": Case(
        True,
        False,
        NO_LINES | reading("degrees.csv", crs="EPSG:4326", anisotropy=None, values="z,w"),
    ),
    # The nodes
    "bounds": Case(BOUNDS, [X, X + 900, Y, Y + 400]),
    "spacing": Case("40m", [50, 25], FREE_NODES),
    "shape": Case([21, 15], [15, 21]),
    "registration": Case("cell", "node"),
    "snap": Case(True, None, FREE_NODES | {"bounds": BOUNDS, "spacing": 40}),
    "like": Case("like.tif", "like2.tif", FREE_NODES),
    "mask_distance": Case("40m", 25),
    "mask_hull": Case(True, None, {"bounds": BOUNDS}),
    "mask_polygon": Case("outline.geojson", "outline2.geojson"),
    "mask_footprint": Case(
        True, None, {"inputs": ["holes.tif"], "values": None}, ("stack", "evaluate", "contour")
    ),
    "exclude_polygon": Case("outline.geojson", "outline2.geojson"),
    # What is written
    "layers": Case(["std", "slope", "upper"], ["gradient"]),
    "dtype": Case("float32", "float64"),
    "exceeds": Case([22, 24.5], 23),
    "cell_means": Case(True, None, {"layers": ["std"]}),
    "realisations": Case(8, 9, {"cutoffs": 23}, ("stack",)),
    "plot": Case("OUT/side.png", None, is_neutral=True),
    "outliers": Case(
        "OUT/side.csv", None, reading("blunders.csv", robust=True), ("stack",), is_neutral=True
    ),
    "offsets": Case(
        "OUT/side.csv", None, reading("crews.csv", groups="crew"), ("stack",), is_neutral=True
    ),
    "report": Case("OUT/side.html", None, {}, ("stack",), is_neutral=True),
    "contours": Case("OUT/side.gpkg", None, is_neutral=True),
    "variable": Case("z", None, DRAWN, is_neutral=True),
    "colormap": Case("magma", None, DRAWN, is_neutral=True),
    "color_range": Case([22, None], None, DRAWN, is_neutral=True),
    "isolines": Case("auto", None, DRAWN, is_neutral=True),
    "shade": Case(False, None, DRAWN, is_neutral=True),
    "dots": Case(False, None, DRAWN, is_neutral=True),
    "cut": Case("z", None, DRAWN, ("grid", "evaluate"), is_neutral=True),
    "slices": Case(2, None, DRAWN, is_neutral=True),
    "at": Case("targets.csv", "targets2.csv"),
    "fourier": Case(True, None, {"model": "decaying.zarr"}),
    "levels": Case([23, 25], 24),
    "interval": Case(1.5, 1),
    "close": Case("above", None, {"levels": 24}),
    # Totals
    "regions": Case("outline.geojson", "outline2.geojson"),
    "minus": Case("model2.zarr", 23, {"realisations": 8}),
    "cutoffs": Case([23, 25], 24, {"realisations": 8}),
    # Validating
    "method": Case("kfold", "loo"),
    "folds": Case(3, 4, IN_FOLDS),
    "fold_size": Case(150, 200, {"method": "blocked"}),
    "seed": Case(1, 2, IN_FOLDS | {"realisations": 8, "cutoffs": 23}, ("stack",)),
}
# Where a job makes a map, these say what else it writes.
_BESIDE_A_MAP = {
    "model": Case("OUT/side.zarr", None, is_neutral=True),
    "levels": Case([23, 25], 24, TRACED, is_neutral=True),
    "interval": Case(1.5, 1, TRACED, is_neutral=True),
    "close": Case("above", None, TRACED, is_neutral=True),
}
# Choosing a model takes most of a map's time, and these options have no part in that.
_APART_FROM_THE_CHOICE = {
    *options_of(InputOptions),
    *GRID_KEYS,
    *("inputs", "overwrite", "to_crs", "dtype", "plot", "outliers", "levels", "interval"),
    *("close", "exceeds", "cell_means", "seed"),
}
# These say what else is written, or how soon the fit ends, so a run may continue with others.
FREE_TO_CHANGE = {"overwrite", "plot", "outliers", "offsets", "report", "start", "contours"}
FREE_TO_CHANGE |= {*_BESIDE_A_MAP, *options_of(PictureOptions)}


def case_of(form, name):
    is_beside = name in _BESIDE_A_MAP and FORMS[form]["kind"] in ("grid", "map")
    return (_BESIDE_A_MAP if is_beside else CASES)[name]


def is_free_to_change(form, name):
    return name in FREE_TO_CHANGE and case_of(form, name).is_neutral


def fields_of(kind):
    return {each.name for each in fields(KINDS[kind])} - {"kind", "output", "grid"}


def keys_of(form):
    """List the options that this form of job declares."""
    if form == "validate":
        return ["inputs", *options_of(SurveyOptions), *options_of(FoldOptions)]
    keys, drawing = sorted(fields_of(FORMS[form]["kind"])), ["plot", *options_of(PictureOptions)]
    if form == "targets":
        return [key for key in keys if key not in (*drawing, "cell_means")]
    if form == "total":
        return [*keys, *options_of(AreaOptions)]
    if form == "evaluate":  # the rest are about a file of targets
        keys = ["model", "overwrite", "limits", "covariates", *options_of(LayerOptions), *drawing]
    return keys if form == "fit" else [*keys, *GRID_KEYS]


def pairs(*forms, refused=False, where=lambda form, name: True):
    """Parametrize a test by each of these forms, and by each option that it takes or refuses."""
    found = [
        (form, name)
        for form in forms
        for name in keys_of(form)
        if name in CASES and (form in case_of(form, name).refused_in) == refused
        # Maps and stacks are drawn by the same call as a grid.
        if where(form, name)
        and not (form in ("map", "stack") and name in options_of(PictureOptions))
    ]
    return pytest.mark.parametrize(("form", "name"), found)


def job_for(form, name, value, folder):
    """Make the document in which this option has this value. It writes within the ``folder``."""
    declared = keys_of(form)
    given = {key: own for key, own in case_of(form, name).given.items() if key in declared}
    if FORMS[form]["kind"] in ("grid", "map"):  # they write a model, where the others read one
        given.pop("model", None)
    if form == "map" and name in _APART_FROM_THE_CHOICE:
        given = {"kernel": "linear"} | given
    keys = {k: own for k, own in (FORMS[form] | given | {name: value}).items() if own is not None}
    keys = {
        k: own.replace("OUT", folder) if isinstance(own, str) else own for k, own in keys.items()
    }
    if nodes := {key: keys.pop(key) for key in GRID_KEYS if key in keys}:
        keys["grid"] = nodes
    return keys | {"output": f"{folder}/out{_SUFFIXES.get(form, '.zarr')}"}
