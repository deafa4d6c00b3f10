"""Writing an output whole or not at all, and never over something by accident."""

import os
import shutil
import uuid

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.locations import ZARR_ROOTS, LocalPath, Location, Url

_UNFINISHED = ".unfinished"


def working_folders(target: Location) -> tuple[Location, Location]:
    """Where a run on this output may work."""
    return _beside(target), target / _UNFINISHED


def is_working_name(name: str) -> bool:
    return name.startswith(".") and (name.endswith(_UNFINISHED) or ".swap-" in name)


def unfinished_run(target: Location) -> Location | None:
    """The working folder of a run that has not yet finished this output."""
    return next((folder for folder in working_folders(target) if folder.children()), None)


def working_folder(target: Location, is_store: bool) -> Location:
    """Inside a new store; beside a file, or a store that must stay as it is meanwhile."""
    is_new = is_store and not _is_occupied(target)
    return unfinished_run(target) or (target / _UNFINISHED if is_new else _beside(target))


def check_output(target: Location, overwrite: bool) -> None:
    if _is_occupied(target):
        if not overwrite:
            raise InputError(
                f"{target} already exists. Choose another name, or replace it with "
                "``overwrite=True``."
            )
        half_replaced = isinstance(target, Url) and unfinished_run(target)
        if not (target.is_file() or target.is_zarr() or half_replaced):
            raise InputError(
                f"{target} is neither a file nor a zarr store, so it will not be replaced. "
                "Choose another name, or remove it yourself."
            )
    if isinstance(target, LocalPath):
        folder = target.existing_parent
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{target} cannot be written: {folder} is not a writable folder.")
    elif not target.address.partition("://")[2].partition("/")[2]:
        raise InputError(f"{target} is a whole bucket. Give a name within it.")


def check_file(target: Location, overwrite: bool) -> None:
    """As ``check_output``, for a small file that may not replace a store."""
    if target.children():
        raise InputError(f"{target} is a folder. Choose another name.")
    check_output(target, overwrite)


def write_file(target: Location, content: bytes, overwrite: bool) -> None:
    """Check the place again, as another file may have taken it since the work began."""
    check_file(target, overwrite)
    try:
        target.write_bytes(content)
    except OSError as error:
        raise RBFDaskError(
            f"{target} could not be written: {error.strerror or error}. Check its disk's free "
            "space and permissions."
        ) from error


def overlap(first: Location, second: Location) -> bool:
    """Say whether they are one place, or one is within the other."""
    return _contains(first, second) or _contains(second, first)


def _contains(outer: Location, inner: Location) -> bool:
    if isinstance(outer, LocalPath) and isinstance(inner, LocalPath) and outer.exists():
        # The disks of Macs and Windows ignore case, so two spellings may name one file.
        paths = (path for path in (inner.path, *inner.path.parents) if path.exists())
        return any(map(outer.path.samefile, paths))
    return outer.contains(inner)


def publish(staged: Location, target: Location) -> None:
    """Put what is at ``staged``, in the working folder, in the place of ``target``."""
    if isinstance(staged, Url) and isinstance(target, Url):
        _copy_into_place(staged, target)
    elif isinstance(staged, LocalPath) and isinstance(target, LocalPath):
        staged.sync()
        _rename_into_place(staged, target)
        LocalPath(str(target.path.parent), "").sync(with_contents=False)


def _is_occupied(target: Location) -> bool:
    if _UNFINISHED in (children := target.children()):
        # In an object store, the run's own files may be there already, but for the root's.
        return len(children) > 1 if isinstance(target, LocalPath) else target.is_zarr()
    is_empty_folder = isinstance(target, LocalPath) and target.path.is_dir() and not children
    return target.exists() and not is_empty_folder


def _beside(target: Location) -> Location:
    return target.sibling(f".{target.name[:100]}{_UNFINISHED}")


def _rename_into_place(staged: LocalPath, target: LocalPath) -> None:
    if staged.is_file() and not target.path.is_dir():
        staged.path.replace(target.path)
        return
    swap = target.path.with_name(f".{target.name[:100]}.swap-{uuid.uuid4().hex[:8]}")
    new, old = swap / "new", swap / "old"
    swap.mkdir()
    try:
        staged.path.rename(new)
        if target.exists():
            target.path.rename(old)
        new.rename(target.path)
    finally:
        if new.exists():  # stopped half way: undo it
            if old.exists():
                old.rename(target.path)
            new.rename(staged.path)
        shutil.rmtree(swap, ignore_errors=True)


def _copy_into_place(staged: Url, target: Url) -> None:
    """Objects cannot be renamed. The root's metadata goes first and comes last."""
    names = list(staged.files())
    for name in sorted(target.children(), key=lambda name: name not in ZARR_ROOTS):
        if name != _UNFINISHED:
            (target / name).remove()
    if not names:
        staged.copy_to(target, [""])
    elif target.is_file():
        target.remove()
    staged.copy_to(target, [name for name in names if name not in ZARR_ROOTS])
    staged.copy_to(target, [name for name in names if name in ZARR_ROOTS])
