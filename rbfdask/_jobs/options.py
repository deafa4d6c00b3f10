"""The options that only jobs have, whether from flags or from a file."""

from dataclasses import dataclass

from rbfdask._base.option_kinds import READ_PATH, SWITCH, WRITTEN_PATH
from rbfdask._base.options import option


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
class TargetOptions:
    at: str | None = option(
        None, READ_PATH, "Evaluate at the points in this file, not on a grid.", metavar="POINTS"
    )
    fourier: bool = option(
        False, SWITCH, "Take those points as frequencies, and give the Fourier transform."
    )
