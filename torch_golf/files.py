"""Atomic writes."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, inputs: Sequence[PathLike] = ()) -> None:
    """Fail before the work, not after it."""
    path = Path(path)
    for source in map(Path, inputs):
        if (
            path.exists() and source.exists() and path.samefile(source)
        ) or source.resolve() in path.resolve().parents:
            raise ValueError(f"{path} would overwrite the input. Choose another output path.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {path.parent} does not exist. Create it, or choose another path."
        )
    if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise PermissionError(
            f"Cannot write in {path.parent} ({error.strerror}). Choose another folder."
        ) from None


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path to write, which becomes ``path`` only if the block succeeds."""
    path = Path(path)
    check_writable(path)
    folder = Path(tempfile.mkdtemp(prefix=f".{path.name}.", suffix=".partial", dir=path.parent))
    draft = folder / path.name
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
        elif path.is_dir():  # a rename cannot replace a Zarr store, so move the old one aside
            path.rename(folder / ".previous")
        os.replace(draft, path)
    finally:
        with suppress(OSError):  # out of reach of any thread that is still writing
            folder = folder.rename(folder.with_suffix(".removed"))
        shutil.rmtree(folder, ignore_errors=True)
