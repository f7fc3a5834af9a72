"""Random numbers that follow a tensor's device and dtype and leave the global stream alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

Seed = int | torch.Generator | None


def as_generator(seed: Seed, device: torch.device | str) -> torch.Generator:
    """Make a generator on the device. ``None`` gives fresh entropy.

    A generator that is already there is used as it is. One on another device seeds the new one.
    """
    if isinstance(seed, torch.Generator):
        if seed.device.type == torch.device(device).type:
            return seed
        seed = draw_seed(seed)
    generator = torch.Generator(device)
    if seed is None:
        generator.seed()
        return generator
    return generator.manual_seed(int(seed))


def draw_seed(generator: torch.Generator) -> int:
    """Draw a seed for another stream of random numbers."""
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


@contextmanager
def seeded_global_stream(generator: torch.Generator) -> Iterator[None]:
    """Seed torch's global streams from the generator, and put them back afterwards.

    It serves code that takes no generator, such as Pyro's distributions. It wakes no GPU.
    """
    seed = draw_seed(generator)
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(gpus, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed_all(seed)
        yield


def _beside(like: Tensor, generator: torch.Generator | None) -> torch.Generator | None:
    """Here ``None`` stands for the global stream, as it does in torch's own distributions."""
    return None if generator is None else as_generator(generator, like.device)


def normal(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(tuple(shape), generator=_beside(like, generator), dtype=like.dtype, device=like.device)


def uniform(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.rand(tuple(shape), generator=_beside(like, generator), dtype=like.dtype, device=like.device)


def gamma(concentration: Tensor, generator: torch.Generator | None) -> Tensor:
    """Reparameterised draws at unit rate. ``torch.distributions.Gamma`` takes no generator."""
    return torch._standard_gamma(concentration, generator=_beside(concentration, generator))


def from_precision(root: Tensor, linear: Tensor, generator: torch.Generator | None) -> Tensor:
    """A Gaussian draw with precision ``root @ root.mT`` and mean ``precision^-1 linear``; batched."""
    half = torch.linalg.solve_triangular(root, linear[..., None], upper=False)
    return torch.linalg.solve_triangular(root.mT, half + normal(half.shape, half, generator), upper=True)[
        ..., 0
    ]
