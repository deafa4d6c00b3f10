"""Directions and classes, which are fitted as columns of quantities and then turned back."""

from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError

MOST_CLASSES = 64
# The standard deviation of directions that are spread evenly round the circle, in degrees.
_UNKNOWN_DIRECTION = 360 / 12**0.5


class Angles(NamedTuple):
    """A direction in degrees as its unit vector, which has no seam."""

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

    @property
    def attributes(self) -> dict[str, Any]:
        """Those of the variable that holds its values."""
        return {"units": "degree", "rbfdask_transform": "angles"}

    def encode(self, values: Floats) -> Floats:
        """Turn (n,) values into (n, columns) to fit. NaN stays NaN."""
        from scipy.special import cosdg, sindg

        return np.column_stack([cosdg(values), sindg(values)])

    def decode(self, fitted: Floats) -> Floats:
        """Turn (n, columns) fitted quantities into (n, 1) values."""
        turned = (np.degrees(np.arctan2(fitted[:, 1:], fitted[:, :1])) - self.start) % 360
        return np.where(turned == 360, 0, turned) + self.start

    def deviation(self, fitted: Floats, deviations: Floats) -> Floats:
        """Return the direction's standard deviation, to first order in those of its components."""
        across = np.linalg.norm(fitted[:, ::-1] * deviations, axis=1, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            radians = across / np.square(fitted).sum(axis=1, keepdims=True)
        return np.minimum(np.degrees(radians), _UNKNOWN_DIRECTION)


class Classes(NamedTuple):
    """An indicator for each class. The likeliest at a place is that whose indicator is greatest."""

    codes: tuple[float, ...]
    # One for each code, or none if the classes were given as numbers.
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, values: Floats, names: list[str], dtype: str) -> "Classes":
        """``names`` are those of the codes 1, 2, ..., if the column had text."""
        if len(codes := np.unique(values[np.isfinite(values)])) > MOST_CLASSES:
            raise InputError(
                f"{name} has {len(codes):,} distinct values, and ``categories`` takes "
                f"{MOST_CLASSES}. Check the column, or join its rarest classes."
            )
        classes = cls(tuple(codes.tolist()), tuple(names))
        classes.check_dtype(name, dtype)
        return classes

    def check_dtype(self, name: str, dtype: str) -> None:
        whole = np.array([code for code in self.codes if code % 1 == 0])
        if (whole.astype(dtype) != whole).any():
            raise InputError(f"The codes in {name} are too long for {dtype}. Leave ``dtype`` out.")

    @property
    def attributes(self) -> dict[str, Any]:
        meanings = self.names or [f"{code:.15g}" for code in self.codes]
        flags = " ".join("_".join(name.split()) for name in meanings)
        named = {"flag_values": list(self.codes), "flag_meanings": flags}
        return named | {"rbfdask_transform": "classes"}

    def encode(self, values: Floats) -> Floats:
        return np.where(np.isfinite(values[:, None]), values[:, None] == self.codes, np.nan)

    def decode(self, fitted: Floats) -> Floats:
        likeliest = np.array(self.codes)[fitted.argmax(axis=1, keepdims=True)]
        return np.where(np.isnan(fitted[:, :1]), np.nan, likeliest)


Transform = Angles | Classes


def transform_as_data(transform: Transform | None) -> dict[str, Any] | None:
    return transform and {"kind": type(transform).__name__.lower()} | transform._asdict()


def transform_from_data(data: dict[str, Any] | None) -> Transform | None:
    if data is None:
        return None
    if data["kind"] == "angles":
        return Angles(float(data["start"]))
    if data["kind"] == "classes":
        return Classes(tuple(map(float, data["codes"])), tuple(data["names"]))
    raise ValueError(f"its transform is {data['kind']!r}")
