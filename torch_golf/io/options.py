"""What a reader is told."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.codes import is_ordinary
from ..errors import DataWarning

MARKS = ("bad", "errors", "censored")  # the options that say something of each value


def _as_number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


@dataclass(frozen=True)
class ReadOptions:
    """Each has a command-line flag of the same name; see the manual."""

    var: Sequence[str] = ()
    mask: Any = None
    missing: Sequence[Any] = ()
    tile: int | None = None
    keep_type: bool = False
    not_classes: bool = False
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    day_first: bool | None = None
    time: Sequence[str] = ()
    series: Sequence[str] = ()
    inputs: Sequence[str] = ()
    add_rows: bool = False
    covariates: Sequence[str] = ()
    bad: Any = ()
    errors: Any = ()
    censored: Any = ()
    recognise: bool = False  # no flag: the model knows coordinates by their names

    @property
    def _entries(self) -> list[tuple[str, str]]:
        """Of ``missing``: the series that each is for, or nothing for all, and the marker."""
        parts = [str(item).rpartition("=") for item in self.missing]
        return [
            (name.strip().casefold(), text.strip())
            if re.search(r"\w", name)
            else ("", (name + sign + text).strip())
            for name, sign, text in parts
        ]

    def markers(self, *names: str) -> list[str]:
        """What marks a gap in the series that goes by these names."""
        return [text for name, text in self._entries if name in ("", *(each.casefold() for each in names))]

    def codes(self, *names: str) -> list[float]:
        """Those markers that are numbers."""
        return [code for code in map(_as_number, self.markers(*names)) if code is not None]

    def check_names(self, names: Sequence[str]) -> None:
        for name in sorted({name for name, _ in self._entries} - {"", *(each.casefold() for each in names)}):
            raise ValueError(
                f"--missing names {name!r}, which is not in the file. It has: {', '.join(names)}."
            )

    def warn_if_ordinary(self, name: str, given: np.ndarray, kept: np.ndarray) -> None:
        """``given`` are a series' values, and ``kept`` are those without the codes."""
        for code in set(self.codes()):
            if (count := int((given == code).sum())) and is_ordinary(code, kept):
                warnings.warn(
                    f"The code {code:g} lies among the ordinary values of {name!r}, so its {count} cell(s) "
                    f"there may be real. They are filled over. To give a code for one series only, pass "
                    f"--missing NAME={code:g}.",
                    DataWarning,
                    stacklevel=2,
                )
