"""Reading zarr from a store that lists nothing, and so denies any key that is missing."""

from contextlib import suppress
from typing import Any

from fsspec import AbstractFileSystem

from rbfdask._base.errors import InputError
from rbfdask._base.locations import ZARR_ROOTS, DeniedError, Url


class UnlistedStore(AbstractFileSystem):
    """zarr asks for metadata and chunks that need not exist, and must hear that they do not."""

    cachable = False

    def __init__(self, store: Url) -> None:
        super().__init__(store)
        self._store, self._readable = store, list(ZARR_ROOTS)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        name = path.partition("/")[2]
        try:
            return (self._store / name)._call("cat_file", start=start, end=end)
        except DeniedError:
            # Credentials that have run out must not turn chunks into their fill value.
            if name in ZARR_ROOTS or self._is_still_readable():
                raise FileNotFoundError(path) from None
            raise

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        raise InputError(
            f"The store of {self._store} does not list it. Consolidate its metadata, or copy it."
        )

    def _is_still_readable(self) -> bool:
        for name in self._readable:
            with suppress(DeniedError, FileNotFoundError):
                (self._store / name)._call("cat_file", start=0, end=1)
                self._readable = [name]
                return True
        return False
