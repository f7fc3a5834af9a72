"""Composing kernels and conjugate updates by site."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from .kernel import SiteKernel, Values


@dataclass(frozen=True)
class Conjugate:
    """An exact update of one site, for `Gibbs`.

    Args:
        conditional: called as ``conditional(values, *model_args, **model_kwargs)``, with every latent site's
            value by name. It returns the site's full conditional distribution, or a draw from it.
    """

    conditional: Callable[..., Any]


class Gibbs(SiteKernel):
    """Updates groups of sites in turn, each given all the others.

    Args:
        updates: maps a site name, or a tuple of names, to a `Conjugate` or to a function from a model
            to an MCMC kernel, such as `Slice`, `EllipticalSlice` or ``pyro.infer.NUTS``.
    """

    def __init__(self, model: Callable[..., Any], updates: Mapping[str | tuple[str, ...], Any]) -> None:
        super().__init__(model)
        self.updates = [
            ((names,) if isinstance(names, str) else tuple(names), how) for names, how in updates.items()
        ]
        self._kernels: dict[tuple[str, ...], tuple[Any, Values]] = {}

    def _prepare(self, sites: dict[str, Any]) -> None:
        named = {name for names, _ in self.updates for name in names}
        if named != set(sites):
            raise ValueError(
                f"Every latent site needs an update. Without one: {sorted(set(sites) - named)}. "
                f"Not latent in the model: {sorted(named - set(sites))}."
            )
        for names, how in self.updates:
            if isinstance(how, Conjugate):
                if len(names) > 1:
                    raise ValueError(f"A Conjugate updates one site; got {names}.")
                continue
            others = {name: site["value"] for name, site in sites.items() if name not in names}
            kernel = how(poutine.condition(self.model, others))  # it sees later changes to `others`
            kernel.setup(self._warmup_steps, *self._arguments[0], **self._arguments[1])
            if not isinstance(kernel, SiteKernel):  # NUTS chose its step size at its own start
                assert self._initial is not None
                self._initial |= {
                    name: kernel.transforms[name].inv(kernel.initial_params[name]).detach() for name in names
                }
            self._kernels[names] = (kernel, others)

    def sample(self, params: Values) -> Values:
        values = dict(params)
        for names, how in self.updates:
            if isinstance(how, Conjugate):
                with torch.no_grad():
                    law = how.conditional(dict(values), *self._arguments[0], **self._arguments[1])
                    values[names[0]] = law if isinstance(law, Tensor) else law.sample()
                continue
            kernel, others = self._kernels[names]
            others.update({name: values[name] for name in others})
            if hasattr(kernel, "clear_cache"):  # its energy and gradient belong to the old conditioning
                kernel.clear_cache()
            maps = {
                name: kernel.transforms.get(name, torch.distributions.identity_transform) for name in names
            }
            moved = kernel.sample({name: maps[name](values[name]).detach() for name in sorted(names)})
            values |= {name: maps[name].inv(moved[name]).detach() for name in names}
        return values

    def cleanup(self) -> None:
        super().cleanup()
        for kernel, _ in self._kernels.values():
            kernel.cleanup()
        self._kernels = {}
