"""The rows that a fill has seen, joined to new ones: for other times, forecasts and updates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data import Axis, Labelled
from ..data.axes import describe_axis, snapped
from ..data.long_tables import panel_axis
from ..data.meaning import Meaning
from ..saving.records import Record

_RECENT_CELLS, _RECENT_ROWS = 200_000, (8, 500)
_RECENT_CYCLES = 4


def time_axis_of(data: Labelled) -> int | None:
    """Find the axis along which the data can go on. Scenes and scattered sites have none."""
    if data.inputs is not None or data.is_lazy:
        return None
    timed = (k for k, axis in enumerate(data.axes) if axis.is_time)
    return (
        0
        if data.is_table or data.values.ndim == 1
        else next(timed, None if any(axis.name for axis in data.axes) else 0)
    )


def _own_labels(axis: Axis) -> Any:
    return axis.labels.get_level_values(-1) if axis.subject_distance else axis.labels


def _times(axis: Axis, count: int) -> np.ndarray:
    """Give times that mean the same in other data: microseconds for dates, or else the axis's numbers."""
    labels = _own_labels(axis)
    if isinstance(labels, pd.DatetimeIndex):
        return labels.as_unit("us").asi8
    if axis.points is None:
        return np.arange(count, dtype=float)
    return np.asarray(labels, float) if axis.subject_distance else axis.points + (axis.origin or 0.0)


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, order="C"))


@dataclass(frozen=True)
class Past(Record, tag="past"):
    """Rows of the user's data.

    Attributes:
        values, errors, covariates: with time first; the covariates have their own axis last.
        times: see `_times`.
        columns: the labels of a table's.
        subjects: of each row of a panel.
    """

    values: Tensor
    times: Tensor
    columns: tuple[str, ...] = ()
    subjects: tuple[str, ...] = ()
    errors: Tensor | None = None
    covariates: Tensor | None = None

    @classmethod
    def of(cls, data: Labelled, values: np.ndarray, longest_cycle: float | None = None) -> Past | None:
        """Take these ``values`` of the data. With a ``longest_cycle``, keep only those that matter later."""
        if (along := time_axis_of(data)) is None:
            return None
        axis, shape = data.axes[along], values.shape
        times = _times(axis, shape[along])
        rows = times.argsort(kind="stable")
        if longest_cycle is not None and not data.is_panel:
            count = int(np.clip(_RECENT_CELLS * len(times) // values.size, *_RECENT_ROWS))
            if axis.points is not None:
                count = max(
                    count, int((axis.points >= axis.points.max() - _RECENT_CYCLES * longest_cycle).sum())
                )
            rows = rows[-count:]

        def taken(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(np.broadcast_to(array, shape), along, 0)[rows]

        return cls(
            _tensor(taken(values)),
            _tensor(times[rows]),
            tuple(map(str, data.axes[1].labels)) if data.is_table else (),
            tuple(map(str, axis.labels.get_level_values(0)[rows])) if data.is_panel else (),
            None if data.errors is None else _tensor(taken(data.errors)),
            None if data.covariates is None else _tensor(np.stack(list(map(taken, data.covariates)), -1)),
        )

    def after(self, earlier: Past) -> Past:
        """In a panel, put back the ``earlier`` rows of the subjects that have none here."""
        if not self.subjects:
            return self
        rows = np.flatnonzero(~pd.Index(earlier.subjects).isin(self.subjects))
        joined: dict[str, Any] = {
            name: torch.cat([(torch.zeros_like(earlier.values) if old is None else old).cpu()[rows], own])
            for name, own in vars(self).items()
            if isinstance(own, Tensor) and ((old := getattr(earlier, name)) is not None or name == "errors")
        }
        return replace(self, subjects=(*(earlier.subjects[k] for k in rows), *self.subjects), **joined)


class Joined:
    """The ``whole`` of some past rows and ``new`` ones, and where the new cells are in it.

    A new row at a time that the past has too takes that row's place, and its values where it has none itself.
    """

    def __init__(self, past: Past, new: Labelled) -> None:
        along = time_axis_of(new)
        if along is None:
            raise ValueError("The new rows must have the form of the data that was filled, with its time.")
        self._past, self._new, self._along = past, new, along
        self._columns = self._columns_of(past, new, np.moveaxis(new.values, along, 0))
        axes = list(new.axes)
        axes[along] = self._place_rows(new.axes[along])
        if past.columns:
            axes[1] = replace(axes[1], labels=pd.Index(past.columns))
        values = self._joined(past.values, new.values, np.nan)
        has_errors = past.errors is not None or new.errors is not None
        self.whole = replace(
            new,
            values=values,
            axes=tuple(axes),
            meanings=self._meanings(),
            wanted=np.isnan(values) & (self._joined(None, new.wanted) == 1),
            covariates=self._covariates(),
            errors=self._joined(past.errors, new.errors) if has_errors else None,
            sides=None if new.sides is None else self._joined(None, new.sides),
            sites=new.sites if values.shape[1:] == new.values.shape[1:] or along else None,
            spread=None,
        )

    def _place_rows(self, axis: Axis) -> Axis:
        """Choose the past rows to keep, place each new row after or among them, and give their axis."""
        old_times, times = self._past.times.cpu().numpy(), _times(axis, self._new.values.shape[self._along])
        if old_times.dtype != times.dtype:
            raise ValueError("The new rows must have dates if the data had, and numbers if it had those.")
        only_count = axis.labels is None or (isinstance(axis.labels, pd.RangeIndex) and times[0] == 0)
        if only_count:
            times = old_times[-1] + 1 + np.arange(len(times))
        if self._new.is_panel:
            subjects = axis.labels.get_level_values(0).astype(str)
            self._kept = pd.Index(self._past.subjects).isin(subjects)
            old_keys = pd.MultiIndex.from_arrays([self._past.subjects, old_times])[self._kept]
            keys = pd.MultiIndex.from_arrays([subjects, times])
        else:
            self._kept, old_keys, keys = np.ones(len(old_times), bool), pd.Index(old_times), pd.Index(times)
        is_last = ~old_keys.duplicated(keep="last")
        same = np.r_[np.flatnonzero(is_last), -1][old_keys[is_last].get_indexer(keys)]  # -1 if there is none
        self._rows = np.where(same < 0, len(old_keys) + (same < 0).cumsum() - 1, same)
        every = old_keys.append(keys[same < 0])
        self._length = len(every)
        subjects = every.get_level_values(0).to_numpy() if self._new.is_panel else None
        return _axis_like(axis, every.get_level_values(-1).to_numpy(), subjects)

    def _joined(self, old: Tensor | None, new: Any, blank: float = 0.0) -> np.ndarray:
        """Lay an array of the past and one of the new rows in the whole. Either may be None."""
        whole = np.full((self._length, *self._past.values.shape[1:]), blank)
        if old is not None:
            whole[: self._kept.sum()] = old.cpu().numpy()[self._kept]
        if new is not None:
            given = np.moveaxis(np.broadcast_to(new, self._new.values.shape), self._along, 0)
            whole[self._cells] = np.where(np.isnan(given), whole[self._cells], given)
        return np.moveaxis(whole, 0, self._along)

    def _covariates(self) -> np.ndarray | None:
        old, new = self._past.covariates, self._new.covariates
        if old is None and new is None:
            return None
        if old is None or new is None:
            raise ValueError("Pass covariates= for the new rows if the fill had them, and only then.")
        return np.stack([self._joined(*pair) for pair in zip(old.unbind(-1), new, strict=True)])

    def _meanings(self) -> tuple[Meaning, ...]:
        """The new rows may lack some of a table's columns."""
        given, names = self._new.meanings, self._past.columns
        if not names:
            return given
        by_place = dict(zip(self._columns.tolist(), given, strict=True))
        return tuple(by_place.get(k, replace(given[0], name=name)) for k, name in enumerate(names))

    @staticmethod
    def _columns_of(past: Past, new: Labelled, own: np.ndarray) -> np.ndarray:
        if not (past.columns and new.is_table):
            if own.shape[1:] != past.values.shape[1:]:
                raise ValueError(
                    f"Each new row must have shape {list(past.values.shape[1:])}; got {list(own.shape[1:])}."
                )
            return np.zeros(0, int)
        labels = list(map(str, new.axes[1].labels))
        if labels == list(past.columns) or len(labels) == len(past.columns) == 1:
            return np.arange(len(labels))
        if unknown := [each for each in labels if each not in past.columns]:
            raise ValueError(
                f"The fill has no series {unknown[0]!r}. Drop it from the new rows, or fit again."
            )
        return np.array(list(map(past.columns.index, labels)))

    @property
    def _cells(self) -> Any:
        return np.ix_(self._rows, self._columns) if len(self._columns) else self._rows

    def cut(self, whole: Tensor) -> Tensor:
        """Take the new cells out of an array that broadcasts to the whole."""
        if not whole.dim():
            return whole
        return (
            whole.expand(self.whole.values.shape).movedim(self._along, 0)[self._cells].movedim(0, self._along)
        )


def _axis_like(axis: Axis, times: np.ndarray, subjects: np.ndarray | None) -> Axis:
    labels = _own_labels(axis)
    if isinstance(labels, pd.DatetimeIndex):
        dates = pd.DatetimeIndex(times.astype("M8[us]"))
        own = describe_axis(
            axis.name, dates if labels.tz is None else dates.tz_localize("UTC").tz_convert(labels.tz), {}
        )
    else:
        origin = None if axis.origin is None else float(times.min())
        own = replace(axis, points=snapped(times - (origin or 0.0)), labels=pd.Index(times), origin=origin)
    return own if subjects is None else panel_axis(pd.Index(subjects), own)
