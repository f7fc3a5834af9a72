"""What a reader is told, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..filling import FillResult


@dataclass(frozen=True)
class ReadOptions:
    """Each has a command-line flag of the same name; see the manual."""

    var: Sequence[str] = ()
    mask: str | None = None
    missing: Sequence[Any] = ()
    tile: int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    time: Sequence[str] = ()
    series: Sequence[str] = ()
    inputs: Sequence[str] = ()
    covariates: Sequence[str] = ()
    recognise: bool = False  # no flag: the model knows coordinates by their names

    @property
    def codes(self) -> list[float]:
        """The entries of ``missing`` that are numbers."""
        found = []
        for item in self.missing:
            try:
                found.append(float(str(item).replace(",", ".")))
            except ValueError:
                continue
        return found


@dataclass(frozen=True)
class Source:
    """``write(result, paths, level)`` writes the files that ``outputs(path)`` names."""

    data: Any
    outputs: Callable[[Path], list[Path]]
    write: Callable[[FillResult, list[Path], float], None]
    arguments: dict[str, Any] = field(default_factory=dict)  # for `fill`
    notes: list[str] = field(default_factory=list)  # how the file was understood
    close: Callable[[], None] = lambda: None


def with_std_file(*suffixes: str) -> Callable[[Path], list[Path]]:
    def outputs(path: Path) -> list[Path]:
        check_suffix(path, suffixes)
        return [path, path.with_name(f"{path.stem}_std{path.suffix}")]

    return outputs


def check_suffix(path: Path, suffixes: Sequence[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"The output has the input's format, so {path.name} must end in "
            f"{' or '.join(dict.fromkeys(suffixes))}."
        )
