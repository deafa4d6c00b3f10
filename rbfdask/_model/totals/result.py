"""``Total``: a model's integral over a region, with its error."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import check_level
from rbfdask._base.crs import horizontal_unit, is_geographic, vertical_unit
from rbfdask._base.units import US_FOOT, unit_ratio
from rbfdask._store.model_record import ModelRecord


class Estimate(NamedTuple):
    """A quantity for each column: of Student's distribution, or else known by ``draws``."""

    value: Floats
    std: Floats
    freedom: float = np.inf
    # Its value in each realisation: (realisations, columns).
    draws: Floats | None = None
    # What it cannot pass.
    limits: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of_draws(
        cls, draws: Floats, limits: tuple[float, float], value: Floats | None = None
    ) -> "Estimate":
        """``value`` is the draws' true mean, if that is known."""
        mean = draws.mean(axis=0)
        value = mean if value is None else value
        return cls(value, draws.std(axis=0), np.inf, draws + (value - mean), limits)

    def interval(self, level: float) -> Floats:
        tail = (1 - level) / 2
        if self.draws is None:
            steps = np.outer([-1, 1], stdtrit(self.freedom, 1 - tail) * self.std)
        else:
            # One more draw would be outside these quantiles just as often as they say. Beyond the
            # outermost draws, the ends move as a normal distribution's do.
            seen = max(tail, 1 / (len(self.draws) + 1))
            ends = np.quantile(self.draws, [seen, 1 - seen], axis=0, method="weibull")
            steps = (ends - self.value) * (ndtri(tail) / ndtri(seen))
        return np.clip(self.value + steps, *self.limits)


@dataclass(frozen=True, eq=False, repr=False)
class Total:
    """The integral of a model over a region, or over a part of it, from ``Model.total``.

    Each figure is shaped like one value of the model.

    Attributes
    ----------
    beyond_data : float
        The share of the region that the survey does not cover.
    cut, fill : Total or None
        With ``minus``: the parts where the model is above it and below it. The values of both are
        positive, and the region's own ``value`` is the net, cut less fill.
    above : dict
        With ``cutoffs``: the ``Total`` of the part that is above each.

    Examples
    --------
    >>> import rbfdask
    >>> model = rbfdask.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 4, 2, 6])  # 2x + y
    >>> total = model.total([(0, 2), (0, 1)])
    >>> round(total.size, 6), round(total.mean, 6), round(total.value, 6)
    (2.0, 2.5, 5.0)
    """

    __module__ = "rbfdask"

    _size: Estimate
    _value: Estimate
    _shape: tuple[int, ...]
    beyond_data: float
    cut: "Total | None" = None
    fill: "Total | None" = None
    above: Mapping[float, "Total"] = field(default_factory=dict)

    @property
    def size(self) -> Any:
        """The length, area or volume, in the coordinates' units; on the Earth, in m²."""
        return self._shaped(self._size.value)

    @property
    def mean(self) -> Any:
        """The ``value`` over the ``size``: a mean depth, or a grade."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._shaped(self._value.value / self._size.value)

    @property
    def value(self) -> Any:
        """The integral: a volume, or an amount."""
        return self._shaped(self._value.value)

    @property
    def std(self) -> Any:
        """The standard deviation of the true integral about the ``value``."""
        return self._shaped(self._value.std)

    @property
    def size_std(self) -> Any:
        """That of the ``size``. Only the size of a part is uncertain."""
        return self._shaped(self._size.std)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the low and the high end of the interval that should hold the true integral."""
        low, high = self._value.interval(check_level(level))
        return self._shaped(low), self._shaped(high)

    def size_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the same for the ``size``."""
        low, high = self._size.interval(check_level(level))
        return self._shaped(low), self._shaped(high)

    def __repr__(self) -> str:
        shown = (
            np.array2string(np.asarray(each), formatter={"float": f"{{:.{digits}g}}".format})
            for each, digits in ((self.value, 7), (self.std, 2), (self.size, 7), (self.mean, 7))
        )
        return "<rbfdask.Total: {}, std {}; size {}, mean {}>".format(*shown)

    def _shaped(self, figures: Floats) -> Any:
        return figures.reshape(self._shape) if self._shape else float(figures[0])


def as_rows(
    names: Sequence[Any], totals: Sequence[Total], variables: Sequence[str]
) -> list[dict[str, Any]]:
    """List a row for each region and column, and after it one for the part above each cut-off."""
    rows = []
    for name, whole in zip(names, totals, strict=True):
        parts = [(None, whole), *whole.above.items()]
        tables = [(cutoff, _figures_of(part, whole)) for cutoff, part in parts]
        for column, variable in enumerate(variables):
            for cutoff, figures in tables:
                row = {"region": name, "variable": variable}
                row |= {"cutoff": cutoff} if whole.above else {}
                numbers = ((key, float(np.ravel(each)[column])) for key, each in figures.items())
                own = {key: number if np.isfinite(number) else None for key, number in numbers}
                rows.append(row | own)
    return rows


def _figures_of(part: Total, whole: Total) -> dict[str, Any]:
    figures = {"size": part.size, "mean": part.mean, "total": part.value, "std": part.std}
    figures |= zip(("lower", "upper"), part.interval(), strict=True)
    if whole.above:
        of_size = part.size_std, *part.size_interval()
        figures |= zip(("size_std", "size_lower", "size_upper"), of_size, strict=True)
    if whole.cut and whole.fill:
        blank = np.nan * np.ones_like(part.value)
        for name, own in (("cut", part.cut), ("fill", part.fill)):
            found = (own.value, own.std, *own.interval()) if own else [blank] * 4
            endings = "", "_std", "_lower", "_upper"
            figures |= zip((name + ending for ending in endings), found, strict=True)
        figures["net"] = part.value if part is whole else blank
    return figures | {"beyond_data": np.full(np.shape(part.value), whole.beyond_data)}


def units_of_totals(record: ModelRecord, columns: Iterable[str]) -> dict[str, str]:
    """Give the units that are known for the columns of ``as_rows``."""
    crs, units = record.crs, set(record.units or [None])
    of_values, of_size = units.pop() if len(units) == 1 else None, None
    space = len(record.bounds) - record.has_time
    if crs and is_geographic(crs):
        of_size = "m2" if space == 2 else None
    elif crs and (unit := horizontal_unit(crs)) and vertical_unit(crs) in (None, unit):
        name = "m" if unit == 1 else "ft" if unit_ratio(unit, US_FOOT) == 1 else None
        of_size = name and f"{name}{space}"
    of_size = f"{of_size} s" if of_size and record.has_time else of_size
    of_total = of_values and of_size and f"{of_values} {of_size}"
    known = {"size": of_size, "mean": of_values, "cutoff": of_values}
    known |= dict.fromkeys(["total", "std", "lower", "upper", "cut", "fill", "net"], of_total)
    return {name: own for name in columns if (own := known.get(name.partition("_")[0]))}
