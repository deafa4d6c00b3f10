"""The digests that checkpoint format 1, and models before format 6, have in place of options."""

import math
from collections.abc import Mapping
from typing import Any

from rbfdask._store.identity import INPUTS, Identity, digest
from rbfdask.kernels import Sobolev
from rbfdask.kernels._names import kernel_from_dict, kernel_to_dict


def first_format_difference(then: Mapping[str, str], now: Identity | None) -> str | None:
    """Name the stored digests that this identity would not give, or return None."""
    digests = first_format_digests(now) if now else {}
    names = [name for name in digests | dict(then) if then.get(name) != digests.get(name)]
    return " and ".join(names) or None


def first_format_digests(identity: Identity) -> dict[str, str]:
    """Digest an identity as checkpoint format 1 did."""
    left = dict(identity)
    if limits := left.get("limits"):
        left["limits"] = [
            s * math.inf if e is None else e for s, e in zip((-1, 1), limits, strict=True)
        ]
    digests = {name: left.pop(name) for name in INPUTS if name in left}
    if "kernel" in left:
        options: Any = _fit_entries(left)
        if "by" in left:
            options = options, {k: left.pop(k) for k in ("by", "separate", "angles", "categories")}
        digests["options"] = digest(options)
    elif limits := left.pop("limits", None):
        digests["limits"] = digest(limits)
    if "bounds" in left:
        digests["grid options"] = digest(_grid_entries(left))
    if any(left.values()):  # an option that the format did not know is in use
        digests["options"] = digest(left)
    return digests


def _fit_entries(left: Identity) -> list[Any]:
    # These are in the digest of the rows.
    for name in ("coords", "values", "faults", "breaklines", "gradients", "inequalities"):
        left.pop(name)
    left.pop("units")  # That format's outputs had none.
    left.pop("kernel_is_checked")
    if left["transform"] in ("auto", "none"):
        left.pop("transform")
    kernel, anisotropy, size = left.pop("kernel"), left.pop("anisotropy"), left.pop("dimension")
    chooses_kernel, chooses_anisotropy = kernel == "auto", anisotropy == "auto"
    kernel = kernel_to_dict(Sobolev(0.5)) if chooses_kernel else kernel
    identity_matrix = [[float(i == j) for j in range(size)] for i in range(size)]
    entries = [kernel, *map(left.pop, ("degree", "tol", "solver", "duplicates"))]
    entries.append(identity_matrix if chooses_anisotropy else anisotropy)

    tuning = [left.pop("smoothing") == "auto", left.pop("criterion"), left.pop("max_condition")]
    entries += tuning if tuning[0] or kernel_from_dict(kernel)._scale == "auto" else []
    later = [left.pop(name) for name in ("geographic", "crs", "log", "limits", "block_size")]
    later.append(left.pop("block_method"))
    entries += later if any(later) else []
    named = {
        "chooses_anisotropy": chooses_anisotropy,
        "chooses_kernel": chooses_kernel,
        "covariates": len(left.pop("covariates")),
        "is_assessed": left.pop("validated"),
        "robust": left.pop("robust"),
        "variance": left.pop("variance") == "local" and "local",
    }
    return entries + [[name, value] for name, value in named.items() if value]


def _grid_entries(left: Identity) -> list[Any]:
    entries = [*map(left.pop, ("bounds", "shape", "registration")), *left.pop("layers")]
    entries += [dtype] if (dtype := left.pop("dtype")) != "float64" else []
    distance, hull, polygon = map(left.pop, ("mask_distance", "mask_hull", "mask_polygon"))
    if distance or hull or polygon:
        entries += [distance, bool(hull), *(polygon or [None, None])]
    entries += left.pop("covariate_rasters")
    entries += [mesh] if (mesh := left.pop("like")) else []
    return entries + ([["masks_unknown", True]] if left.pop("automatic_mask") else [])
