"""How files are to be read."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfdask._base.checks import finite_number, whole_number
from rbfdask._base.crs import as_wkt
from rbfdask._base.errors import InputError

# Names or 1-based numbers: one, a sequence, or text with commas between them.
Selection = str | int | Sequence[str | int] | None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Making one checks it."""

    coords: Selection = None
    values: Selection = None
    weights: Selection = None
    errors: Selection = None
    nodata: Any = None
    classes: Any = None
    encoding: str | None = None
    sheet: str | int | None = None
    crs: Any = None
    to_crs: Any = None
    # Whether points of no known CRS are taken to be in ``to_crs`` already.
    assumes_to_crs: bool = False
    # None: as the columns' names or the CRS say.
    geographic: bool | None = None

    def __post_init__(self) -> None:
        checked = {
            "nodata": tuple(finite_number("nodata", marker) for marker in _listed(self.nodata)),
            "classes": tuple(whole_number("A class", each, 0) for each in _listed(self.classes)),
            "crs": as_wkt(self.crs),
            "to_crs": as_wkt(self.to_crs),
            "encoding": None if self.encoding is None else _checked_encoding(self.encoding),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.weights is not None and self.errors is not None:
            raise InputError("Give either --weights or --errors, not both.")


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if np.ndim(given) else [given]


def _checked_encoding(name: str) -> str:
    try:
        b"x".decode(name, "ignore")  # refuses a codec that is not for text
        return codecs.lookup(name).name
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{name!r} is not an encoding. Give one such as cp1250.") from None
