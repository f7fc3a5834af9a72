"""numba's cache on disk, made to survive damage and a full disk. Either only costs a compilation."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_CHECKSUM_BYTES = 32


def with_checksum(content: bytes) -> bytes:
    return content + hashlib.sha256(content).digest()


def read_checked(path: Path) -> bytes | None:
    """Read what `with_checksum` made. Give None if the file is absent or damaged."""
    with suppress(OSError):
        stored = path.read_bytes()
        if with_checksum(content := stored[:-_CHECKSUM_BYTES]) == stored:
            return content
    return None


class _CheckedFiles(IndexDataCacheFile):
    """Damaged machine code might still load, and then crash or compute nonsense."""

    def _dump(self, content: Any) -> bytes:
        return with_checksum(super()._dump(content))  # unpickling ignores what follows its data

    def _load_data(self, name: str) -> Any:
        content = read_checked(Path(self._data_path(name)))
        return None if content is None else pickle.loads(content)

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:  # a damaged pickle can raise anything
            return {}


class SturdyCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
