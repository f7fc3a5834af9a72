"""Random numbers that follow a tensor's device and dtype and leave the global stream alone."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

Seed = int | torch.Generator | None


def as_generator(seed: Seed, device: torch.device | str) -> torch.Generator:
    """A generator is used as it is. ``None`` gives fresh entropy."""
    if isinstance(seed, torch.Generator):
        return seed
    generator = torch.Generator(device)
    if seed is None:
        generator.seed()
        return generator
    return generator.manual_seed(int(seed))


def normal(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(tuple(shape), generator=generator, dtype=like.dtype, device=like.device)


def uniform(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.rand(tuple(shape), generator=generator, dtype=like.dtype, device=like.device)


def gamma(concentration: Tensor, generator: torch.Generator | None) -> Tensor:
    """Reparameterised draws at unit rate. ``torch.distributions.Gamma`` takes no generator."""
    return torch._standard_gamma(concentration, generator=generator)


def from_precision(root: Tensor, linear: Tensor, generator: torch.Generator | None) -> Tensor:
    """A Gaussian draw with precision ``root @ root.mT`` and mean ``precision^-1 linear``; batched."""
    half = torch.linalg.solve_triangular(root, linear[..., None], upper=False)
    return torch.linalg.solve_triangular(root.mT, half + normal(half.shape, half, generator), upper=True)[
        ..., 0
    ]
