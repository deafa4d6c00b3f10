"""The options of each command, put together from the groups that the layers below declare.

``--help`` begins with the options of a class's last base. Those of the nodes and the mask, such as
``spacing``, are in ``GridOptions``, which a job nests under ``grid``.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from rbfdask._base.errors import InputError
from rbfdask._base.option_kinds import (
    LISTED,
    FileOrData,
    Positive,
    ReadPath,
    Step,
    Switch,
    Text,
    Within,
    WrittenPath,
)
from rbfdask._base.options import Options, given_in, option, options_of
from rbfdask._figures.options import PictureOptions
from rbfdask._fit.options import (
    ConstraintOptions,
    FitOptions,
    LimitOptions,
    LineOptions,
    ScaleOptions,
)
from rbfdask._io.options import Column, CovariateOptions, DataOptions, GroupOptions, InputOptions
from rbfdask._model.grid.options import AreaOptions, GridOptions, LayerOptions
from rbfdask._model.totals.options import PartOptions

MOST_LEVELS = 1000
_UNSIMULATED = "gradients", "inequalities"

_Levels = Annotated[list[float], Within(min_length=1, max_length=MOST_LEVELS)]


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    overwrite: Switch = option(
        False, "Replace the output, once the new one is whole.", in_identity=False
    )


@dataclass(frozen=True, kw_only=True)
class PlotOptions(PictureOptions):
    plot: WrittenPath | None = option(
        None, "Also draw a picture of the grid.", metavar="MAP.png", in_identity=False
    )


@dataclass(frozen=True, kw_only=True)
class LevelOptions(Options):
    levels: Annotated[_Levels | float, LISTED] | None = option(
        None,
        "The values to trace.",
        metavar="L[,...]",
        otherwise="in 2-D, the multiples of a round interval",
        in_identity=False,
    )
    interval: Positive | None = option(
        None, "Trace every multiple of this instead.", in_identity=False
    )
    close: Literal["above", "below"] | None = option(
        None,
        "Close each line or mesh at the grid's edge and the mask, round the values on this side.",
        in_identity=False,
    )

    def check(self) -> None:
        super().check()
        if self.levels is not None and self.interval:
            raise InputError("Give either ``levels`` or an ``interval``, not both.")


@dataclass(frozen=True, kw_only=True)
class SurveyOptions(LineOptions, ScaleOptions, FitOptions, DataOptions):
    """How the data are read and fitted. ``rbfdask validate`` takes these."""


@dataclass(frozen=True, kw_only=True)
class ModelOptions(OutputOptions, ConstraintOptions, SurveyOptions):
    """The options of ``rbfdask fit``."""

    angles: Switch | None = option(None, "The values are directions in degrees.")
    categories: Switch | None = option(
        None, "The values are codes or names of classes. Map the likeliest."
    )
    vectors: Switch | None = option(
        None,
        "Two value columns are the east and north components of one field.",
        otherwise="for map, yes near a pole if their names say so, as u and v do",
    )
    outliers: WrittenPath | None = option(
        None,
        "Also write the blunders that robust finds, with their rows.",
        metavar="TABLE.csv",
        in_identity=False,
    )

    offsets: WrittenPath | None = option(
        None,
        "Also write the offsets of the groups, with their errors.",
        metavar="TABLE.csv",
        in_identity=False,
    )

    @property
    def coding(self) -> str | None:
        """The name of the option that says the values are no quantities, if one does."""
        return "angles" if self.angles else "categories" if self.categories else None

    @property
    def against_vectors(self) -> str | None:
        """The name of an option that cannot be used with vectors, if one is given."""
        given = {name: getattr(self, name) for name in ("log", "limits", "covariates", "start")}
        given["groups"] = self.groups not in (None, "none")
        given["transform"] = self.transform in ("sqrt", "log")
        return self.coding or next((name for name, is_used in given.items() if is_used), None)

    def check(self) -> None:
        super().check()
        if self.vectors and (name := self.against_vectors):
            raise InputError(f"``{name}`` cannot be used with ``vectors``. Leave one out.")
        if self.outliers and not self.robust:
            raise InputError("``outliers`` lists what ``robust`` finds. Give that too.")
        if self.offsets and self.groups in (None, "none"):
            raise InputError("``offsets`` lists those of ``groups``. Give that too.")
        if self.groups != "none":
            self._refuse_with_coding("groups")
        if self.angles and self.categories:
            raise InputError("Give either ``angles`` or ``categories``, not both.")
        self._refuse_with_coding("log", "limits", *(["robust"] if self.categories else []))
        if self.transform in ("sqrt", "log"):
            self._refuse_with_coding("transform")

    def _refuse_with_coding(self, *names: str) -> None:
        if self.coding and (name := next((n for n in names if getattr(self, n)), None)):
            raise InputError(f"``{name}`` is for quantities. Leave it out with ``{self.coding}``.")


@dataclass(frozen=True, kw_only=True)
class MapOptions(LevelOptions, PlotOptions, LayerOptions, ModelOptions):
    """The options of ``make_map``, and so of ``rbfdask map`` and ``rbfdask grid``."""

    grid: GridOptions = GridOptions()  # noqa: RUF009  (it is immutable)
    by: Column | None = option(
        None,
        "Make a map for each value of this column or dimension, such as each date.",
        otherwise="the time of stations in NetCDF; for map, also that of a raster",
    )
    separate: Switch | None = option(
        None,
        "Fit each value column on its own rows, so that one's gaps cost the others nothing.",
        otherwise="yes for map; for grid, if one fit would lose over a tenth of the rows",
    )
    model: WrittenPath | None = option(
        None,
        "Also save the model behind the grid. It has no mask.",
        metavar="MODEL.zarr",
        in_identity=False,
    )
    contours: WrittenPath | None = option(
        None,
        "Also trace the grid's levels, within its mask: as .gpkg or .geojson, or .ply or .obj.",
        metavar="LINES.gpkg",
        in_identity=False,
    )
    report: WrittenPath | None = option(
        None,
        "Also write one page with the map, its uncertainty and the checks of the model.",
        metavar="PAGE.html",
        in_identity=False,
    )

    def check(self) -> None:
        super().check()
        self._refuse_with_coding("contours", "exceeds", "cell_means", "realisations")
        if self.realisations and (
            name := next((n for n in _UNSIMULATED if getattr(self, n) is not None), None)
        ):
            raise InputError(f"There are no ``realisations`` with ``{name}``. Leave one out.")
        if not (self.angles and self.layers == ("std",)):
            self._refuse_with_coding("layers")
        if (self.levels is not None or self.interval or self.close) and not self.contours:
            raise InputError(
                "``levels``, ``interval`` and ``close`` are those of ``contours``. Give that too."
            )


@dataclass(frozen=True, kw_only=True)
class EvaluateOptions(
    OutputOptions,
    PlotOptions,
    LayerOptions,
    GroupOptions,
    CovariateOptions,
    LimitOptions,
    InputOptions,
):
    """The options of ``rbfdask evaluate``."""

    grid: GridOptions = GridOptions()  # noqa: RUF009  (it is immutable)
    at: ReadPath | None = option(
        None,
        "Evaluate at the points in this file, not on a grid. With a spacing, along its lines.",
        metavar="POINTS|LINES",
    )
    fourier: Switch = option(
        False, "Take those points as frequencies, and give the Fourier transform."
    )

    @property
    def is_profile(self) -> bool:
        return self.at is not None and self.grid.spacing is not None

    def check(self) -> None:
        super().check()
        of_grid = set(given_in(self.grid)) - {"spacing"}
        if self.at is not None and (of_grid or self.plot or self.cell_means):
            raise InputError("Give either ``at`` or the options of a grid, not both.")
        of_file = [name for name in given_in(self) if name in (*options_of(InputOptions), "groups")]
        if self.is_profile and isinstance(self.grid.spacing, list):
            raise InputError("A profile has one ``spacing``, along its lines.")
        if self.is_profile and (others := [*of_file, *["fourier"] * self.fourier]):
            raise InputError(f"``{others[0]}`` is for points. Leave it out of a profile.")
        if self.at is None and of_file:
            raise InputError(
                f"``{of_file[0]}`` is about the file given with ``at``. Give that too."
            )
        _refuse_footprint(self.grid)
        if self.fourier and (self.at is None or self.all_layers or self.realisations):
            raise InputError(
                "``fourier`` needs its frequencies in a file, ``at``, and no ``layers``, "
                "``exceeds`` or ``realisations``."
            )


@dataclass(frozen=True, kw_only=True)
class ContourOptions(OutputOptions, LevelOptions):
    """The options of ``rbfdask contour``."""

    grid: GridOptions = GridOptions()  # noqa: RUF009  (it is immutable)
    variable: Text | None = option(
        None,
        "The variable of a grid to trace.",
        metavar="NAME",
        otherwise="the first",
        in_identity=False,
    )

    def check(self) -> None:
        super().check()
        _refuse_footprint(self.grid)


def _as_level(given: Any) -> Any:
    """Text that spells a number is a level, and no path."""
    with suppress(TypeError, ValueError):
        return float(given)
    return given


@dataclass(frozen=True, kw_only=True)
class TotalOptions(OutputOptions, CovariateOptions, PartOptions):
    """The options of ``rbfdask total``."""

    grid: AreaOptions = AreaOptions()  # noqa: RUF009  (it is immutable)
    regions: FileOrData | None = option(
        None,
        "Add up each polygon of this file.",
        otherwise="the bounds, or else all that the survey covers",
    )
    minus: Annotated[float | ReadPath, Step("before", _as_level)] | None = option(
        None,
        "Take this level or other model from it, and give cut (where it is higher), fill and net.",
        metavar="LEVEL|MODEL.zarr",
    )


def _refuse_footprint(grid: GridOptions) -> None:
    if grid.mask_footprint:
        raise InputError("``mask_footprint`` needs a raster as input. Use it with grid or map.")
