"""What our kernels share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor

from ..operators.modulated import ModulatedLinearOperator
from ..runtime.tracking import exactly_joined, interchangeable
from ..statespace.modulated import Wave


class Learned:
    """A constrained parameter ``name``, stored as ``raw_name`` in GPyTorch's way."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, self.raw = name, f"raw_{name}"

    def __get__(self, kernel: Any, owner: type | None = None) -> Any:
        return (
            self
            if kernel is None
            else getattr(kernel, f"{self.raw}_constraint").transform(getattr(kernel, self.raw))
        )

    def __set__(self, kernel: Any, value: Any) -> None:
        raw = getattr(kernel, self.raw)
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        kernel.initialize(**{self.raw: getattr(kernel, f"{self.raw}_constraint").inverse_transform(value)})

    def register(self, kernel: Any, shape: tuple[int, ...], prior: Any, constraint: Any) -> None:
        kernel.register_parameter(self.raw, torch.nn.Parameter(torch.zeros(shape)))
        kernel.register_constraint(self.raw, constraint or Positive())
        if prior is not None:
            kernel.register_prior(f"{self.name}_prior", prior, self.__get__, self.__set__)


def elapsed(times: Tensor) -> Tensor:
    """``[..., n]`` times since the first, in float64, so that phases keep their digits."""
    times = times.double() if times.is_floating_point() else times
    return (times - times[..., :1].detach()).double()


def between(x1: Tensor, x2: Tensor, square: Callable[[Tensor], Any], outputs: int = 1) -> Any:
    """``square(x1)`` if the inputs are the same, and otherwise a block of ``square`` on both together."""
    if x1.shape[-2] == x2.shape[-2] and x1.dim() >= x2.dim() and interchangeable(x1, x2):
        return square(x1)
    batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
    both = square(exactly_joined([x.expand(*batch, *x.shape[-2:]) for x in (x1, x2)], -2))
    return both[..., : x1.shape[-2] * outputs, x1.shape[-2] * outputs :]


class StructuredKernel(Kernel):
    """A kernel that builds one of our operators from a single set of inputs."""

    def _operator(self, x: Tensor) -> Any:
        raise NotImplementedError

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Any:
        if last_dim_is_batch and (self.batch_shape or self.num_outputs_per_input(x1, x2) > 1):
            raise NotImplementedError(
                f"{type(self).__name__} takes last_dim_is_batch only with one output and no batch_shape. "
                "Put the dimensions in the inputs' batch instead."
            )
        if last_dim_is_batch:
            x1, x2 = (x.mT[..., None] for x in (x1, x2))
        operator = between(x1, x2, self._operator, self.num_outputs_per_input(x1, x2))
        return operator.diagonal().contiguous() if diag else operator


class WaveKernel(StructuredKernel):
    """A kernel on one input dimension that is a sum of damped waves."""

    def waves(self, times: Tensor) -> list[Wave]:
        """Give the waves at ``[..., n]`` times."""
        raise NotImplementedError

    def _operator(self, x: Tensor) -> ModulatedLinearOperator:
        if x.shape[-1] != 1:
            raise ValueError(f"{type(self).__name__} takes one input dimension. Choose one with active_dims.")
        times = elapsed(x[..., 0])
        return ModulatedLinearOperator.of(
            times, self.waves(times), x.dtype if x.is_floating_point() else self.dtype
        )
