"""Paths as users give them."""

import os
from pathlib import Path

from rbfdask._base.errors import InputError

PathLike = str | os.PathLike[str]


def local_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected a path, not {path!r}.")
    if "://" in os.fspath(path):
        raise InputError(f"{path} is a URL, and only paths are supported. Use a mounted folder.")
    return Path(path).expanduser()


def existing_path(path: object) -> Path:
    found = local_path(path)
    if not found.exists():
        raise InputError(f"{path} does not exist. Check the name and the working folder.")
    return found


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))
