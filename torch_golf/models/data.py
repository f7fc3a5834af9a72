"""Checked training data, and the scales that make the models independent of units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..runtime.devices import needing_float64
from ..saving.records import Record

Array = Tensor | ArrayLike


def as_tensor(values: Array, name: str, like: Tensor | None = None, attached: bool = False) -> Tensor:
    """A float64 copy, on the device of ``like``.

    Gradients reach the original only if it stays ``attached``.
    """
    if not isinstance(values, Tensor):
        array = np.asanyarray(values)
        if array.dtype.kind not in "fiub":
            raise TypeError(
                f"{name} must hold real numbers; got dtype {array.dtype}. Convert it to float first."
            )
        values = torch.from_numpy(np.array(np.ma.filled(array.astype(np.float64), np.nan), order="C"))
    elif values.is_complex():
        raise TypeError(f"{name} must hold real numbers; fill the real and imaginary parts separately.")
    values = values.clone() if values.is_inference() else values
    values = (values if attached else values.detach()).to(values.device if like is None else like.device)
    with needing_float64(values.device):
        return values.double()


def as_coordinates(
    values: Array, name: str, size: int | None, like: Tensor, attached: bool = False
) -> Tensor:
    """``[size, dims]``."""
    points = as_tensor(values, name, like, attached)
    if points.dim() not in (1, 2) or points.numel() == 0 or size not in (None, len(points)):
        count = "n" if size is None else size
        raise ValueError(f"{name} must have shape [{count}] or [{count}, dims]; got {list(points.shape)}.")
    if not points.isfinite().all():
        raise ValueError(f"{name} contain NaN or infinity. Only the values may have gaps.")
    return points.reshape(len(points), -1)


def spacing(points: Tensor) -> Tensor:
    """``[dims]`` typical distances between neighbouring points; 1 where all coincide."""
    steps = []
    for column in points.T:
        gaps = column.sort().values.diff()
        gaps = gaps[gaps > 0]
        if len(gaps) == 0:
            steps.append(column.new_ones(()))
        else:
            steps.append(
                gaps.median() if points.shape[1] == 1 else gaps.sum() / len(points) ** (1 / points.shape[1])
            )
    return torch.stack(steps)


def roughness(values: Tensor, axis: int) -> float:
    """Half the mean squared difference between neighbours along an axis; NaN if there are none."""
    return float(values.diff(dim=axis).square().nanmean() / 2)


class Units(NamedTuple):
    """The location and scale that standardise a model's outputs. Each is ``[p]``, or a scalar for all."""

    location: Tensor
    scale: Tensor

    @classmethod
    def of(cls, values: Tensor, centring: str, scaling: str) -> Units:
        """Measure the means and standard deviations of ``[n, p]`` values.

        ``centring`` and ``scaling`` each say what shares one: ``"all"`` outputs, ``"each"``, or ``"none"``.
        """
        blocks = values.split(max(1, 2**22 // values.shape[1]))  # bounds the temporaries on very large data
        count = torch.stack([(~block.isnan()).sum(0) for block in blocks]).sum(0)
        if scaling == "each" and not count.all():
            raise ValueError(
                f"Output {int(count.argmin())} has no observed value, so its scale is unknown. Drop it."
            )
        totals = torch.stack([block.nansum(0) for block in blocks]).sum(0)
        location = totals.sum() / count.sum() * (centring != "none")
        if centring == "each":
            location = torch.where(count > 0, totals / count, location)
        if scaling == "none":
            return cls(location, values.new_ones(()))
        squares = torch.stack([(block - location).nan_to_num(0.0).square().sum(0) for block in blocks]).sum(0)
        if scaling == "each":
            scale, rounding = (squares / count).sqrt(), 1e-14 * location.abs()
        else:
            scale, rounding = (squares.sum() / count.sum()).sqrt(), 1e-14 * location.abs().max()
        return cls(location, torch.maximum(scale, rounding).clamp_min(1e-150))

    def standardise(self, values: Tensor) -> Tensor:
        return (values - self.location).div_(self.scale)


@dataclass(frozen=True)
class Data(Record, tag="data"):
    """Values ``[n, p1, p2, ...]`` with NaN in the gaps, and the coordinates of each axis."""

    values: Tensor
    inputs: Tensor  # [n, dims]
    outputs: tuple[Tensor | None, ...]  # [p_k, dims] for each further axis
    extras: dict[str, Tensor] = field(default_factory=dict)
    dtype: torch.dtype = torch.float64  # of the results

    @classmethod
    def checked(
        cls, values: Any, inputs: Any = None, outputs: Any = None, attached: bool = False, **extras: Any
    ) -> Data:
        dtype = values.dtype if isinstance(values, Tensor) and values.is_floating_point() else torch.float64
        values = as_tensor(values, "The data", None, attached)
        if values.dim() < 2:
            raise ValueError(
                f"The data must be inputs by outputs, such as [n, 1]; got shape {list(values.shape)}."
            )
        if values.isinf().any():
            raise ValueError(
                f"The data holds {int(values.isinf().sum())} infinite value(s). Set them to NaN to fill them."
            )
        if values.isnan().all():
            raise ValueError("The data has no observed value, so there is nothing to learn from.")
        inputs = as_coordinates(
            torch.arange(len(values)) if inputs is None else inputs, "inputs", len(values), values, attached
        )
        sizes = values.shape[1:]
        if outputs is None:
            outputs = [None] * len(sizes)
        elif not isinstance(outputs, Sequence) or (len(sizes) == 1 and len(outputs) == sizes[0] != 1):
            outputs = [outputs]
        if len(outputs) != len(sizes):
            raise ValueError(
                f"outputs must list coordinates, or None, for each of the {len(sizes)} output axes."
            )
        axes = tuple(
            None if axis is None else as_coordinates(axis, "outputs", size, values, attached)
            for axis, size in zip(outputs, sizes, strict=True)
        )
        tensors = {
            name: as_tensor(value, name, values, attached)
            for name, value in extras.items()
            if value is not None
        }
        return cls(values, inputs, axes, tensors, dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), math.prod(self.values.shape[1:])

    def coordinates(self, axis: int) -> Tensor:
        """``[size, dims]`` of any axis; positions where there are none."""
        points = (self.inputs, *self.outputs)[axis]
        return torch.arange(self.values.shape[axis]).to(self.values)[:, None] if points is None else points

    def crop(self, window: tuple[slice, ...]) -> Self:
        outputs = tuple(
            None if axis is None else axis[part] for axis, part in zip(self.outputs, window[1:], strict=True)
        )
        return replace(self, values=self.values[window], inputs=self.inputs[window[0]], outputs=outputs)

    def with_blank_rows(self, points: Tensor) -> Self:
        """Add unobserved rows at further inputs."""
        blank = self.values.new_full((len(points), *self.values.shape[1:]), torch.nan)
        return replace(self, values=torch.cat([self.values, blank]), inputs=torch.cat([self.inputs, points]))
