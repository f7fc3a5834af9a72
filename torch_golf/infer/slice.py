"""Slice sampling for any Pyro model with continuous latent sites."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger

from ..distributions.positive_definite import bijection
from .kernel import SiteKernel, Values
from .moves import rectangle_step, slice_step, uniforms


class _Constrain(Messenger):
    """Sets sites from unconstrained values.

    Supports are read as the model runs, so they may depend on other sites.
    """

    def __init__(self, free: Values) -> None:
        super().__init__()
        self.free, self.values, self.log_jacobian = free, Values(), 0.0

    def _pyro_sample(self, message: Any) -> None:
        name = message["name"]
        if name in self.free:
            transform = bijection(message["fn"].support)
            message["value"] = self.values[name] = transform(self.free[name])
            self.log_jacobian += float(
                transform.log_abs_det_jacobian(self.free[name], self.values[name]).sum()
            )


class Slice(SiteKernel):
    """Slice sampling (Neal, 2003). It needs no gradients, and tunes its widths during warm-up.

    Constrained sites move in unconstrained space; positive-definite ones through their Cholesky factor.

    Args:
        method: ``"coordinate"`` steps out and shrinks along each coordinate in turn; ``"rectangle"``
            shrinks one box around all of them.
        width: the starting width, in unconstrained space.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        method: str = "coordinate",
        width: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        if method not in ("coordinate", "rectangle") or not width > 0:
            raise ValueError(
                f"method must be 'coordinate' or 'rectangle', and width positive; got {method!r} and {width}."
            )
        super().__init__(model, generator)
        self.method, self.width = method, width

    def _prepare(self, sites: dict[str, Any]) -> None:
        for name, site in sites.items():
            if site["fn"].support.is_discrete:
                raise ValueError(
                    f"Slice needs continuous sites, and {name!r} is discrete. "
                    "Give it its own update in Gibbs."
                )
        size = sum(bijection(site["fn"].support).inv(site["value"]).numel() for site in sites.values())
        self._widths = np.full(size, float(self.width))

    def sample(self, params: Values) -> Values:
        sites, warming, stream = (
            self._run(poutine.condition(self.model, params)),
            self._warming(),
            uniforms(self.generator),
        )
        free = {name: bijection(sites[name]["fn"].support).inv(params[name]) for name in sorted(params)}
        start = np.concatenate([value.detach().cpu().double().numpy().ravel() for value in free.values()])
        latest = dict(params)

        def log_density(point: np.ndarray) -> float:
            parts = torch.from_numpy(point.copy()).split([value.numel() for value in free.values()])
            handler = _Constrain(
                {
                    name: part.to(like).view_as(like)
                    for (name, like), part in zip(free.items(), parts, strict=True)
                }
            )
            density = self._density(handler(self.model))
            latest.update(handler.values)
            return density + handler.log_jacobian

        point, density = start.copy(), log_density(start)
        if self.method == "rectangle":
            point, _ = rectangle_step(log_density, start, self._widths, stream, density)
        else:
            for k, width in enumerate(self._widths):

                def along(value: float, k: int = k) -> float:
                    point[k] = value
                    return log_density(point)

                _, density = slice_step(
                    along, float(point[k]), width, stream.random, density, warming=bool(warming)
                )
        if warming:
            reach = 3 if self.method == "coordinate" else 8  # a box cannot grow, so it must start wide
            self._widths += (reach * np.abs(point - start) - self._widths) / min(warming + 1, 30)
        return latest
