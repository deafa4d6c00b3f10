"""Values that are not quantities, as columns that are, and back."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import cosdg, sindg

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError

MOST_CLASSES = 64


class Encoding(Protocol):
    def encode(self, values: Floats) -> Floats:
        """From (n,) to (n, columns). NaN stays NaN."""

    def decode(self, blocks: Floats) -> Floats:
        """From (columns, ...) to (1, ...)."""


class Angles(NamedTuple):
    """A direction as its unit vector, which has no seam."""

    # Where the data's turn begins: at 0, or at -180.
    start: float

    @classmethod
    def of(cls, name: str, values: Floats) -> "Angles":
        if len(beyond := values[np.abs(values) > 360]):
            raise InputError(
                f"{name} has {beyond[0]:g}, which is no direction in degrees. If that marks "
                f"missing data or a calm, read it with ``nodata={beyond[0]:g}``."
            )
        return cls(-180.0 if (values < 0).any() else 0.0)

    def encode(self, values: Floats) -> Floats:
        return np.column_stack([cosdg(values), sindg(values)])

    def decode(self, blocks: Floats) -> Floats:
        turned = (np.degrees(np.arctan2(blocks[1:], blocks[:1])) - self.start) % 360
        return np.where(turned == 360, 0, turned) + self.start


class Categories(NamedTuple):
    """An indicator for each class. The likeliest at a node is that whose indicator is greatest."""

    codes: Floats

    @classmethod
    def of(cls, name: str, values: Floats, dtype: str) -> "Categories":
        if len(codes := np.unique(values[np.isfinite(values)])) > MOST_CLASSES:
            raise InputError(
                f"{name} has {len(codes):,} distinct values, and ``categories`` takes "
                f"{MOST_CLASSES}. Check the column, or join its rarest classes."
            )
        if (codes[codes % 1 == 0].astype(dtype) != codes[codes % 1 == 0]).any():
            raise InputError(f"The codes in {name} are too long for {dtype}. Leave ``dtype`` out.")
        return cls(codes)

    def encode(self, values: Floats) -> Floats:
        return np.where(np.isfinite(values[:, None]), values[:, None] == self.codes, np.nan)

    def decode(self, blocks: Floats) -> Floats:
        return np.where(np.isnan(blocks[:1]), np.nan, self.codes[blocks.argmax(axis=0)])
