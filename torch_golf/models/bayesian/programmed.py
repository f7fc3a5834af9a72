"""What a model must say to be a Pyro program with a sweep of its own."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import torch
from pyro import distributions as dist
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution

from ...distributions.positive_definite import bijection
from ...infer import Gibbs, Slice
from ...infer.sweep import TUNING, Target, Update, run_sweep
from ...infer.tuning import State
from ...runtime.random import Seed
from ..base import Model
from ..core import Outputs
from ..data import Array
from .program import Program, Site, Sweep


@dataclass(eq=False, kw_only=True)
class ProgrammedModel(Model):
    """The sweep works on a state, in standardised units. The program shows that state as named sites."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._priors: dict[str, Any] = {}  # only `program` and `sampler` take any

    @abstractmethod
    def _start(self, generator: torch.Generator, learned: State | None = None) -> State:
        """A first state. ``learned`` is a state for other data, whose parameters are to be kept."""

    @abstractmethod
    def _default_sites(self) -> dict[str, Site]:
        """The parameters and their priors, which the program and the sweep both read."""

    @abstractmethod
    def _field_laws(self) -> dict[str, Any]:
        """The program's other latent sites: above all, the white noise behind the field."""

    @abstractmethod
    def _coloured(self, state: State, sites: State) -> State:
        """The state's fields, from its parameters and the white sites. Differentiable."""

    @abstractmethod
    def _whitened(self, state: State, generator: torch.Generator) -> State:
        """The inverse of `_coloured`, and any other site that is not just an entry of the state."""

    @abstractmethod
    def _sweep(self, program: Program) -> list[Update]: ...

    @abstractmethod
    def _fields(self, state: State) -> State:
        """At least ``signal`` ``[n, p]``, and ``noise``: variances that broadcast to it."""

    def _likelihood(self, generated: State) -> Any:
        return dist.Normal(generated["signal"], generated["noise"].sqrt(), validate_args=False)

    @cached_property
    def _sites(self) -> dict[str, Site]:
        sites = self._default_sites()
        for name, prior in self._priors.items():
            if name not in sites:
                raise ValueError(f"There is no parameter {name!r}. Those with a prior are {list(sites)}.")
            sites[name] = sites[name].with_prior(name, prior)
        return sites

    def _log_prior(self, name: str, entry: Tensor) -> Tensor:
        return self._sites[name].log_prior(entry).sum()

    def _entries(self, sites: State) -> State:
        return {site.entry: site.entry_of(sites[name]) for name, site in self._sites.items()}

    def _generated(self, sites: State) -> State:
        """The program's ``signal`` and ``noise``, in the data's units and shape."""
        state = self._entries(sites)
        found = self._fields(state | self._coloured(state, sites))
        signal, noise = torch.broadcast_tensors(found["signal"], found["noise"])
        return {
            "signal": self._unstandardised(signal),
            "noise": self._unstandardised(noise, is_variance=True),
        }

    def _to_sites(self, state: State, generator: torch.Generator) -> State:
        sites = {name: site.value(state[site.entry]) for name, site in self._sites.items()}
        return sites | self._whitened(state, generator)

    def _from_sites(self, sites: State, state: State, generator: torch.Generator) -> State:
        """A state at those sites, with the tuning of ``state``."""
        entries = self._entries(sites)
        lasting = {name: value for name, value in state.items() if name.startswith((TUNING, "guide."))}
        return lasting | entries | self._coloured(entries, sites)

    def _first_state(self, generator: torch.Generator) -> State:
        """A user's prior may rule out the usual start."""
        state = self._start(generator)
        for site in self._sites.values():
            if site.replaced and not site.log_prior(state[site.entry]).isfinite().all():
                state[site.entry] = site.entry_of(site.within())
                state = {name: value for name, value in state.items() if not name.startswith("_")}
        return state

    def _program_targets(
        self, names: list[str], state: State, generator: torch.Generator
    ) -> Iterator[Target]:
        """Some parameters under the program's own density, given all its other sites."""
        sites = self._to_sites(state, generator)
        for name in names:
            yield self._program_target(name, sites, state, generator)

    def _program_target(self, name: str, sites: State, state: State, generator: torch.Generator) -> Target:
        transform = bijection(self._sites[name].prior.support)
        free = transform.inv(sites[name])

        def density(point: Tensor) -> Tensor:
            sites[name] = transform(point.view_as(free))
            trace = poutine.trace(poutine.condition(Program(self), sites)).get_trace()
            return (
                trace.log_prob_sum() + transform.log_abs_det_jacobian(point.view_as(free), sites[name]).sum()
            )

        def entries(_: Tensor) -> State:
            moved = self._from_sites(sites, state, generator)
            state.clear()
            return moved

        return Target(free.flatten(), poutine.block(density), entries)

    @cached_property
    def _updates(self) -> list[Update]:
        """An update that has a replaced prior written into it gives way to slice sampling on the program."""
        program, replaced = Program(self), {name for name, site in self._sites.items() if site.replaced}
        updates = self._sweep(program)
        dropped = [update for update in updates if replaced & set(update.assumes)]
        orphans = sorted({name for update in dropped for name in update.assumes})
        rescue = (
            [Update("program", Slice(program), partial(self._program_targets, orphans))] if orphans else []
        )
        return rescue + [update for update in updates if update not in dropped]

    def _step(self, state: State, generator: torch.Generator, warming: int, frozen: bool = False) -> None:
        """One sweep. If ``frozen``, the parameters are held."""
        updates = self._updates
        if frozen:
            updates = [each.instead or each for each in updates if each.fields_only or each.instead]
        run_sweep(updates, state, generator, warming)

    def _bound(
        self,
        values: Any,
        inputs: Any,
        outputs: Any,
        priors: Any,
        extras: dict[str, Any],
        attached: bool = False,
    ) -> Self:
        """A copy that has the data, and is not fitted."""
        bound = copy.copy(self)
        bound._priors = dict(priors or {})
        bound._adopt(self._checked(values, inputs, outputs, extras, attached))
        bound._sites  # noqa: B018 (raises if a prior does not fit)
        return bound

    def program(
        self,
        values: Array,
        inputs: Array | None = None,
        outputs: Outputs = None,
        *,
        priors: Mapping[str, Distribution] | None = None,
        **extras: Any,
    ) -> Program:
        """Give this model of the data as a Pyro model that takes no arguments. The data is as for `fit`.

        The data is the observed site ``"values"``. The noise-free field is the deterministic site
        ``"signal"``, and is also returned. The program's ``priors`` lists the parameters.
        Gradients reach the values and the coordinates, also by way of the priors that scale with them.

        Args:
            priors: distributions to use instead of the defaults, by the name of the site.
        """
        return Program(self._bound(values, inputs, outputs, priors, extras, attached=True))

    def sampler(
        self,
        values: Array,
        inputs: Array | None = None,
        outputs: Outputs = None,
        *,
        priors: Mapping[str, Distribution] | None = None,
        seed: Seed = None,
        **extras: Any,
    ) -> Gibbs:
        """Give the sweep of `fit` as a kernel for ``pyro.infer.MCMC``. It draws the sites of `program`.

        Args:
            seed: by default it follows Pyro's. Leave it out with several chains, or all will be the same.
        """
        return Sweep(self._bound(values, inputs, outputs, priors, extras), seed)
