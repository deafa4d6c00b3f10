"""Where zarr writes, so that it survives a power cut and needs no hard links."""

import asyncio
from typing import Any

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from rbfdask._base.locations import LocalPath, Location, Url


class _DurableStore(LocalStore):
    """zarr's own store syncs nothing, and creates files by linking, which exFAT and SMB cannot."""

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread(self._write, key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):  # the run's lease keeps other writers away
            await self.set(key, value)

    def _write(self, key: str, value: Buffer) -> None:
        path = str(self.root / key)
        with LocalPath(path, path).writing(is_durable=True) as file:
            file.write(value.as_numpy_array().data)


def for_writing(place: Location) -> dict[str, Any]:
    """The arguments by which zarr's functions find a store that they are to change."""
    if isinstance(place, Url):
        return place.for_listed_zarr
    return {"store": _DurableStore(place.address)}
