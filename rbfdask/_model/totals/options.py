"""The options of a total that are the same from Python, the command and jobs."""

from dataclasses import dataclass
from typing import Annotated

from rbfdask._base.option_kinds import Whole, Within
from rbfdask._base.options import Options, option
from rbfdask._model.grid.options import MOST_REALISATIONS, Seed, Thresholds


@dataclass(frozen=True, kw_only=True)
class PartOptions(Options):
    cutoffs: Thresholds = option(
        (), "Also give the size, mean and total above each of these.", metavar="C[,...]"
    )
    realisations: Annotated[Whole, Within(ge=8, le=MOST_REALISATIONS)] | None = option(
        None,
        "How many to draw, for figures that are not linear in the data.",
        otherwise="256, or as few as 32 for a large model",
    )
    seed: Seed = option(0, "The seed of the realisations.")
