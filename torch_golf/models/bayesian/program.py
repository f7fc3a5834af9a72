"""A model bound to its data, as a Pyro program and as an MCMC kernel."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import pyro
import torch
from pyro import distributions as dist
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from ...infer import Gibbs
from ...infer.tuning import State
from ...runtime.random import Seed, as_generator, seeded_global_stream
from ..data import as_tensor
from .laws import Gappy


@dataclass(frozen=True)
class Site:
    """A parameter. Its value is ``shift + scale * entry`` for an entry of the sweep's state.

    Args:
        prior: with the value's shape as its batch and event shape.
        log: the entry is a logarithm, and is exponentiated first.
        shape: of the entry, if it is not the value's.
    """

    prior: Any
    entry: str
    scale: Tensor
    shift: Tensor | float = 0.0
    log: bool = False
    shape: tuple[int, ...] = ()
    replaced: bool = False

    def value(self, entry: Tensor) -> Tensor:
        entry = entry.reshape(self.prior.shape())
        return self.shift + self.scale * (entry.exp() if self.log else entry.to(self.scale))

    def entry_of(self, value: Tensor) -> Tensor:
        entry = (value - self.shift) / self.scale
        return (entry.log() if self.log else entry).reshape(self.shape or entry.shape)

    def draw(self, generator: torch.Generator) -> Tensor:
        with seeded_global_stream(generator):
            return self.prior.sample().to(self.scale)

    def within(self) -> Tensor:
        """Some point of the prior's support."""
        transform = torch.distributions.transform_to(self.prior.support)
        return transform(self.scale.new_zeros(transform.inverse_shape(self.prior.shape())))

    def log_prior(self, entry: Tensor) -> Tensor:
        """Of an entry, up to a constant, in the prior's batch shape."""
        value = self.value(entry)
        inside = self.prior.support.check(value)
        if not inside.all():
            kept = inside[(..., *[None] * self.prior.event_dim)]
            value = torch.where(kept, value, self.within())
        terms = self.prior.log_prob(value)
        if self.log:
            terms = terms + entry.reshape(*terms.shape, -1).sum(-1)
        return torch.where(inside, terms, -torch.inf)

    @cached_property
    def _walls(self) -> tuple[Tensor, Tensor] | None:
        """The least and greatest entry, if the prior has both."""
        support = self.prior.support
        support = getattr(support, "base_constraint", support)
        if not isinstance(support, constraints.interval):
            return None
        low, high = (
            self.entry_of(torch.as_tensor(bound).to(self.scale).expand(self.prior.shape()))
            for bound in (support.lower_bound, support.upper_bound)
        )
        return low, high

    def unwalled(self, entry: Tensor) -> Tensor:
        """Without bounds. A path that meets one is rejected, and tuning then shrinks every step."""
        if self._walls is None:
            return entry
        low, high = self._walls
        if not low.isfinite().all():  # the logarithm of a bound at zero
            return (high - entry).clamp_min(torch.finfo(entry.dtype).eps).log()
        return ((entry - low) / (high - low)).logit(torch.finfo(entry.dtype).eps)

    def walled(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `unwalled`, and its log Jacobian up to a constant."""
        if self._walls is None:
            return free, free.new_zeros(())
        low, high = self._walls
        if not low.isfinite().all():
            return high - free.exp(), free.sum()
        return torch.lerp(low, high, free.sigmoid()), (logsigmoid(free) + logsigmoid(-free)).sum()

    def with_prior(self, name: str, prior: Any) -> Site:
        shape = self.prior.shape()
        if not isinstance(prior, TorchDistributionMixin):
            raise TypeError(f"The prior for {name!r} must come from pyro.distributions; got {prior!r}.")
        while isinstance(prior, torch.distributions.Independent):
            prior = prior.base_dist
        with suppress(RuntimeError, ValueError):
            prior = prior.expand(shape[: len(shape) - len(prior.event_shape)])
        if prior.batch_shape + prior.event_shape != shape:
            raise ValueError(
                f"The site {name!r} has shape {list(shape)}, and a prior of shape "
                f"{list(prior.batch_shape + prior.event_shape)} does not broadcast to that."
            )
        return replace(self, prior=prior, replaced=True)


def white_noise(shape: Any, like: Tensor) -> dist.Normal:
    return dist.Normal(like.new_zeros(shape), like.new_ones(()))


class Bound(Protocol):
    """What a program needs of a `ProgrammedModel` that has its data."""

    @property
    def _sites(self) -> dict[str, Site]: ...

    @property
    def data(self) -> Any: ...

    def _field_laws(self) -> dict[str, Any]: ...

    def _generated(self, sites: State) -> State: ...

    def _likelihood(self, generated: State) -> Any: ...

    def _first_state(self, generator: torch.Generator) -> State: ...

    def _step(self, state: State, generator: torch.Generator, warming: int) -> None: ...

    def _to_sites(self, state: State, generator: torch.Generator) -> State: ...

    def _from_sites(self, sites: State, state: State, generator: torch.Generator) -> State: ...


class Program:
    """A Pyro model with no arguments. It returns the noise-free field, in the data's units and shape.

    The parameters come first, then the white noise behind the field. ``signal`` is that field, and
    ``values`` is the observed data, with NaN in the gaps.
    """

    def __init__(self, model: Bound) -> None:
        self._model = model

    @property
    def priors(self) -> dict[str, Any]:
        """Of the parameters, by site."""
        return {name: site.prior for name, site in self._model._sites.items()}

    def __call__(self) -> Tensor:
        model, values = self._model, self._model.data.values
        laws = self.priors | model._field_laws()
        laws = {name: dist.Independent(law, len(law.batch_shape)) for name, law in laws.items()}
        sites = {name: pyro.sample(name, law).to(values) for name, law in laws.items()}
        generated = self._each(sites, {name: law.event_shape for name, law in laws.items()})
        if "log_weight" in generated:
            pyro.factor("constraint", generated["log_weight"])
        signal = pyro.deterministic("signal", generated["signal"], values.dim())
        pyro.sample("values", Gappy(model._likelihood(generated), values.dim()), obs=values)
        return signal

    def _each(self, sites: State, shapes: Mapping[str, torch.Size]) -> State:
        """Plates around the program, as of vectorised particles, are taken one element at a time."""
        batch = torch.broadcast_shapes(
            *(value.shape[: value.dim() - len(shapes[name])] for name, value in sites.items())
        )
        sites = {name: value.expand(batch + shapes[name]) for name, value in sites.items()}
        parts = [
            self._model._generated({name: value[index] for name, value in sites.items()})
            for index in itertools.product(*map(range, batch))
        ]
        return {
            name: torch.stack([part[name] for part in parts]).view(batch + first.shape)
            for name, first in parts[0].items()
        }


class Sweep(Gibbs):
    """A model's own sweep, with its state shown as the sites of its `Program`."""

    def __init__(self, model: Bound, seed: Seed) -> None:
        super().__init__(Program(model), {})
        self._model, self._seed = model, seed
        self._state: State = {}
        self._shown: State = {}

    @torch.no_grad()
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        if args or kwargs:
            raise TypeError("This sampler already has its data. Call MCMC.run with no arguments.")
        self._warmup_steps, self._steps, values = warmup_steps, 0, self._model.data.values
        # Pyro seeds each chain's global stream.
        seed = int(torch.randint(2**62, ())) if self._seed is None else self._seed
        self._stream = as_generator(seed, values.device)
        self._state = self._model._first_state(self._stream)
        self._shown = self._model._to_sites(self._state, self._stream)
        given = {name: as_tensor(value, name, values) for name, value in (self._initial or {}).items()}
        for name, value in given.items():
            if name not in self._shown or value.shape != self._shown[name].shape:
                shapes = {name: list(each.shape) for name, each in self._shown.items()}
                raise ValueError(
                    f"initial_params has {name!r} as {list(value.shape)}; the sites are {shapes}."
                )
        self._initial = self._shown | given

    @torch.no_grad()
    def sample(self, params: State) -> State:
        if not all(torch.equal(params[name], value) for name, value in self._shown.items()):
            self._state = self._model._from_sites(params, self._state, self._stream)
        self._model._step(self._state, self._stream, self._warming())
        self._shown = self._model._to_sites(self._state, self._stream)
        return {name: value.clone() for name, value in self._shown.items()}
