"""The options that say how files are read. They enter a run's digest through the rows."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from rbfdask._base.checks import finite_number, whole_number
from rbfdask._base.errors import InputError
from rbfdask._base.option_kinds import SWITCH, Kind, Text, Within, choice, numbers
from rbfdask._base.options import option, options_of

# Names or 1-based numbers: one, a sequence, or text with commas between them.
Selection = str | int | Sequence[str | int] | None


def _listed(given: Any) -> list[Any]:
    import numpy as np

    return list(given) if np.ndim(given) else [given]


def _check_markers(name: str, given: Any) -> tuple[float, ...]:
    return tuple(finite_number(name, marker) for marker in _listed(given))


def _check_classes(name: str, given: Any) -> tuple[int, ...]:
    return tuple(whole_number("A class", each, 0) for each in _listed(given))


def _check_crs(name: str, given: Any) -> str | None:
    from rbfdask._base.crs import as_wkt

    return as_wkt(given)


def _check_encoding(name: str, given: Any) -> str:
    try:
        b"x".decode(given, "ignore")  # refuses a codec that is not for text
        return codecs.lookup(given).name
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{given!r} is not an encoding. Give one such as cp1250.") from None


def _parse_covariates(given: Any) -> Any:
    """From text such as "height=dem.tif,cover", or a list of such entries."""
    entries = given.split(",") if isinstance(given, str) else given
    if not (isinstance(entries, list) and all(isinstance(entry, str) for entry in entries)):
        return given
    pairs = [entry.partition("=")[::2] for entry in entries]
    if len({name.strip() for name, _ in pairs}) < len(pairs):
        raise ValueError("a covariate is given twice")
    return {name.strip(): raster.strip() or None for name, raster in pairs}


_COVARIATES = Kind(
    in_jobs=Annotated[dict[Text, Text | None], Within(min_length=1, max_length=64)],
    parse=_parse_covariates,
    parses_keys=True,
    expected="names of covariates, each once",
    metavar="COLUMN[=RASTER],...",
    path="read",
)
COLUMN = Kind(in_jobs=int | Text, metavar="COLUMN")
COLUMNS = Kind(in_jobs=Annotated[list[int | Text], Within(min_length=1)] | Text | int)
_MARKERS = numbers(list[float] | float, check=_check_markers, metavar="N[,...]")
_CLASSES = numbers(
    list[Annotated[int, Within(ge=0, le=255)]] | int, int, check=_check_classes, metavar="N[,...]"
)
_CRS = Kind(in_jobs=Text | int, check=_check_crs, metavar="EPSG:N")
_ENCODING = Kind(in_jobs=Text, check=_check_encoding, metavar="cp1250")


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """For any file of points, be they data or targets."""

    coords: Selection = option(
        None, COLUMNS, "Coordinate columns, by name or 1-based number.", metavar="X,Y"
    )
    nodata: Any = option(None, _MARKERS, "Markers of missing data, such as -9999.")
    classes: Any = option(
        None,
        _CLASSES,
        "The LAS or LAZ classes to keep; 2 is the ground.",
        otherwise="all but noise",
    )
    nondetects: str | None = option(
        None,
        choice("half", "limit", "zero", "drop"),
        "What a cell such as <0.5 counts as.",
        otherwise="an error",
    )
    encoding: str | None = option(
        None, _ENCODING, "The code page of text that is not in Unicode.", otherwise="cp1252"
    )
    sheet: str | int | None = option(
        None,
        COLUMN,
        "The workbook's sheet, or the vector file's layer.",
        metavar="NAME",
        otherwise="the first with numbers",
    )
    crs: Any = option(None, _CRS, "The CRS of the input.", otherwise="its own, if any")


@dataclass(frozen=True, kw_only=True)
class ReadOptions(InputOptions):
    """For the data of a fit. The options are checked on construction."""

    values: Selection = option(
        None, COLUMNS, "Value columns, by name or 1-based number.", metavar="Z[,...]"
    )
    weights: Selection = option(None, COLUMN, "Weights: each divides its point's smoothing.")
    errors: Selection = option(None, COLUMN, "Standard errors, for weights of 1 / error^2.")
    to_crs: Any = option(None, _CRS, "Convert the points to this CRS first.")
    geographic: bool | None = option(
        None, SWITCH, "Fit longitude and latitude on the sphere.", otherwise="as the input says"
    )
    covariates: Any = option(
        None,
        _COVARIATES,
        "Columns that join the trend. A raster gives one at the nodes, and at points that lack it.",
    )
    # Whether points of no known CRS are taken to be in ``to_crs`` already.
    assumes_to_crs: bool = False
    # A column whose labels part the rows into groups.
    by: Selection = None
    # Whether the fit has an anisotropy, which the sphere cannot.
    is_stretched: bool = False
    # Whether the values may be text, as the names of classes are.
    takes_text: bool = False
    # Whether an array's cells that lack a value are rows all the same.
    keeps_gaps: bool = False

    def __post_init__(self) -> None:
        for name, declared in options_of(self).items():
            object.__setattr__(self, name, declared.checked(name, getattr(self, name)))
        for name in ("nodata", "classes"):
            object.__setattr__(self, name, getattr(self, name) or ())
        if self.weights is not None and self.errors is not None:
            raise InputError("Give either ``weights`` or ``errors``, not both.")
