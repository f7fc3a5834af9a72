"""Progress bars."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm


@contextmanager
def progress_bar(shown: bool | None, name: str, total: int | None = None) -> Iterator[Any]:
    """``None`` shows it only on a terminal."""
    with tqdm(desc=name, total=total, disable=None if shown is None else not shown, leave=False) as bar:
        yield bar
