"""The options that say how files are read. They enter a run's identity through the rows."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from rbfdask._base.errors import InputError
from rbfdask._base.option_kinds import (
    LISTED,
    FileOrData,
    Form,
    OrObject,
    Step,
    Switch,
    Text,
    Within,
    as_list,
    as_plain,
)
from rbfdask._base.options import Options, option, pick

# Names or 1-based numbers: one, a sequence, or text with commas between them.
Selection = str | int | Sequence[str | int] | None


def _known_encoding(name: str) -> str:
    try:
        b"x".decode(name, "ignore")  # refuses a codec that is not for text
    except (LookupError, ValueError):
        raise InputError(f"{name!r} is not an encoding. Give one such as cp1250.") from None
    return name


def _as_covariates(given: Any) -> Any:
    """Read text such as "height=dem.tif,cover", or a list of such entries."""
    entries = given.split(",") if isinstance(given, str) else given
    if not (isinstance(entries, list | tuple) and all(isinstance(e, str) for e in entries)):
        return given
    pairs = [entry.partition("=")[::2] for entry in entries]
    if len({name.strip() for name, _ in pairs}) < len(pairs):
        raise ValueError("must name each covariate once")
    return {name.strip(): raster.strip() or None for name, raster in pairs}


def _as_markers(given: Any) -> Any:
    return [] if isinstance(given, str) and given.lower() in ("", "none") else as_list(given)


def _as_names(given: Any) -> Any:
    plain = as_plain(given)
    entries = plain if isinstance(plain, list) else [plain]
    if any(isinstance(entry, float) and entry % 1 for entry in entries):
        raise ValueError("must name a column. Put these numbers in a column of the data")
    return plain


_NAMED = Step("before", _as_names)
Column = Annotated[Text | int, _NAMED, Form("COLUMN")]
Columns = Annotated[Annotated[list[Text | int], Within(min_length=1)] | Text | int, _NAMED]
Crs = Annotated[Any, OrObject(Text | int), Form("EPSG:N")]
_Class = Annotated[int, Within(ge=0, le=255)]
_Covariates = Annotated[
    dict[Text, FileOrData | None],
    Within(min_length=1, max_length=64),
    Step("before", _as_covariates),
    Form("COLUMN[=RASTER],...", "read"),
]


@dataclass(frozen=True, kw_only=True)
class InputOptions(Options):
    """The options for any file of points, be they data or targets."""

    coords: Columns | None = option(
        None, "Coordinate columns, by name or 1-based number.", metavar="X,Y"
    )
    nodata: Annotated[list[float] | float, Step("before", _as_markers)] | None = option(
        None,
        "Markers of missing data, such as -99; or none, if every number is a real value.",
        metavar="N[,...]",
        otherwise="the usual ones, such as -9999, where they stand far apart",
    )
    classes: Annotated[list[_Class] | _Class, LISTED] | None = option(
        None,
        "The LAS or LAZ classes to keep; 2 is the ground.",
        metavar="N[,...]",
        otherwise="all but noise",
    )
    nondetects: Literal["half", "limit", "zero", "drop"] | None = option(
        None, "What a cell such as <0.5 counts as.", otherwise="an error"
    )
    encoding: Annotated[Text, Step("after", _known_encoding)] | None = option(
        None, "The encoding of text.", metavar="cp1250", otherwise="UTF-8, UTF-16 or cp1252"
    )
    sheet: Column | None = option(
        None,
        "The workbook's sheet, or the vector file's layer.",
        metavar="NAME",
        otherwise="the first with numbers",
    )
    crs: Crs | None = option(None, "The CRS of the input.", otherwise="its own, if any")


@dataclass(frozen=True, kw_only=True)
class CovariateOptions(Options):
    covariates: _Covariates | None = option(
        None,
        "Columns that join the trend. A raster gives one at the nodes, and at points that lack it.",
    )


@dataclass(frozen=True, kw_only=True)
class GroupOptions(Options):
    groups: Column | None = option(
        None,
        "Labels of lines, ships or stations, each of which has an offset; or none.",
        otherwise="for map, a column that names lines, if that validates better",
    )


@dataclass(frozen=True, kw_only=True)
class DataOptions(GroupOptions, CovariateOptions, InputOptions):
    """The options for the data of a fit."""

    values: Columns | None = option(
        None, "Value columns, by name or 1-based number.", metavar="Z[,...]"
    )
    weights: Column | None = option(None, "Weights: each divides its point's smoothing.")
    errors: Column | None = option(None, "Standard errors, for weights of 1 / error^2.")
    to_crs: Crs | None = option(None, "Convert the points to this CRS first.")
    geographic: Switch | None = option(
        None, "Fit longitude and latitude on the sphere.", otherwise="as the input says"
    )

    def check(self) -> None:
        super().check()
        if self.weights is not None and self.errors is not None:
            raise InputError("Give either ``weights`` or ``errors``, not both.")


@dataclass(frozen=True, kw_only=True)
class ReadOptions(DataOptions):
    """What the readers take: checked options in one form each, and what a run adds to them."""

    coords: Any = None
    nodata: Any = ()
    classes: Any = ()
    # Whether points of no known CRS are taken to be in ``to_crs`` already.
    assumes_to_crs: bool = False
    # A column whose labels part the rows into groups.
    by: Selection = None
    # Whether a column that plainly names lines is taken for ``groups``.
    seeks_groups: bool = False
    # Whether a coordinate may hold times, which are then read as seconds since 1970.
    takes_time: bool = True
    # Whether times that are written as numbers stay so, as other options are in their unit.
    keeps_numbers: bool = False
    # Whether the fit has a given anisotropy.
    is_stretched: bool = False
    # Whether it has an option that, with a third coordinate, takes degrees as planar.
    needs_plane: bool = False
    # Whether the values may be text, as the names of classes are.
    takes_text: bool = False
    # Whether an array's cells that lack a value are rows all the same.
    keeps_gaps: bool = False
    # Whether contour lines give rows along their length, and not only at their vertices.
    follows_lines: bool = False

    @classmethod
    def of(cls, options: Options, **others: Any) -> "ReadOptions":
        is_stretched = isinstance(getattr(options, "anisotropy", None), list)
        planar = (getattr(options, name, None) for name in ("block_size", "gradients"))
        needs_plane = is_stretched or any(each is not None for each in planar)
        keeps_numbers = is_stretched or getattr(
            getattr(options, "grid", None), "counts_time", False
        )
        given: dict[str, Any] = pick(DataOptions, vars(options))
        given |= {"keeps_numbers": keeps_numbers} | others
        return cls(**given, is_stretched=is_stretched, needs_plane=needs_plane)

    def __post_init__(self) -> None:
        from rbfdask._base.crs import as_wkt

        tidied: dict[str, Any] = {"crs": as_wkt(self.crs), "to_crs": as_wkt(self.to_crs)}
        tidied["encoding"] = self.encoding and codecs.lookup(self.encoding).name
        tidied["groups"] = None if self.groups == "none" else self.groups
        for name in ("nodata", "classes"):
            given = () if (own := getattr(self, name)) is None else own
            tidied[name] = tuple(given) if isinstance(given, list | tuple) else (given,)
        vars(self).update(tidied)
