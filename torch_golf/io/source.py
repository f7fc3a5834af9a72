"""What a reader gives back, and what its writer is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Part:
    """The data of one fill: a table, an image, or one variable.

    Attributes:
        arguments: for `fill`.
        markers: how the file marks the gaps that it has.
        classes: why its values are known to be classes, if they are.
        land: the file's own land masks, by name.
    """

    name: str
    data: Any
    arguments: dict[str, Any] = field(default_factory=dict)
    markers: Sequence[str] = ()
    classes: str = ""
    land: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Filled:
    """A `FillResult`, or one file's ``share`` of it, with its intervals at ``level``."""

    result: Any
    level: float
    share: Callable[[Any], Any] = lambda whole: whole
    ends: list[Any] = field(default_factory=list)  # found once, for all shares

    @property
    def values(self) -> Any:
        return self.share(self.result.filled)

    @property
    def std(self) -> Any:
        return self.share(self.result.std)

    @property
    def flags(self) -> Any:
        return self.share(self.result.was_filled)

    @property
    def interval(self) -> list[Any]:
        if not self.ends:
            self.ends.extend(self.result.interval(self.level))
        return [self.share(each) for each in self.ends]


@dataclass(frozen=True)
class Source:
    """``write(fills, paths)`` writes the files that ``outputs(path)`` names.

    Attributes:
        notes: how the file was understood.
        moment: of a file that is one step in time: a number, its CF units and its calendar.
        grid: what must be equal in files that are filled together, beside their coordinates.
        is_divided: its parts are records or pages, which no other file need share.
        write_layer: writes a table with another layer in the cells that some flags mark, or else in all.
    """

    parts: list[Part]
    outputs: Callable[[Path], list[Path]]
    write: Callable[[list[Filled], list[Path]], None]
    notes: list[str] = field(default_factory=list)
    close: Callable[[], None] = lambda: None
    moment: tuple[float, str, str] | None = None
    grid: Any = None
    is_divided: bool = False
    write_layer: Callable[[Any, Any, Path], None] | None = None

    @property
    def data(self) -> Any:
        return self.parts[0].data


def suffix_of(path: Path) -> str:
    """In lower case. That of a gzipped file includes the one before, as in ``.csv.gz``."""
    inner = Path(path.stem).suffix if path.suffix.lower() == ".gz" else ""
    return (inner * inner[1:].isalpha() + path.suffix).lower()


def with_ending(path: Path, ending: str) -> Path:
    """Name a file that goes with this one."""
    cut = -len(suffix_of(path))
    return path.with_name(path.name[:cut] + ending + path.name[cut:])


def with_std_file(*suffixes: str) -> Callable[[Path], list[Path]]:
    def outputs(path: Path) -> list[Path]:
        check_suffix(path, suffixes)
        return [path, with_ending(path, "_std")]

    return outputs


def check_suffix(path: Path, suffixes: Sequence[str]) -> None:
    if suffix_of(path) not in suffixes:
        raise ValueError(
            f"The output has the input's format, so {path.name} must end in "
            f"{' or '.join(list(dict.fromkeys(suffixes))[:6])}."
        )


def needing(extra: str, module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"This format needs {module}, which is an extra: install torch-golf[{extra}]."
        ) from None


def listed(names: Sequence[Any], most: int = 8, mark: str = ", ") -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return mark.join(map(str, names[:most])) + more
