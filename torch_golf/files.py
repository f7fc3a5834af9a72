"""Atomic writes."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

PathLike = str | os.PathLike[str]

# A folder of drafts lies beside their targets. It also holds the lock of the run that is writing them.
_DRAFTS, _DISCARDED = ".partial", ".removed"
_LOCK, _EARLIER = ".lock", ".previous"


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


def _remove(folder: Path) -> None:
    with suppress(OSError):  # out of reach of any thread that is still writing
        folder = folder.rename(folder.with_suffix(_DISCARDED))
    shutil.rmtree(folder, ignore_errors=True)


def _undo(folder: Path) -> None:
    """Put back whatever was moved aside for drafts that did not all take their places."""
    for earlier in (folder / _EARLIER).glob("*"):
        target = folder.parent / earlier.name
        if target.is_dir():
            target.rename(folder / earlier.name)
        os.replace(earlier, target)


def _clear_abandoned(parent: Path, names: Sequence[str]) -> None:
    """Remove what killed runs left on their way to these names. A run that is alive holds its lock."""
    starts = tuple(f".{name}." for name in names)
    for folder in (*parent.glob(f".*{_DRAFTS}"), *parent.glob(f".*{_DISCARDED}")):
        if folder.name.startswith(starts):
            with suppress(Timeout, OSError, NotImplementedError):
                with FileLock(folder / _LOCK, timeout=0):
                    earlier = [folder.parent / each.name for each in (folder / _EARLIER).glob("*")]
                    # A run that was killed between two renames left outputs that do not belong together.
                    if folder.suffix == _DRAFTS and any((folder / each.name).exists() for each in earlier):
                        _undo(folder)
                _remove(folder)


@contextmanager
def _folder_of_drafts(targets: Sequence[Path]) -> Iterator[Path]:
    parent = targets[0].parent
    _clear_abandoned(parent, [each.name for each in targets])
    folder = Path(tempfile.mkdtemp(prefix=f".{targets[0].name}.", suffix=_DRAFTS, dir=parent))
    try:
        with ExitStack() as held:
            with suppress(OSError, NotImplementedError):  # some network file systems have no locks
                held.enter_context(FileLock(folder / _LOCK))
            yield folder
    finally:
        _remove(folder)


def _set_aside(target: Path, folder: Path) -> None:
    """Keep an earlier output. A file stays in its place meanwhile, if it can have a second name."""
    earlier = folder / _EARLIER / target.name
    earlier.parent.mkdir(exist_ok=True)
    try:
        os.link(target, earlier, follow_symlinks=False)
    except (OSError, NotImplementedError):  # as for a Zarr store, which a rename could not replace either
        target.rename(earlier)


def _replace_all(drafts: Sequence[Path], targets: Sequence[Path]) -> None:
    for draft in filter(Path.is_file, drafts):
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
    new = [(draft, target) for draft, target in zip(drafts, targets, strict=True) if not target.exists()]
    try:
        for draft, target in zip(drafts, targets, strict=True):
            if target.is_dir() or (target.exists() and len(targets) > 1):
                _set_aside(target, draft.parent)
        for draft, target in zip(drafts, targets, strict=True):
            os.replace(draft, target)
    except BaseException:
        for draft, target in new:
            if target.exists() and not draft.exists():
                target.rename(draft)
        for folder in {draft.parent for draft in drafts}:
            _undo(folder)
        raise


@contextmanager
def together(paths: Sequence[PathLike]) -> Iterator[list[Path]]:
    """Give temporary paths to write. If the block succeeds they all become ``paths``, and else none does."""
    targets, by_parent = list(map(Path, paths)), dict[Path, list[Path]]()
    for target in targets:
        check_writable(target)
        by_parent.setdefault(target.parent, []).append(target)
    with ExitStack() as stack:
        folders = {parent: stack.enter_context(_folder_of_drafts(own)) for parent, own in by_parent.items()}
        drafts = [folders[target.parent] / target.name for target in targets]
        yield drafts
        _replace_all(drafts, targets)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write, which becomes ``path`` only if the block succeeds."""
    with together([path]) as (draft,):
        yield draft
