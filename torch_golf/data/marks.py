"""What the user knows of each value: that it is bad, how large its error is, or that it is only a limit."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_RULE = re.compile(r"(.+?)\s*(!=|>=|<=|==?|>|<|&)\s*([^<>=]+)")
_ORDERS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
LIMIT = re.compile(r"\s*([<>≤≥])=?\s*(.+)")  # a censored value, such as <0.05
SIDES = {"<": -1, "≤": -1, "<=": -1, ">": 1, "≥": 1, ">=": 1}


class Source(NamedTuple):
    """A column, variable or file that says something of the values, as in ``NEE:qc>1``.

    Attributes:
        series: the one series that it speaks of, if that was said.
        sign, operand: the test that bad values meet, if there is one.
    """

    name: str
    series: str | None = None
    sign: str = ""
    operand: str = ""

    @classmethod
    def parsed(cls, text: str, exists: Callable[[str], bool], flag: str) -> Source:
        """``exists`` tells which names there are, since a name may have any of the signs in it."""
        series, _, rest = text.partition(":")
        for own, rule in ((None, text), (series, rest)):
            if exists(rule):
                return cls(rule, own)
            if (found := _RULE.fullmatch(rule)) and exists(found[1]):
                return cls(found[1], own, found[2], found[3])
        raise ValueError(f"{flag} is {text!r}, which names nothing in the data. Check its spelling.")

    def speaks_of(self, names: Sequence[str]) -> list[str]:
        """Choose among the series: the one named, or the one whose name is part of its own, or else all."""
        if self.series is not None:
            if self.series not in names:
                raise ValueError(f"{self.series!r} is not a series to fill. Those are: {', '.join(names)}.")
            return [self.series]
        within = [each for each in names if re.search(rf"(?<![^\W_]){re.escape(each)}(?![^\W_])", self.name)]
        return [max(within, key=len)] if within else list(names)

    def read(self, flag: str, values: Any) -> Any:
        """Turn its values into the array that the option ``flag`` takes."""
        if flag == "bad":
            return self.is_met(values)
        return np.nan_to_num(values) if flag == "errors" else sides_of(values)

    def is_met(self, flags: Any) -> Any:
        """Mark the bad values. With no test, those are the ones whose flag is neither zero nor empty."""
        if flags.dtype.kind not in "fiub":
            texts = pd.Series(np.ravel(flags), dtype=object).fillna("").astype(str).str.strip()
            if self.sign not in ("", "=", "==", "!="):
                raise ValueError(f"{self.name!r} holds text, so it can only be tested with = or !=.")
            found = texts.isin(self.operand.split(",")) ^ (self.sign == "!=") if self.sign else texts != ""
            return found.to_numpy().reshape(np.shape(flags))
        try:
            numbers = [
                int(each, 0) if self.sign == "&" else float(each) for each in (self.operand or "0").split(",")
            ]
        except ValueError:
            raise ValueError(
                f"{self.name!r} holds numbers, so {self.operand!r} cannot be among them."
            ) from None
        known = flags == flags
        if self.sign == "&":
            return np.where(known, flags, 0).astype(np.int64) & int(sum(numbers)) != 0
        if self.sign in _ORDERS:
            return _ORDERS[self.sign](flags, numbers[0])
        return known & (np.isin(flags, numbers) == (self.sign in ("=", "==")))


def sides_of(remarks: Any) -> np.ndarray:
    """Give -1 where the true value is below the one written, 1 where it is above, and else 0."""
    remarks = np.asarray(remarks)
    if remarks.dtype.kind in "fiu":
        return np.sign(np.nan_to_num(remarks)).astype(float)
    if remarks.dtype.kind == "b":  # a non-detect
        return -remarks.astype(float)
    texts = pd.Series(remarks.ravel(), dtype=object).fillna("").astype(str).str.strip()
    return texts.map(SIDES).fillna(0).to_numpy(float).reshape(remarks.shape)


def without_limits(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Turn columns of numbers with texts such as ``<0.05`` into numbers, and give those texts' sides."""
    sides = {}
    for k in (k for k, dtype in enumerate(frame.dtypes) if dtype.kind == "O"):
        column = frame.iloc[:, k].astype(object)
        parts = column.astype(str).astype(object).str.extract(f"^{LIMIT.pattern}")
        if parts[0].notna().any():
            texts = parts[1].where(parts[0].notna(), column)
            numbers = pd.to_numeric(texts, errors="coerce").astype(float)
            if (numbers.notna() | texts.isna() | (texts == "")).all():
                frame, sides[k] = frame.copy(), sides_of(parts[0])
                frame.isetitem(k, numbers)
    if not sides:
        return frame, None
    whole = {k: sides.get(k, np.zeros(len(frame))) for k in range(frame.shape[1])}
    return frame, pd.DataFrame(whole, frame.index).set_axis(frame.columns, axis=1)


def entries_of(option: Any, names: Collection[str], flag: str) -> list[tuple[Source, Any]]:
    """List what an option gives: each `Source`, with its array if it is not one of these ``names``."""
    if option is None:
        return []
    if isinstance(option, Mapping):
        found = ((str(series), entries_of(each, names, flag)) for series, each in option.items())
        return [(source._replace(series=series), array) for series, own in found for source, array in own]
    if isinstance(option, str):
        return [(Source.parsed(option, names.__contains__, flag), None)]
    if (
        isinstance(option, list | tuple)
        and option
        and all(isinstance(each, str) and each not in SIDES and each for each in option)
    ):
        return [entry for each in option for entry in entries_of(each, names, flag)]
    return [(Source(""), option)]
