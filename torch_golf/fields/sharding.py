"""Splitting an orthogonal field's likelihood over the ranks of ``torch.distributed``.

Every rank holds the same data and parameters, and handles its own slice of the latents. A step
costs two all-reduces: the value, and the gradient of whatever the field was built from.
"""

from __future__ import annotations

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..linalg.kronecker import kron_matmul
from ..statespace import StateSpace
from .latents import Latents, MatrixLatents, ModulatedLatents


class _SumValues(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, share: Tensor) -> Tensor:
        total = share.clone()
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad


class _SumGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("A distributed likelihood has no second derivative. Pass distributed=False.")
        flat = torch.cat([grad.flatten().double() for grad in grads])
        dist.all_reduce(flat)
        return tuple(
            part.view_as(grad).to(grad)
            for part, grad in zip(flat.split([g.numel() for g in grads]), grads, strict=True)
        )


def _tied(tensors: list[Tensor]) -> list[Tensor]:
    tracked = iter(_SumGradients.apply(*(t for t in tensors if t.requires_grad)))
    return [next(tracked) if t.requires_grad else t for t in tensors]


def sharded_terms(
    bases: tuple[Tensor, ...], latents: Latents, data: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Summed over all latents: ``[R]`` quadratic forms, ``[R]`` squared projections, and the log
    determinant.
    """
    if not dist.is_initialized():
        raise RuntimeError(
            "distributed=True needs torch.distributed.init_process_group() first; launch with torchrun."
        )
    if isinstance(latents, ModulatedLatents):
        latents = MatrixLatents(torch.stack([each.dense() for each in latents.covariances]).to(data.dtype))
    rank, ranks, columns = dist.get_rank(), dist.get_world_size(), bases[0].shape[1]
    if ranks > columns:
        raise ValueError(
            f"{ranks} ranks cannot share the {columns} latent(s) of the first output axis. Use fewer ranks."
        )
    low, high, each = columns * rank // ranks, columns * (rank + 1) // ranks, latents.series // columns
    own = slice(low * each, high * each)
    sources = (
        [latents.matrix]
        if isinstance(latents, MatrixLatents)
        else [*latents.parameters, latents.timeline.inputs]
    )
    tensors = [data, noise, *bases, *sources]
    data, noise, first, *rest = _tied(tensors) if any(t.requires_grad for t in tensors) else tensors
    others, sources = rest[: -len(sources)], rest[-len(sources) :]
    mine: Any
    if isinstance(latents, MatrixLatents):
        mine = MatrixLatents(sources[0][own], latents.is_root)
    else:
        inputs = sources.pop()
        times = (
            inputs[:, own] if inputs.shape[1] > 1 else inputs if inputs.requires_grad else latents.timeline
        )
        rates, variances, frequencies = (part[own] for part in sources)
        mine = StateSpace(times, latents.form, rates, variances, frequencies, latents.engine)
    projected = kron_matmul([basis.T for basis in (first[:, low:high], *others)], data)
    quad, logdet = mine.quad_logdet(projected, noise[own])
    total = _SumValues.apply(torch.cat([quad.sum(1), projected.square().sum((1, 2)), logdet[0].sum()[None]]))
    return total[: len(data)], total[len(data) : -1], total[-1]
