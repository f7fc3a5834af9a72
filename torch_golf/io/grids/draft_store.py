"""The Zarr store that drafts are written to. Importing this needs Zarr."""

from __future__ import annotations

import asyncio
from typing import Any

from zarr.storage import LocalStore


class DraftStore(LocalStore):
    """Never makes the folder that holds it.

    Zarr's own thread, and a cluster's workers, go on writing after an interrupt. With a plain store they
    would bring back a draft that has just been removed.
    """

    def set_sync(self, key: str, value: Any) -> None:
        self._check_writable()
        path = self.root
        for part in key.split("/"):
            path.mkdir(exist_ok=True)
            path /= part
        path.write_bytes(value.as_numpy_array())

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not await self.exists(key):
            await self.set(key, value)
