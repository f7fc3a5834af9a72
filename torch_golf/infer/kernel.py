"""What our MCMC kernels share: running a Pyro model at given values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent, constraints

from ..runtime.random import seeded_global_stream

Values = dict[str, Tensor]

_START_ATTEMPTS = 100


def sample_sites(trace: Any) -> dict[str, Any]:
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def _is_inside(law: Any, value: Tensor, mask: Any) -> bool:
    """Tell whether the entries that count lie in the law's support. A masked one may hold anything."""
    counts = torch.as_tensor(True if mask is None else mask, device=value.device)
    while isinstance(law, Independent | MaskedDistribution | ExpandedDistribution):
        if isinstance(law, Independent):
            counts = counts[(..., *[None] * law.reinterpreted_batch_ndims)]
        elif isinstance(law, MaskedDistribution):
            counts = counts & torch.as_tensor(law._mask, device=value.device)
        law = law.base_dist
    if constraints.is_dependent(law.support):
        return True
    # NaN marks a gap for our Gaussians, and is not outside their support.
    has_gaps = value.isnan().flatten(-len(law.event_shape)).any(-1) if law.event_shape else value.isnan()
    return bool((law.support.check(value) | has_gaps | ~counts).all())


def site_density(site: Any) -> float:
    value, law = site["value"], site["fn"]
    if not _is_inside(law, value, site["mask"]):
        return -math.inf
    terms = law.log_prob(value) * site["scale"]
    return float(
        terms.sum() if site["mask"] is None else torch.where(torch.as_tensor(site["mask"]), terms, 0.0).sum()
    )


class SiteKernel(MCMCKernel):
    """Keeps its state in the sites' own, constrained, spaces.

    It draws from torch's global stream, which Pyro seeds for each chain, unless given a generator.
    """

    def __init__(self, model: Callable[..., Any], generator: torch.Generator | None = None) -> None:
        self.model, self.generator = model, generator
        self.transforms: dict[str, Any] = {}
        self._initial: Values | None = None
        self._arguments: tuple[Any, Any] = ((), {})
        self._warmup_steps = self._steps = 0

    @property
    def initial_params(self) -> Values | None:
        return self._initial

    @initial_params.setter
    def initial_params(self, values: Values | None) -> None:
        self._initial = values

    def _run(self, model: Callable[..., Any]) -> dict[str, Any]:
        with torch.no_grad():
            return sample_sites(poutine.trace(model).get_trace(*self._arguments[0], **self._arguments[1]))

    def _density(self, model: Callable[..., Any], skip: str | None = None) -> float:
        """A proposal that breaks the model, as by overflowing a scale, has no density."""
        try:
            with torch.no_grad():
                total = sum(site_density(site) for name, site in self._run(model).items() if name != skip)
        except (ValueError, torch.linalg.LinAlgError):
            return -math.inf
        return total if total < math.inf else -math.inf

    def _prior_draw(self, given: Values) -> dict[str, Any]:
        if self.generator is None:
            return self._run(poutine.condition(self.model, given))
        with seeded_global_stream(self.generator):
            return self._run(poutine.condition(self.model, given))

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._arguments, self._warmup_steps, self._steps = (args, kwargs), warmup_steps, 0
        given = self._initial or {}
        for _ in range(_START_ATTEMPTS):
            sites = self._prior_draw(given)
            latent = {name: site for name, site in sites.items() if name in given or not site["is_observed"]}
            if not latent:
                raise ValueError("The model has no latent sample sites.")
            with torch.no_grad():
                if math.isfinite(sum(map(site_density, sites.values()))):
                    break
        else:
            raise RuntimeError(
                f"None of {_START_ATTEMPTS} prior draws has a finite density. Pass initial_params to MCMC."
            )
        self._initial = {name: site["value"].detach() for name, site in latent.items()}
        self._prepare(latent)

    def _prepare(self, sites: dict[str, Any]) -> None:
        """Check the latent sites, and set up anything that adapts."""

    def _warming(self) -> int:
        """Counts a step; returns its number during warm-up, and zero afterwards."""
        self._steps += 1
        return self._steps if self._steps <= self._warmup_steps else 0

    def cleanup(self) -> None:
        self._initial = None

    def diagnostics(self) -> dict[str, Any]:
        return {}
