"""The options that only jobs have, whether from flags or from a file."""

from dataclasses import dataclass
from typing import Annotated

from rbfdask._base.option_kinds import READ_PATH, SWITCH, WRITTEN_PATH, Within, number, numbers
from rbfdask._base.options import option
from rbfdask._io.options import COLUMN

MOST_LEVELS = 1000


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    overwrite: bool = option(
        False, SWITCH, "Replace the output, once the new one is whole.", in_digest=False
    )


@dataclass(frozen=True, kw_only=True)
class SideOptions:
    outliers: str | None = option(
        None,
        WRITTEN_PATH,
        "Also write the blunders that robust finds, with their rows.",
        metavar="TABLE.csv",
        in_digest=False,
    )
    report: str | None = option(
        None,
        WRITTEN_PATH,
        "Also write one page with the map, its uncertainty and the checks of the model.",
        metavar="PAGE.html",
        in_digest=False,
    )


@dataclass(frozen=True, kw_only=True)
class StackOptions:
    """They make a job one of several fits, whose maps are stacked in one output."""

    by: str | int | None = option(
        None,
        COLUMN,
        "Make a map for each value of this column or dimension, such as each date.",
        otherwise="the time of a NetCDF file of stations",
    )
    separate: bool | None = option(
        None,
        SWITCH,
        "Fit each value column on its own rows, so that one's gaps cost the others nothing.",
        otherwise="yes for map",
    )
    angles: bool | None = option(None, SWITCH, "The values are directions in degrees.")
    categories: bool | None = option(
        None, SWITCH, "The values are codes or names of classes. Map the likeliest."
    )


@dataclass(frozen=True, kw_only=True)
class TargetOptions:
    at: str | None = option(
        None, READ_PATH, "Evaluate at the points in this file, not on a grid.", metavar="POINTS"
    )
    fourier: bool = option(
        False, SWITCH, "Take those points as frequencies, and give the Fourier transform."
    )


@dataclass(frozen=True, kw_only=True)
class ContourOptions:
    levels: list[float] | None = option(
        None,
        numbers(
            Annotated[list[float], Within(min_length=1, max_length=MOST_LEVELS)] | float,
            metavar="L[,...]",
        ),
        "The values to trace.",
        otherwise="in 2-D, round ones across the data's range",
    )
    interval: float | None = option(None, number(), "Trace every multiple of this instead.")
