"""What our Gaussian distributions share: densities with gaps, and the law of those gaps."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, Self

import torch
from pyro.contrib.forecast.util import reshape_batch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from ..operators.core import StructuredOperator, condition
from ..operators.densities import log_density
from .gap_support import GapSupport

_COLUMN_CELLS = 2**22  # of the covariance's columns that are held at once


def as_like(value: Tensor | float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """``torch.as_tensor`` would be traced as a constant."""
    return (
        value.to(device, dtype)
        if isinstance(value, Tensor)
        else torch.as_tensor(value, dtype=dtype, device=device)
    )


class Gaussian(TorchDistribution):
    arg_constraints: dict[str, Any] = {}
    has_rsample = True

    def __init__(
        self, loc: Tensor | float, batch: Any, event: Any, like: Any, validate_args: bool | None
    ) -> None:
        loc = as_like(loc, like.dtype, like.device)
        self.loc = loc.expand(torch.broadcast_shapes(loc.shape, (*batch, *event)))
        super().__init__(self.loc.shape[: -len(event)], torch.Size(event), validate_args=validate_args)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        return self.loc

    def _check_event(self, value: Tensor) -> None:
        if value.shape[-len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"The value must end in shape {list(self.event_shape)}; got {list(value.shape)}."
            )

    def _centred(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The value minus the mean, zero where it is NaN, and where it is not."""
        self._check_event(value)
        observed = ~value.isnan()
        return torch.where(observed, value.nan_to_num(0.0) - self.loc, 0.0), observed

    def _joint(self) -> FromOperator:
        """The same law, with one covariance of all its entries."""
        raise NotImplementedError

    def conditional(self, value: Tensor) -> Conditional:
        """This law given the entries of ``value`` that are not NaN. Draws keep those, and fill the gaps."""
        return Conditional(self._joint(), value)

    def prefix_condition(self, data: Tensor) -> Forecast:
        """Give the law of the later rows, given the first ones. ``pyro.contrib.forecast`` calls this."""
        dims = len(self.event_shape)
        known = data.shape[-dims]
        whole = pad(data, (0, 0) * (dims - 1) + (0, self.event_shape[0] - known), value=torch.nan)
        return Forecast(self.conditional(whole), known)


class FromOperator(Gaussian):
    def __init__(
        self, covariance: StructuredOperator, loc: Tensor | float, event: Any, validate_args: bool | None
    ) -> None:
        super().__init__(loc, covariance.batch_shape, event, covariance, validate_args)
        self.covariance = covariance

    def _joint(self) -> FromOperator:
        return self

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """Only the mean is expanded, so that the members of a plate still share one factor."""
        other = copy.copy(self)
        FromOperator.__init__(
            other, self.covariance, self.loc.expand(*batch_shape, *self.event_shape), self.event_shape, False
        )
        return other

    def _batched(self, batch: Any) -> Any:
        return (
            self.covariance if batch == self.covariance.batch_shape else self.covariance._expand_batch(batch)
        )

    @property
    def variance(self) -> Tensor:
        return self.covariance.diagonal().unflatten(-1, self.event_shape).expand_as(self.loc)

    def rsample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        draws = self._batched(self.batch_shape).sample(math.prod(sample_shape), generator)
        return self.loc + draws.reshape(self._extended_shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """Entries that are NaN are integrated out."""
        self._check_event(value)
        dims = len(self.event_shape)
        return log_density(self.covariance, self.loc.flatten(-dims), value.flatten(-dims))

    def entropy(self) -> Tensor:
        constant = self.event_shape.numel() * (1 + math.log(2 * math.pi))
        return ((condition(self.covariance).logdet() + constant) / 2).expand(self.batch_shape)


class Conditional(Gaussian):
    """A Gaussian given some of its entries. The density is of the others, and ignores those."""

    def __init__(self, prior: FromOperator, value: Tensor) -> None:
        value = as_like(value, prior.loc.dtype, prior.loc.device)
        centred, observed = prior._centred(value)
        super().__init__(centred, (), prior.event_shape, centred, False)
        self.prior, self._given, self.value = prior, value, value.expand_as(centred)
        self._covariance, self._observed = prior._batched(self.batch_shape), observed.expand_as(centred)
        self._route = condition(self._covariance, self._flat(self._observed))
        self.loc = self._filled(prior.loc.expand_as(centred)[None])[0]

    def _flat(self, values: Tensor) -> Tensor:
        return values.flatten(-len(self.event_shape))

    def _filled(self, draws: Tensor) -> Tensor:
        """Matheron's rule, on ``[count, *batch, *event]`` draws of the prior."""
        known = self.value.nan_to_num(0.0)
        surprise = self._flat(torch.where(self._observed, known - draws, 0.0)).movedim(0, -1)
        pull = (self._covariance @ self._route.solve(surprise)).movedim(-1, 0)
        return torch.where(self._observed, known, draws + pull.reshape(draws.shape))

    @property
    def support(self) -> Any:
        return GapSupport(self._given, len(self.event_shape))

    @cached_property
    def variance(self) -> Tensor:
        """Without a state-space form, it takes a solve for each gap."""
        observed = self._flat(self._observed)
        if (quick := self._covariance.variance_in_gaps(self._route)) is not None:
            return torch.where(observed, 0.0, quick).view_as(self.loc)
        gaps = (~observed).reshape(-1, observed.shape[-1]).any(0).nonzero()[:, 0]
        variance = self._covariance.diagonal()
        for some in gaps.split(max(1, _COLUMN_CELLS // observed.numel())) if len(gaps) else ():
            units = torch.arange(observed.shape[-1], device=gaps.device)[:, None] == some
            columns = (self._covariance @ units.to(variance).expand(*self.batch_shape, -1, -1)) * observed[
                ..., None
            ]
            variance = variance.index_add(-1, some, -(columns * self._route.solve(columns)).sum(-2))
        return torch.where(observed, 0.0, variance.clamp_min(0)).view_as(self.loc)

    def rsample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        draws = self._covariance.sample(math.prod(sample_shape), generator).reshape(-1, *self.loc.shape)
        return self._filled(self.prior.loc + draws).reshape(self._extended_shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        whole = torch.where(self._observed, self.value.nan_to_num(0.0), value)
        return self.prior.log_prob(whole) - self.prior.log_prob(self._given)

    def conditional(self, value: Tensor) -> Conditional:
        return Conditional(self.prior, torch.where(self._observed, self.value, value))


class Forecast(Gaussian):
    """The rows of a `Conditional` from ``start`` on, all of which are gaps."""

    def __init__(self, whole: Conditional, start: int) -> None:
        self._whole, self._start, self._dim = whole, start, -len(whole.event_shape)
        mean = self._later(whole.loc)
        super().__init__(mean, (), mean.shape[self._dim :], mean, False)

    def _later(self, values: Tensor) -> Tensor:
        return values.narrow(self._dim, self._start, values.shape[self._dim] - self._start)

    @property
    def variance(self) -> Tensor:
        return self._later(self._whole.variance)

    def rsample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        return self._later(self._whole.rsample(sample_shape, generator))

    def log_prob(self, value: Tensor) -> Tensor:
        return self._whole.log_prob(pad(value, (0, 0) * (-self._dim - 1) + (self._start, 0), value=torch.nan))


@reshape_batch.register(Gaussian)
def _with_batch_shape(law: Gaussian, batch_shape: torch.Size) -> FromOperator:
    """``pyro.contrib.forecast`` adds a last batch dimension of one, where time would be."""
    joint = law._joint()
    covariance = joint.covariance.unsqueeze(-3) if joint.covariance.batch_shape else joint.covariance
    return FromOperator(
        covariance, joint.loc.reshape(*batch_shape, *joint.event_shape), joint.event_shape, False
    )
