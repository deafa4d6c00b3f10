"""Paths and URLs as users give them, and the few things that are done with either."""

import errno
import io
import math
import os
import re
import shutil
import tempfile
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, BinaryIO, Self

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.events import Progress, Stage, emit, step_done

PathLike = str | os.PathLike[str]

# The files that make a folder a zarr store. Consolidated metadata alone would do for a reader.
ZARR_ROOTS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")

# Other processes write to the same places, so nothing may be remembered.
_STORAGE_OPTIONS = {"use_listings_cache": False}
_UPLOADED_AT_ONCE = 1 << 24
_REQUESTS_AT_ONCE = 16
# Readers of a stream make many small reads, and each request takes a round trip.
_RANGE_BYTES = 1 << 20
_LONGEST_NAME = 255


class DeniedError(RBFDaskError):
    """A store refused a request. Without leave to list, S3 does so for a missing key too."""


@dataclass(frozen=True)
class Location(ABC):
    """A file or a folder, named so that any worker finds it. It prints as the user wrote it."""

    address: str
    shown: str = field(compare=False)

    def __str__(self) -> str:
        return self.shown

    def __truediv__(self, name: str) -> Self:
        # Names come from within stores too, and must not lead out of them.
        if ".." in name.replace("\\", "/").split("/") or "::" in name:
            raise InputError(f"{self} names the file {name[:100]!r}, which is outside it.")
        tail = f"/{name}" if name else ""
        return replace(self, address=self.address + tail, shown=self.shown + tail)

    @property
    def name(self) -> str:
        return Path(self.address).name

    @property
    def suffix(self) -> str:
        return Path(self.shown).suffix.lower()

    def sibling(self, name: str) -> Self:
        address = self.address.removesuffix(self.name) + name
        return replace(self, address=address, shown=address)

    def contains(self, other: "Location") -> bool:
        return Path(other.address).is_relative_to(self.address)

    @property
    def is_listed(self) -> bool:
        """Whether the names in a folder here can be relied on to be found."""
        return True

    def is_zarr(self) -> bool:
        return any((self / name).is_file() for name in ZARR_ROOTS)

    def exists(self) -> bool:
        return self.is_file() or bool(self.children()) or self.is_zarr()

    def read_bytes(self, start: int = 0, stop: int | None = None) -> bytes:
        with self.open() as file:
            if start:
                file.seek(start)
            return file.read(-1 if stop is None else stop - start)

    def open_detached(self) -> io.BufferedReader:
        """Return a stream that keeps no file open between reads, and so need not be closed."""
        return io.BufferedReader(_Ranges(self), _RANGE_BYTES)

    def write_bytes(self, content: bytes) -> None:
        with self.writing() as file:
            file.write(content)

    @property
    @abstractmethod
    def for_zarr(self) -> dict[str, Any]:
        """The arguments by which zarr's functions find it."""

    @abstractmethod
    def is_file(self) -> bool: ...

    @abstractmethod
    def children(self) -> list[str]:
        """The names in a folder; none if it is no folder."""

    @abstractmethod
    def files(self) -> dict[str, int]:
        """The size of every file below a folder, by its relative name."""

    @abstractmethod
    def matches(self) -> list[str]:
        """The paths or URLs that this one's wildcards stand for."""

    @abstractmethod
    def stamp(self) -> tuple[int, str]:
        """A file's size, and something that changes when the file does."""

    @abstractmethod
    def free_bytes(self) -> float: ...

    @abstractmethod
    def open(self) -> BinaryIO: ...

    @abstractmethod
    def writing(self) -> AbstractContextManager[BinaryIO]:
        """A file that appears only once it is whole."""

    @abstractmethod
    def create(self, content: bytes) -> None:
        """Write a new file, or raise FileExistsError. Of two rivals, only one succeeds."""

    @abstractmethod
    def remove(self) -> None:
        """Remove whatever is here."""


class _Ranges(io.RawIOBase):
    """A stream in which each read is one of ``read_bytes``."""

    def __init__(self, file: Location) -> None:
        self._file, self._position, self._size = file, 0, file.stamp()[0]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise OSError("it is truncated")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        content = self._taken(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def readall(self) -> bytes:
        return self._taken(self._size)

    def _taken(self, count: int) -> bytes:
        start, stop = self._position, min(self._position + count, self._size)
        content = self._file.read_bytes(start, stop) if start < stop else b""
        self._position += len(content)
        return content


@dataclass(frozen=True)
class LocalPath(Location):
    @property
    def path(self) -> Path:
        return Path(self.address)

    @property
    def existing_parent(self) -> Path:
        return next(parent for parent in self.path.parents if parent.exists())

    @property
    def for_zarr(self) -> dict[str, Any]:
        return {"store": self.path}

    def exists(self) -> bool:
        return self.path.exists()

    def is_file(self) -> bool:
        return self.path.is_file()

    def children(self) -> list[str]:
        try:
            return sorted(os.listdir(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self) -> dict[str, int]:
        found = (path for path in self.path.rglob("*") if path.is_file())
        return {path.relative_to(self.path).as_posix(): path.stat().st_size for path in found}

    def matches(self) -> list[str]:
        return list(matching(os.path.expanduser(self.shown), Path()))

    def stamp(self) -> tuple[int, str]:
        status = self.path.stat()
        return status.st_size, str(status.st_mtime_ns)

    def free_bytes(self) -> float:
        return shutil.disk_usage(self.path if self.path.is_dir() else self.existing_parent).free

    def open(self) -> BinaryIO:
        return self.path.open("rb")

    @contextmanager
    def writing(self, is_durable: bool = False) -> Iterator[BinaryIO]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        temporary = self.path.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            with temporary.open("wb") as file:
                yield file
                if is_durable:
                    file.flush()
                    _sync(file.fileno())
            temporary.replace(self.path)
        finally:
            temporary.unlink(missing_ok=True)

    def sync(self, with_contents: bool = True) -> None:
        """Wait until it is on the disk: a file, or a folder's names and all that is below it."""
        for path in [*(self.path.rglob("*") if with_contents else ()), self.path]:
            # Windows opens no folders, and syncs only what is open for writing.
            if os.name != "nt" or path.is_file():
                descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
                try:
                    _sync(descriptor)
                finally:
                    os.close(descriptor)

    def create(self, content: bytes) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        file = self.path.open("xb")
        try:
            with file:
                file.write(content)
        except OSError:
            self.path.unlink()
            raise

    def remove(self) -> None:
        if self.path.is_dir():
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            self.path.unlink(missing_ok=True)


@dataclass(frozen=True)
class Url(Location):
    """A place in an object store. fsspec finds its credentials and endpoint in the environment."""

    def filesystem(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        return url_to_fs(self.address, **_STORAGE_OPTIONS)

    @property
    def for_zarr(self) -> dict[str, Any]:
        if self._hides_absence():
            from rbfdask._base.unlisted import UnlistedStore

            return {"store": UnlistedStore(self).get_mapper("store")}
        return self.for_listed_zarr

    @property
    def for_listed_zarr(self) -> dict[str, Any]:
        """The same for a store that can be listed, as an output's must. It takes no request."""
        return {"store": self.address, "storage_options": dict(_STORAGE_OPTIONS)}

    @property
    def is_listed(self) -> bool:
        return not self._hides_absence()

    def exists(self) -> bool:
        try:
            return super().exists()
        except DeniedError:
            if self.is_zarr():
                return True
            raise

    def is_file(self) -> bool:
        try:
            return self._call("info")["type"] == "file"
        except FileNotFoundError:
            return False
        except DeniedError:
            if self._hides_absence():
                return False
            raise

    def children(self) -> list[str]:
        with suppress(FileNotFoundError):
            names = (self._relative(path) for path in self._call("ls", detail=False))
            return sorted(filter(None, names))
        return []

    def files(self) -> dict[str, int]:
        found = self._call("find", detail=True)
        sizes = {self._relative(path): entry["size"] for path, entry in found.items()}
        return {name: size for name, size in sizes.items() if name}

    def matches(self) -> list[str]:
        return list(map(self.filesystem()[0].unstrip_protocol, self._call("glob")))

    def stamp(self) -> tuple[int, str]:
        return self._call("size"), str(self._call("ukey"))

    def free_bytes(self) -> float:
        return math.inf

    def open(self) -> BinaryIO:
        return self._call("open", "rb")

    def read_bytes(self, start: int = 0, stop: int | None = None) -> bytes:
        return self._call("cat_file", start=start or None, end=stop)

    @contextmanager
    def writing(self) -> Iterator[BinaryIO]:
        buffer = io.BytesIO()
        yield buffer
        self._call("pipe_file", buffer.getvalue())

    def upload(self, path: Path) -> None:
        """A file, or a folder with all that is in it."""
        for file in filter(Path.is_file, [path, *path.rglob("*")]):
            place = self / ("" if file == path else file.relative_to(path).as_posix())
            with file.open("rb") as source, place._call("open", "wb") as target:
                while target.write(source.read(_UPLOADED_AT_ONCE)):
                    step_done()

    def create(self, content: bytes) -> None:
        self._call("pipe_file", content, mode="create")

    def remove(self) -> None:
        names = list(self.files())
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            list(pool.map(Url._remove_file, [self / name for name in names] or [self]))

    def copy_to(self, other: "Url", names: list[str]) -> None:
        """Copy these files of a folder within their store."""

        def copy(name: str) -> None:
            (self / name)._call("cp_file", (other / name).filesystem()[1])

        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            list(pool.map(copy, names))

    def _remove_file(self) -> None:
        with suppress(FileNotFoundError):
            self._call("rm_file")

    def _hides_absence(self) -> bool:
        """Say whether the store denies a file that is not there, instead of saying so."""
        try:
            self._unused_name()._call("info")
        except (FileNotFoundError, DeniedError) as error:
            return isinstance(error, DeniedError)
        return False

    def _unused_name(self) -> Self:
        return self / "rbfdask-absent"

    def _relative(self, path: str) -> str:
        return path.removeprefix(self.filesystem()[1]).strip("/")

    def _call(self, method: str, *args: Any, **options: Any) -> Any:
        try:
            filesystem, key = self.filesystem()
            return getattr(filesystem, method)(key, *args, **options)
        except (FileNotFoundError, FileExistsError, MemoryError):
            raise
        except Exception as error:  # each store's client has errors of its own
            reason = without_queries(error)
            if isinstance(error, PermissionError) or getattr(error, "status", None) == 403:
                raise DeniedError(
                    f"{self} does not exist, or its store refused it ({reason}). Check the URL and "
                    "the credentials. Wildcards, folders and outputs need leave to list."
                ) from error
            raise RBFDaskError(
                f"The store of {self} refused or did not answer ({reason}). "
                "Check the URL, the endpoint and the credentials."
            ) from error


def without_queries(text: object) -> str:
    """Remove the queries of URLs from a message, since one may be a signature."""
    return re.sub(r"\?\S+", "", str(text))


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:  # some mounts cannot, which is no reason to write nothing there
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


@contextmanager
def made_on_disk(place: Location) -> Iterator[Path]:
    """A path for a library that knows no URLs to write. It is then put in the ``place``."""
    if not isinstance(place, Url):
        yield Path(place.address)
        return
    with tempfile.TemporaryDirectory(prefix="rbfdask-") as folder:
        yield Path(folder, place.name)
        emit(Progress(Stage.PUBLISHING))
        place.upload(Path(folder, place.name))


def matching(pattern: str, folder: Path) -> Iterator[str]:
    """Expand wildcards, listing each file once. ``**`` follows no links, which could go round."""
    anchor, parts = Path(pattern).anchor, Path(pattern).parts[bool(Path(pattern).anchor) :]
    plain = [part if part == "**" else re.sub(r"\*+", "*", part) for part in parts]
    dotted, seen = [part for part in plain if part.startswith(".")], set[str]()
    for path in (base := folder / anchor).glob(str(Path(*plain))):
        names = path.relative_to(base).parts
        hidden = [name for name in names if name.startswith(".")]
        is_asked_for = all(any(fnmatch(name, part) for part in dotted) for name in hidden)
        if is_asked_for and (real := os.path.realpath(path)) not in seen:
            seen.add(real)
            yield str(Path(anchor, *names))


def locate(path: object) -> Location:
    if isinstance(path, Location):
        return path
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected a path or a URL, not {path!r}.")
    shown = os.fspath(path)
    scheme, is_url, rest = shown.partition("://")
    if not is_url or scheme == "file":
        try:
            address = os.path.realpath(os.path.expanduser(rest or shown))
        except ValueError:
            raise InputError(f"{shown!r} has characters that no path here can have.") from None
        if max(len(os.fsencode(part)) for part in Path(address).parts) > _LONGEST_NAME:
            raise InputError(
                f"{shown[:60]}... has a name of over {_LONGEST_NAME} bytes. Shorten it."
            )
        return LocalPath(address, shown)
    import fsspec

    try:
        fsspec.get_filesystem_class(scheme)
    except ImportError as error:
        remedy = 'Install the extra, "rbfdask[s3]"' if scheme == "s3" else error
        raise InputError(f"{shown} needs a package that is not installed. {remedy}.") from error
    except ValueError:
        raise InputError(f"{shown}: {scheme}:// is no known kind of store.") from None
    if scheme in ("http", "https"):
        from rbfdask._base.web import WebUrl

        plain, mark, query = shown.partition("?")
        return WebUrl(plain.rstrip("/") + mark + query, plain.rstrip("/"))
    return Url(shown.rstrip("/"), shown.rstrip("/"))


def existing(path: object) -> Location:
    found = locate(path)
    try:
        if found.exists():
            return found
    except DeniedError as error:
        raise InputError(str(error)) from None
    if isinstance(found, Url):
        raise InputError(f"{found} does not exist, or may not be read. Check the URL.")
    raise InputError(f"{path} does not exist. Check the name and the working folder.")
