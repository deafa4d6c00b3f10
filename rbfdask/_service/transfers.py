"""The client's own disk in uploads and downloads. This module imports nothing heavy."""

import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from rbfdask._base.errors import InputError
from rbfdask._base.locations import ZARR_ROOTS

# Is told the bytes that have passed, and how many there are in all.
Watcher = Callable[[int, int], object]

_PIECE_BYTES = 1 << 20


class Meter:
    def __init__(self, total: int, watcher: Watcher | None) -> None:
        self._done, self._total, self._watcher = 0, total, watcher

    def counting(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            yield piece
            self._done += len(piece)
            if self._watcher:
                self._watcher(self._done, self._total)


def files_in(path: Path) -> dict[str, int]:
    """Their lengths, by their names within it. A file is "" within itself."""
    if path.is_file():
        return {"": path.stat().st_size}
    found = {
        f.relative_to(path).as_posix(): f.stat().st_size for f in path.rglob("*") if f.is_file()
    }
    if not found:
        raise InputError(f"{path} is neither a file nor a folder with files. Check the name.")
    # A store counts as there once its root's metadata is, so that goes last.
    return dict(sorted(found.items(), key=lambda item: (item[0] in ZARR_ROOTS, item[0])))


def pieces_of(path: Path, length: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        while piece := file.read(_PIECE_BYTES):
            if (length := length - len(piece)) < 0:
                break
            yield piece
    if length:
        raise InputError(f"{path} changed while it was being sent. Send it again once it is whole.")


def checked_target(path: Path, overwrite: bool) -> Path:
    if path.is_dir() and not any((path / name).exists() for name in ZARR_ROOTS):
        raise InputError(f"{path} is a folder. Give the name of the file to write.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists. Choose another name, or replace it with ``overwrite=True``."
        )
    return path


def save(pieces: Iterable[bytes], target: Path, unpacks: bool, overwrite: bool) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".download-", dir=target.parent) as folder:
        new = Path(folder, "file")
        with new.open("wb") as file:
            file.writelines(pieces)
        if unpacks:
            with zipfile.ZipFile(new) as archive:
                archive.extractall(new := Path(folder, "store"))
        checked_target(target, overwrite)  # a file may have appeared during the download
        if target.exists() and (unpacks or target.is_dir()):
            target.rename(Path(folder, "old"))
        new.replace(target)
