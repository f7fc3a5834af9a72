"""One variable under the CF conventions: its gaps, packing and valid range, and what is written for it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...data.codes import declared_codes, declares_codes, numbers_in
from ...data.labelled import outgrows_floats
from ...errors import DataWarning
from ..source import Filled
from .ragged import Gathered
from .storing import as_stored

ADDED = ("std", "lower", "upper", "filled")
_VALID = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_SHARED = ("units", "grid_mapping", "coordinates")
_SAMPLE_SIDE = 256
_TOO_MANY = 0.25  # of the distinct values: a range that throws out more is in other units


@dataclass(frozen=True)
class Change:
    """A variable to write, in the group and with the storage of the input's variable ``like``.

    Attributes:
        kept: the attributes to take from that one, before ``attrs`` are set.
    """

    group: str
    name: str
    like: str
    data: Any
    kept: Collection[str]
    attrs: dict[str, Any] = field(default_factory=dict)

    def attributes(self, own: Any) -> dict[str, Any]:
        return {key: value for key, value in own.items() if key in self.kept} | self.attrs


@dataclass(frozen=True)
class Variable:
    """``raw`` is as it is stored. ``given`` are the user's codes, and ``own`` the format's."""

    raw: xr.DataArray
    given: Sequence[float] = ()
    own: Sequence[float] = ()

    @cached_property
    def _type(self) -> np.dtype:
        kind = {"true": "u", "false": "i"}.get(str(self.raw.attrs.get("_Unsigned")).lower())
        dtype = self.raw.dtype.newbyteorder("=")
        return np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype

    @cached_property
    def _packing(self) -> tuple[Any, Any, np.dtype]:
        """The scale, the offset, and the type of the unpacked values."""
        found = [numbers_in(self.raw.attrs.get(key, "")) for key in _PACKING[:2]]
        dtype = np.result_type(self._type, np.float32, *(each.dtype for each in found if len(each)))
        scale, offset = (
            dtype.type(each[0] if len(each) else plain) for each, plain in zip(found, (1, 0), strict=True)
        )
        return scale or dtype.type(1), offset, dtype

    @property
    def _is_packed(self) -> bool:
        return self._packing[:2] != (1, 0)

    def _unpacked(self, stored: Any) -> Any:
        scale, offset, dtype = self._packing
        return stored.astype(dtype) * scale + offset if self._is_packed else stored.astype(dtype)

    def _own_type(self, value: Any) -> Any:
        """A number as the stored type has it."""
        if self._type.kind == "f":
            with np.errstate(over="ignore"):
                return self._type.type(value)
        wraps = self._type.kind != self.raw.dtype.kind and np.isfinite(value)
        return np.array(int(value)).astype(self._type)[()] if wraps else value

    @cached_property
    def _codes(self) -> list[Any]:
        """In stored units. One that the type cannot hold was meant in physical units."""
        declared, (scale, offset, _) = declared_codes(self.raw.attrs), self._packing
        codes = [self._own_type(each) for each in (*declared, *self.own, *self.given) if np.isfinite(each)]
        if self._is_packed:
            odd = [each for each in declared if self._type.kind != "f" and np.isfinite(each) and each % 1]
            packed = [(each - float(offset)) / float(scale) for each in (*odd, *self.given)]
            codes += [self._own_type(each) if self._type.kind == "f" else round(each) for each in packed]
        return list(dict.fromkeys(codes))

    def _without_codes(self, raw: Any) -> Any:
        stored = raw.astype(self._type)
        return np.where(np.isin(stored, self._codes), np.nan, self._unpacked(stored))

    @cached_property
    def _declared(self) -> list[Any]:
        """The ends of the valid range as they are written, with None for an open one."""
        attrs = self.raw.attrs
        pair = numbers_in(attrs.get("valid_range", ""))
        if "valid_range" in attrs and len(pair) != 2:
            warnings.warn(
                f"The valid_range of {self.raw.name!r}, {attrs['valid_range']!r}, is not two numbers, and "
                "is ignored.",
                DataWarning,
                stacklevel=2,
            )
        return (
            list(pair)
            if len(pair) == 2
            else [next(iter(numbers_in(attrs.get(key, ""))), None) for key in _VALID[1:]]
        )

    def _range(self, packed: bool) -> tuple[float, float]:
        ends = []
        for end, sign in zip(self._declared, (-1, 1), strict=True):
            if end is None:
                ends.append(sign * math.inf * (np.sign(self._packing[0]) if packed else 1))
            else:
                ends.append(
                    self._unpacked(np.array(self._own_type(end))) if packed else self._packing[2].type(end)
                )
        low, high = sorted(map(float, ends))
        return low, high

    @cached_property
    def valid(self) -> tuple[float, float]:
        """In physical units. CF says that a range is packed, but files differ, so the data decides."""
        if all(end is None for end in self._declared):
            return -math.inf, math.inf
        ranges = [self._range(True), self._range(False)]
        if self._is_packed and self._type.kind != "f":
            ends, limits = [end for end in self._declared if end is not None], np.iinfo(self._type)
            reach = max(abs(end - self._packing[1]) for end in ends) / abs(self._packing[0])
            if any(end.dtype.kind == "f" for end in ends) and reach <= 2.0 * limits.max:
                ranges.reverse()
        sample = self.raw if self.raw.chunks is None else self.raw[(slice(_SAMPLE_SIDE),) * self.raw.ndim]
        levels = np.unique(self._without_codes(sample.values))
        levels = levels[~np.isnan(levels)]
        lost = [int(((levels < low) | (levels > high)).sum()) for low, high in ranges]
        other = lost[0] > _TOO_MANY * len(levels) and lost[1] < lost[0]
        if lost[other] > max(3, _TOO_MANY * len(levels)):
            warnings.warn(
                f"The valid range of {self.raw.name!r} throws out {lost[other]:,} of its {len(levels):,} "
                "distinct values, which are taken for gaps. If they are real, correct that attribute.",
                DataWarning,
                stacklevel=2,
            )
        return ranges[other]

    @cached_property
    def decoded(self) -> xr.DataArray:
        """In physical units, with NaN in the gaps."""
        values, (low, high) = self._without_codes(self.raw.data), self.valid
        attrs = {key: value for key, value in self.raw.attrs.items() if not self._is_of_storage(key)}
        if (low, high) != (-math.inf, math.inf):
            slack = abs(self._packing[0]) / 4 if self._is_packed and self._type.kind != "f" else 0
            values = np.where((values >= low - slack) & (values <= high + slack), values, np.nan)
            attrs["valid_range"] = (low, high)
        return xr.DataArray(values, self.raw.coords, self.raw.dims, self.raw.name, attrs)

    @property
    def markers(self) -> list[str]:
        """How the gaps are marked. Of lazy data, how they may be."""
        if self.raw.chunks is not None:
            return [f"{code:g}" for code in self._codes]
        stored = self.raw.values.astype(self._type)
        found = ["NaN"] if np.isnan(stored).any() else []
        found += [f"{code:g}" for code in self._codes if (stored == code).any()]
        if int(self.decoded.isnull().sum()) > np.isnan(self._without_codes(self.raw.values)).sum():
            found.append("values outside {:g} to {:g}".format(*self.valid))
        return found

    @property
    def outgrows_floats(self) -> bool:
        """Whether floats would round any observed value. Of lazy data, whether they might."""
        if self._is_packed or self._type.kind == "f" or self._type.itemsize < 8:
            return False
        return self.raw.chunks is not None or outgrows_floats(self.raw.values[self.decoded.notnull().values])

    @staticmethod
    def _is_of_storage(key: str) -> bool:
        return key in (*_PACKING, *_VALID) or declares_codes(key)

    def _filled_in(self, group: str, values: Any, flags: Any, keep_type: bool) -> Change:
        """Integers would round and clip the fills, so they become floats unless their type is kept."""
        name, attrs, (scale, offset, dtype) = str(self.raw.name), self.raw.attrs, self._packing
        kept, new = {*attrs, *_SHARED} - {"actual_range"}, dict[str, Any]()
        if "actual_range" in attrs and isinstance(values, np.ndarray):
            new["actual_range"] = np.array([np.nanmin(values), np.nanmax(values)], dtype)
        if keep_type or self._type.kind == "f" or self.outgrows_floats:
            stored = as_stored((values - offset) / scale, self._type, self._codes).astype(self.raw.dtype)
            return Change(group, name, name, np.where(flags, stored, self.raw.data), kept, new)
        ends = dict(zip(_VALID, (np.array(self.valid, dtype), *map(dtype.type, self.valid)), strict=True))
        new |= {key: end for key, end in ends.items() if key in attrs and np.isfinite(end).all()}
        kept = {key for key in kept if not self._is_of_storage(key)}
        return Change(group, name, name, values, kept, new | {"_FillValue": dtype.type("nan")})

    def changes(self, group: str, fill: Filled | Gathered, keep_type: bool) -> list[Change]:
        """The variable with its gaps filled, and those that go with it. All stay within the valid range."""
        name, flags, dtype = str(self.raw.name), fill.flags.data, self._packing[2]
        values, lower, upper = (
            np.where(flags, np.clip(each.data, *self.valid), each.data).astype(dtype)
            for each in (fill.values, *fill.interval)
        )
        interval = f"end of the {100 * fill.level:g}% interval of {name}"
        meanings = (f"predictive standard deviation of {name}", f"lower {interval}", f"upper {interval}")
        changes = [self._filled_in(group, values, flags, keep_type)]
        for suffix, array, meaning in zip(ADDED, (fill.std.data, lower, upper), meanings, strict=False):
            attrs = {"long_name": meaning, "_FillValue": dtype.type("nan")}
            changes.append(Change(group, f"{name}_{suffix}", name, array.astype(dtype), _SHARED, attrs))
        flag = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "not_filled filled"}
        flag["long_name"] = f"whether {name} was filled"
        return [*changes, Change(group, f"{name}_filled", name, flags.astype("i1"), _SHARED[1:], flag)]
