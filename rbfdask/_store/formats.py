"""Telling what a zarr store holds. docs/formats.md describes the layouts."""

from collections.abc import Iterator
from contextlib import contextmanager

import zarr

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.paths import PathLike, existing_path, is_zarr
from rbfdask._base.version import __version__

MODEL, GRID = "model", "grid"
_VERSIONS = {MODEL: 1, GRID: 1}


def format_attributes(kind: str) -> dict[str, str | int]:
    return {
        "rbfdask_format": kind,
        "rbfdask_format_version": _VERSIONS[kind],
        "rbfdask_version": __version__,
    }


def kind_of(path: PathLike) -> str | None:
    """``MODEL``, ``GRID``, or None for anything that is not ours."""
    if not is_zarr(existing_path(path)):
        return None
    with reading(path):
        kind = zarr.open(existing_path(path), mode="r").attrs.get("rbfdask_format")
    return kind if isinstance(kind, str) else None


def open_store(path: PathLike, kind: str) -> zarr.Group:
    """Open a store of this kind, in a version that this release reads."""
    found = kind_of(path)
    if found != kind:
        instead = f"holds a {found}" if found else "is something else, or was never finished"
        raise InputError(f"{path} is not an rbfdask {kind}: it {instead}. Check the path.")
    with reading(path):
        group = zarr.open_group(existing_path(path), mode="r")
        version = group.attrs["rbfdask_format_version"]
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"its format version is {version!r}")
    if version > _VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format version {version}, newer than the {_VERSIONS[kind]} that "
            f"rbfdask {__version__} reads. Upgrade rbfdask."
        )
    return group


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Report a failure to make sense of a store as damage. Codecs raise all kinds of errors."""
    try:
        yield
    except (RBFDaskError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except Exception as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is damaged or truncated ({reason}). Copy it again, or make it anew."
        ) from error
