"""Telling what a zarr store holds. docs/formats.md describes the layouts."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

import zarr

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.locations import Location, existing
from rbfdask._base.version import __version__
from rbfdask._store.outputs import unfinished_run

MODEL, GRID, CHECKPOINT, INTERPOLATOR = "model", "grid", "checkpoint", "interpolator"
# A group with the model of each map of a stack.
MODELS = "models"
_VERSIONS = {MODEL: 6, GRID: 2, CHECKPOINT: 2, INTERPOLATOR: 1, MODELS: 1}
# The packages whose errors mean that a store did not answer.
_CLIENTS = ("aiobotocore", "aiohttp", "botocore")


def format_attributes(kind: str) -> dict[str, str | int]:
    return {
        "rbfdask_format": kind,
        "rbfdask_format_version": _VERSIONS[kind],
        "rbfdask_version": __version__,
    }


def kind_of(store: Location) -> str | None:
    """``MODEL``, ``GRID``, or None for anything that is not ours."""
    if not existing(store).is_zarr():
        return None
    with reading(store):
        kind = zarr.open(**store.for_zarr, mode="r").attrs.get("rbfdask_format")
    return kind if isinstance(kind, str) else None


def refuse_unfinished(store: Location) -> None:
    if not store.is_file() and not store.is_zarr() and unfinished_run(store):
        raise InputError(
            f"{store} is unfinished. If its run has stopped, repeat that run to continue it."
        )


def open_store(store: Location, kind: str) -> zarr.Group:
    """Open a store of this kind, in a version that this release reads."""
    refuse_unfinished(store)
    found = kind_of(store)
    if found == MODELS:
        first = next(name for name in sorted(store.children()) if (store / name).is_zarr())
        raise InputError(f"{store} holds a model for each map. Name one, such as {store / first}.")
    if found != kind:
        instead = f"holds a {found}" if found else "is something else, or was never finished"
        raise InputError(f"{store} is not an rbfdask {kind}: it {instead}. Check the path.")
    with reading(store):
        group = zarr.open_group(**store.for_zarr, mode="r")
        check_version(store, kind, group.attrs["rbfdask_format_version"])
    return group


def check_version(store: Location | str, kind: str, version: object) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > _VERSIONS[kind]:
        raise InputError(
            f"{store} has {kind} format version {version}, newer than the {_VERSIONS[kind]} that "
            f"rbfdask {__version__} reads. Upgrade rbfdask."
        )


@contextmanager
def reading(store: Location) -> Iterator[None]:
    """Report a failure to make sense of a store as damage. Codecs raise all kinds of errors."""
    try:
        with reaching(store):
            yield
    except (RBFDaskError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{store} cannot be read: {error.strerror or error}.") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT):
            raise RBFDaskError(
                f"Reading {store} failed: {error.strerror}. Check its disk, then run this again."
            ) from error
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{store} is damaged or truncated ({reason}). Copy it again, or make it anew."
        ) from error


@contextmanager
def reaching(store: Location) -> Iterator[None]:
    """Report the errors of an object store's client, which zarr passes on as they are."""
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith(_CLIENTS):
            raise
        raise RBFDaskError(
            f"The store of {store} did not answer ({error}). Check it, then run this again."
        ) from error
