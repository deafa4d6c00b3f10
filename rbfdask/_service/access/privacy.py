"""Keeping the service's own files, and uploads, from the machine's other accounts.

This module imports nothing heavy.
"""

import logging
import os
import shutil
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from rbfdask._base.errors import InputError

log = logging.getLogger("rbfdask.service")


def create_private(path: Path) -> BinaryIO:
    """Open a new file that only this account has ever been able to read."""
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))


class Privacy:
    """Workers under another account are let in, through their ``group``, to what jobs need."""

    def __init__(self, group: str | None = None) -> None:
        self._group = None if group is None else _id_of(group)

    def close_state(self, state: Path) -> None:
        """Close the service's folder and all that is in it, however it was left."""
        self._set(state, 0o700, for_group=0o010)
        for path in state.iterdir():
            if path.name != "running" and not path.is_symlink():
                self._set(path, 0o700 if path.is_dir() else 0o600)
        # Workers write their receipts here, and look for marks of cancellation.
        self.make_folder(running := state / "running")
        self._set(running, 0o700, for_group=stat.S_ISGID | 0o070)
        for path in running.iterdir():
            self.close_file(path)

    def close_uploads(self, root: Path, names: Iterable[str]) -> None:
        folders = set[Path]()
        for name in names:
            self.close_file(root / name)
            folders.update(Path(name).parents[:-1])
        for folder in (root / name for name in folders):
            # Those that uploads made are closed already, but perhaps to the workers too.
            if self._group is not None and _has_mode(folder, stat.S_IFDIR | 0o700):
                self._set(folder, 0o700, for_group=stat.S_ISGID | 0o070)

    def close_file(self, path: Path) -> None:
        if os.path.isfile(path) and not path.is_symlink():
            self._set(path, 0o600, for_group=0o040)

    def make_folder(self, path: Path) -> None:
        """Make a folder and any that are missing above it, in which jobs may write."""
        for folder in reversed([path, *path.parents]):
            if not folder.exists():
                folder.mkdir(0o700, exist_ok=True)
                self._set(folder, 0o700, for_group=stat.S_ISGID | 0o070)

    def _set(self, path: Path, mode: int, for_group: int = 0) -> None:
        try:
            if for_group and self._group is not None:
                shutil.chown(path, group=self._group)
                mode |= for_group
            if stat.S_IMODE(path.stat().st_mode) != mode:
                path.chmod(mode)
        except FileNotFoundError:  # SQLite's own files come and go
            pass
        except OSError as error:  # such as on a share whose server decides who may read
            facts = {"path": str(path), "reason": error.strerror}
            log.warning("permissions cannot be set", extra=facts)


def _has_mode(path: Path, mode: int) -> bool:
    return os.path.lexists(path) and path.lstat().st_mode & ~stat.S_ISGID == mode


def _id_of(group: str) -> int:
    if os.name != "posix":
        raise InputError("--worker-group is for Linux and macOS. Use the root's access list.")
    import grp

    try:
        number = int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
    except KeyError:
        raise InputError(f"There is no group {group!r}. Check --worker-group.") from None
    if os.geteuid() and number not in (os.getegid(), *os.getgroups()):
        raise InputError(f"This account is not in the group {group}. Add it, or choose another.")
    return number
