"""Writing an output whole or not at all, and never over something by accident."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.paths import PathLike, is_zarr, local_path

# Below this, the size is not what is wrong, and the write itself will say what is.
_SMALL_OUTPUT = 10**8


def check_output(path: PathLike, overwrite: bool, size: int = 0) -> Path:
    """The resolved path, if about ``size`` bytes may be written there."""
    target = local_path(path).resolve()
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        if not overwrite:
            raise InputError(
                f"{path} already exists. Choose another name, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )
        if not (target.is_file() or is_zarr(target)):
            raise InputError(
                f"{path} is neither a file nor a zarr store, so it will not be replaced. "
                "Choose another name, or remove it yourself."
            )
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written: {folder} is not a writable folder.")
    free = shutil.disk_usage(folder).free
    if size > max(free, _SMALL_OUTPUT):
        raise InputError(
            f"{path} would take {size / 1e9:,.1f} GB, and its disk has {free / 1e9:,.1f} GB free. "
            "Check the spacing and the bounds, or use another disk."
        )
    return target


@contextmanager
def staged_output(path: PathLike, overwrite: bool, size: int = 0) -> Iterator[Path]:
    """A path to write to. What is there takes the place of ``path`` if the block succeeds."""
    target = check_output(path, overwrite, size)
    workspace = target.with_name(f".{target.name[:100]}.partial-{uuid.uuid4().hex[:8]}")
    new, old = workspace / "new", workspace / "old"
    try:
        workspace.mkdir(parents=True)
        yield new
        check_output(path, overwrite)  # another run may have finished meanwhile
        if target.is_dir() or (new.is_dir() and target.exists()):
            target.rename(old)
        new.replace(target)
    except OSError as error:
        raise RBFDaskError(
            f"{path} could not be written: {error.strerror or error}. Anything that was there is "
            "unchanged. Check the disk's free space and permissions."
        ) from error
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(workspace, ignore_errors=True)
