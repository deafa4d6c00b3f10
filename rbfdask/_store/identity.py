"""A run's identity: a digest of its rows, and each option as it was resolved.

Only work of the same identity is continued. Since no default is left out, a default may change.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

from rbfdask.kernels._names import describe_kernel, kernel_from_dict

Identity = dict[str, Any]

# These entries are digests of what was read, and no options.
INPUTS = ("data", "model")
_LONGEST_SHOWN = 40


def digest(content: Any) -> str:
    """Hash plain data."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def open_ends(limits: tuple[float, float] | None) -> list[float | None] | None:
    """JSON has no infinity."""
    return limits and [end if math.isfinite(end) else None for end in limits]


def difference(then: Mapping[str, Any], now: Identity | None) -> str | None:
    """Say in words how a stored identity differs from this one, or return None if it does not.

    An option that one of them lacks counts as not used.
    """
    if now is None:
        return "work"
    now = json.loads(json.dumps(now))
    names = [name for name in now | then if (then.get(name) or None) != (now.get(name) or None)]
    options = [_change(name, then.get(name), now.get(name)) for name in names if name not in INPUTS]
    parts = [name for name in names if name in INPUTS]
    parts += [f"options ({'; '.join(options[:5])})"] if options else []
    return " and ".join(parts) or None


def _change(name: str, then: Any, now: Any) -> str:
    values = [then, now]
    if name == "kernel":
        values = [
            describe_kernel(kernel_from_dict(k)) if isinstance(k, dict) else k for k in values
        ]
    was, is_now = ("not given" if each is None else json.dumps(each).strip('"') for each in values)
    if was == is_now or max(len(was), len(is_now)) > _LONGEST_SHOWN:
        return f"``{name}`` has changed"
    return f"``{name}`` was {was}, and is now {is_now}"
