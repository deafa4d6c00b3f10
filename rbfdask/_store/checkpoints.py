"""A run's checkpoints: arrays that tasks write, and JSON records of the finished stages."""

import io
import json
import math
import uuid
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfdask._base.errors import RBFDaskError
from rbfdask._base.locations import LocalPath, Location
from rbfdask._base.npy import read_array

_MARKER = "open"


class DamagedCheckpointError(RBFDaskError):
    pass


@dataclass(frozen=True)
class CheckpointStore:
    """Every file appears whole or not at all. A stage's record is written after its arrays."""

    folder: Location
    key: bytes = b""

    @classmethod
    def claim(cls, folder: Location) -> "CheckpointStore":
        """Make a store, or take one over. Whoever had it, and their tasks, can write no more."""
        key = uuid.uuid4().hex.encode()
        (folder / _MARKER).write_bytes(key)
        return cls(folder, key)

    @staticmethod
    def fresh_name(kind: str) -> str:
        """A name that no task left over from a killed run can still be writing to."""
        return f"{kind}-{uuid.uuid4().hex[:8]}"

    def check_reachable(self) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            if (self.folder / _MARKER).read_bytes() == self.key:
                return
        raise RBFDaskError(
            f"A worker cannot see {self.folder.address}. Write to a folder that all the "
            "workers share, or to an object store."
        )

    def write_arrays(self, name: str, **arrays: Any) -> None:
        self.check_reachable()
        with (self.folder / f"{name}.npz").writing() as file:
            np.savez(file, allow_pickle=False, **arrays)

    def read_arrays(self, name: str, only: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        file = self.folder / f"{name}.npz"
        with (
            self._noticing_damage(file),
            file.open() if isinstance(file, LocalPath) else io.BytesIO(file.read_bytes()) as stream,
            zipfile.ZipFile(stream) as archive,
        ):
            keys = only or [name.removesuffix(".npy") for name in archive.namelist()]
            return {key: read_array(archive.open(f"{key}.npy")) for key in keys}

    def room(self) -> float:
        """The bytes that are free, or taken by this store already."""
        free = self.folder.free_bytes()
        return free + sum(self.folder.files().values()) if free < math.inf else free

    def has_arrays(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").is_file()

    def write(self, name: str, content: Any) -> None:
        self.check_reachable()
        text = json.dumps(content, default=lambda array: array.tolist())
        (self.folder / f"{name}.json").write_bytes(text.encode())

    def read(self, name: str) -> Any:
        """Read the record of this name, or return None."""
        file = self.folder / f"{name}.json"
        with self._noticing_damage(file):
            return json.loads(file.read_bytes()) if file.is_file() else None

    def store_in(self, record: dict[str, Any]) -> Location:
        store = self.folder / record["folder"]
        with self._noticing_damage(store):
            if not store.is_zarr():
                raise FileNotFoundError("it is gone")
        return store

    def clear(self, kind: str, but: str | None = None) -> None:
        """Remove the folders with fresh names of this kind."""
        self.check_reachable()
        for name in self.folder.children():
            if name.startswith(f"{kind}-") and name != but:
                (self.folder / name).remove()

    @contextmanager
    def _noticing_damage(self, file: Location) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile) as error:
            self.check_reachable()
            raise DamagedCheckpointError(
                f"The checkpoint {file} is missing or damaged ({error}). The unfinished run "
                "is discarded: run this again to start afresh."
            ) from error
