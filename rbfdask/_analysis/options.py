"""The options of cross-validation."""

from dataclasses import dataclass
from typing import Annotated, Literal

from rbfdask._base.errors import InputError
from rbfdask._base.option_kinds import Length, Whole, Within
from rbfdask._base.options import Options, option


@dataclass(frozen=True, kw_only=True)
class FoldOptions(Options):
    method: Literal["loo", "kfold", "blocked"] = option(
        "loo", "Leave out one place at a time, random folds, or folds of whole blocks."
    )
    folds: Annotated[Whole, Within(ge=2)] = option(5, "The number of folds.")
    fold_size: Length | None = option(
        None, "The side of a block.", otherwise="about ten blocks to a fold"
    )
    seed: Annotated[Whole, Within(ge=0)] = option(0, "The seed of the dealing into folds.")

    def check(self) -> None:
        super().check()
        if self.fold_size is not None and self.method != "blocked":
            raise InputError(
                "``fold_size`` is the side of the blocks, so it needs ``method='blocked'``."
            )
