"""The options of cross-validation."""

from dataclasses import dataclass

from rbfdask._base.option_kinds import LENGTH, choice, whole
from rbfdask._base.options import option


@dataclass(frozen=True, kw_only=True)
class FoldOptions:
    method: str = option(
        "loo",
        choice("loo", "kfold", "blocked"),
        "Leave out one place at a time, random folds, or folds of whole blocks.",
    )
    folds: int = option(5, whole(least=2), "The number of folds.")
    fold_size: float | None = option(
        None, LENGTH, "The side of a block.", otherwise="about ten blocks to a fold"
    )
    seed: int = option(0, whole(least=0), "The seed of the dealing into folds.")
