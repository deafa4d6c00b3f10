"""Loading the pickles of the first release, which hold private classes by module and name.

The modules that have since moved are registered here as stand-ins. Later pickles hold plain data
in a versioned format, so nothing is ever added to this list.
"""

import importlib
import sys
from dataclasses import asdict
from functools import partial
from types import ModuleType
from typing import Any


class _Discarded:
    """Takes the place of anything that is computed again from the points."""


class _DiscardedTuple(tuple[()]):
    def __new__(cls, *fields: object) -> "_DiscardedTuple":
        return super().__new__(cls)


def _record_and_centres(record: object, centres: object, cache: object) -> tuple[object, object]:
    return record, centres


# By module: a name in it, and what stands for that now. Text is a module and a name to import.
_MOVED: dict[str, dict[str, Any]] = {
    "_files": {},
    "_files.points": {"Points": "_io.points.Points"},
    "_library": {},
    "_library.surface": {"Surface": _record_and_centres},
    "_solvers.pointwise": {"Scheme": _DiscardedTuple},
    "_solvers.power": {"PowerFunction": _Discarded},
    "_solvers.surroundings": {"Skeleton": _DiscardedTuple},
    "_summation": {},
    "_summation.expansion": {"Expansion": _Discarded},
    "_summation.summary": {"Summary": _DiscardedTuple},
    "_summation.terms": {"HeldTerms": "_geometry.centres.HeldCentres"},
}


def register_moved_modules() -> None:
    for name, contents in _MOVED.items():
        module = sys.modules[f"rbfdask.{name}"] = ModuleType(f"rbfdask.{name}")
        vars(module).update(__path__=[], __getattr__=partial(_find, contents))


def _find(contents: dict[str, Any], name: str) -> Any:
    if name not in contents:
        raise AttributeError(name)
    if not isinstance(contents[name], str):
        return contents[name]
    module, _, new_name = contents[name].rpartition(".")
    return getattr(importlib.import_module(f"rbfdask.{module}"), new_name)


def solution_of(interpolant: Any) -> dict[str, Any]:
    """Convert the fields of an ``RBFInterpolator``'s interpolant to the versioned format."""
    old = vars(interpolant)
    if "_tree" in old:
        return {"method": "local"}
    if "_trend" in old:
        solution = {"coefficients": old["_coefficients"], "trend": old["_trend"]}
        return {"method": "direct", "polynomials": asdict(old["_polynomials"])} | solution
    if "_shares" not in old:
        return {"method": "fitted", "model": old["_model"]}
    centres, weights, _ = old["_sums"]._terms
    solution = {"shares": old["_shares"], "centres": centres, "weights": weights}
    return {"method": "low_degree", "model": old["_model"]} | solution
