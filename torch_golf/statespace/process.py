"""Batches of state-space Gaussian processes, in the caller's order, on either engine."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..runtime.random import normal
from ..runtime.tracking import exactly_joined, is_readable, is_recording, is_tracked
from .choice import choose_engine, engine_for
from .form import Form, matern_form, state_size
from .interface import Chain, Engine
from .matrices import correlate, noise_matrices, stationary_matrices
from .timeline import Timeline


def matern_rates(form: Form, lengthscale: Tensor) -> Tensor:
    """``sqrt(2 nu) / lengthscale``, for lengthscales of shape ``[..., terms]``."""
    return torch.stack([math.sqrt(2 * t.order - 1) / lengthscale[..., k] for k, t in enumerate(form)], -1)


class StateSpace:
    """``B`` independent zero-mean processes on one axis, each a sum of Matérn terms.

    Data has shape ``[..., n, B]``, and noise variances broadcast to ``[n, B]``. Every method takes
    O(n) time and is differentiable. The compiled engine computes in float64 whatever it is given.

    Args:
        inputs: ``[n]`` or ``[n, B]``, in any order.
        form: the terms of the sum.
        rates, variances, frequencies: ``[B, terms]``.
        engine: ``"compiled"``, ``"scan"``, ``"fused"``, or ``"auto"`` to choose by device.

    >>> import torch, torch_golf as tg
    >>> process = tg.statespace.StateSpace.matern(torch.arange(50.0), 1.5, torch.tensor([5.0, 9.0]))
    >>> mean, variance = process.predict(process.sample(1)[0], noise=0.01)
    >>> mean.shape, variance.shape
    (torch.Size([50, 2]), torch.Size([50, 2]))
    """

    def __init__(
        self,
        inputs: Tensor | Timeline,
        form: Form,
        rates: Tensor,
        variances: Tensor,
        frequencies: Tensor | None = None,
        engine: str = "auto",
    ) -> None:
        self.timeline = inputs if isinstance(inputs, Timeline) else Timeline(inputs)
        self.engine = choose_engine(engine, rates.device, form)
        self.form, self.dtype, self.series = form, rates.dtype, len(rates)
        working = torch.float64 if self.engine == "compiled" else rates.dtype
        columns = [rates, variances, torch.zeros_like(rates) if frequencies is None else frequencies]
        parameters = torch.stack([column.T for column in columns], 1).flatten(0, 1).to(working)
        if is_readable(parameters) and not parameters.detach().min() >= 0:
            raise ValueError("Lengthscales and variances must be positive numbers; got a negative or NaN.")
        self._chain = Chain(form, parameters, self.timeline.steps.to(working), self.timeline.index)
        self._table: Tensor | None = None

    @classmethod
    def matern(
        cls,
        inputs: Tensor | Timeline,
        nu: float | Sequence[float],
        lengthscale: Tensor,
        variance: Tensor | float = 1.0,
        engine: str = "auto",
    ) -> StateSpace:
        """Make Matérn processes at ``[n]`` or ``[n, B]`` inputs.

        The parameters have shape ``[B]`` for one ``nu``, and ``[B, terms]`` for a sequence of them.
        """
        form = matern_form(nu)
        lengthscale, scales = torch.broadcast_tensors(lengthscale, lengthscale.new_ones(()) * variance)
        shape = (-1, len(form))
        rates = matern_rates(form, lengthscale.reshape(shape))
        return cls(inputs, form, rates, scales.reshape(shape), engine=engine)

    @property
    def _backend(self) -> Engine:
        return engine_for(self.engine, self.form)

    @property
    def chain(self) -> Chain:
        """The chain with its table, which is kept only while no gradient flows through it."""
        chain = self._chain
        if is_tracked(chain.parameters, chain.steps) or is_recording():
            return replace(chain, table=self._backend.tabulate(chain))
        if self._table is None:
            self._table = self._backend.tabulate(chain)
        return replace(chain, table=self._table)

    def single(self) -> StateSpace:
        """Make a float32 copy without gradients, for the inner iterations of a mixed-precision solver."""
        low = copy.copy(self)
        with torch.no_grad():
            chain = self.chain
        low._table = chain.rows.detach().float()
        low._chain = replace(chain, parameters=chain.parameters.detach().float(), steps=chain.steps.detach())
        return low

    @property
    def parameters(self) -> tuple[Tensor, Tensor, Tensor]:
        """``[B, terms]`` rates, variances and frequencies."""
        rates, variances, frequencies = (self._chain.parameters[k::3].T.to(self.dtype) for k in range(3))
        return rates, variances, frequencies

    def select(self, series: slice = slice(None), inputs: Tensor | None = None) -> StateSpace:
        """Give some of the series, or the same processes at other inputs."""
        rates, variances, frequencies = (part[series] for part in self.parameters)
        timeline = self.timeline if inputs is None else inputs
        return StateSpace(timeline, self.form, rates, variances, frequencies, self.engine)

    def _sorted(self, data: Tensor) -> Tensor:
        shape = (len(self.timeline), self.series)
        if data.shape[-2:] != shape:
            raise ValueError(f"Data must have shape [..., {shape[0]}, {shape[1]}]; got {list(data.shape)}.")
        return self.timeline.sort(data.reshape(-1, *shape)).to(self._chain.parameters.dtype)

    def _in_order(self, function: Callable[[Tensor], Tensor], data: Tensor) -> Tensor:
        return self.timeline.unsort(function(self._sorted(data))).to(data.dtype).reshape(data.shape)

    def _noise(self, noise: Tensor | float) -> Tensor:
        like = self._chain.parameters
        noise = noise.to(like.dtype) if isinstance(noise, Tensor) else like.new_full((), noise)
        return self.timeline.sort(noise.expand(len(noise) if noise.dim() == 2 else 1, self.series))

    def quad_logdet(self, data: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
        """Compute ``y' S^-1 y`` and ``log|S|`` over the points that are not NaN, each ``[..., B]``."""
        quad, logdet, _ = self._backend.likelihood(self._chain, self._noise(noise), self._sorted(data))
        shape = (*data.shape[:-2], self.series)
        return quad.to(data.dtype).reshape(shape), logdet.to(data.dtype).reshape(shape)

    def log_likelihood(self, data: Tensor, noise: Tensor | float) -> Tensor:
        """Compute ``[..., B]`` log densities. NaN in the data, or infinite noise, marks a missing point."""
        quad, logdet, count = self._backend.likelihood(self._chain, self._noise(noise), self._sorted(data))
        density = torch.add(quad + logdet, count, alpha=math.log(2 * math.pi)) * -0.5
        return density.to(data.dtype).reshape(*data.shape[:-2], self.series)

    def matmul(self, data: Tensor) -> Tensor:
        """Multiply ``[..., n, B]`` data by the noise-free covariance."""
        return self._in_order(lambda values: self._backend.matmul(self.chain, values), data)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Make ``[count, n, B]`` reparameterised noise-free draws from the prior."""
        chain, n = self.chain, len(self.timeline)
        like = chain.parameters
        shape = (state_size(self.form), count, n, self.series)
        white = normal(shape, like, generator)
        rows = chain.rows if chain.index is None else chain.rows[chain.index]
        first = correlate(self.form, stationary_matrices(self.form, chain.variances), white[:, :, :1])
        rest = correlate(self.form, noise_matrices(self.form, rows), white)[:, :, 1:]
        shocks = torch.cat([first, rest], 2).movedim(0, 2)
        return self.timeline.unsort(self._backend.propagate(chain, shocks)).to(self.dtype)

    def factor(self, noise: Tensor | float) -> Factor:
        """Factor covariance plus noise once, for any number of solves. Infinite noise is a gap."""
        chain = self.chain
        return Factor(self, chain, self._backend.gains(chain, self._noise(noise), len(self.timeline)))

    def _extended(
        self, data: Tensor, noise: Tensor | float, new: Tensor | None
    ) -> tuple[StateSpace, Tensor, Tensor]:
        """New inputs are missing points: append them, and give every gap infinite noise."""
        gaps = data.isnan().reshape(-1, *data.shape[-2:])
        noise, data = torch.where(gaps[0], math.inf, data.new_ones(()) * noise), data.nan_to_num(0.0)
        if new is None:
            return self, data, noise
        old = self.timeline.inputs
        process = self.select(
            inputs=exactly_joined([old, new.reshape(len(new), -1).expand(-1, old.shape[1])], 0)
        )
        rows = (0, 0, 0, len(new))
        return (
            process,
            torch.nn.functional.pad(data, rows),
            torch.nn.functional.pad(noise, rows, value=math.inf),
        )

    def _side_by_side(
        self, data: Tensor, noise: Tensor | float, new: Tensor | None
    ) -> tuple[StateSpace, Tensor, Tensor, Tensor | None] | None:
        """If the data sets may differ in their gaps: the same problem, with each set as further series."""
        gaps = data.isnan().reshape(-1, *data.shape[-2:])
        if len(gaps) == 1 or (is_readable(gaps) and bool((gaps == gaps[0]).all())):
            return None

        def tiled(values: Tensor) -> Tensor:
            return values.tile(len(gaps)) if values.dim() == 2 and values.shape[1] > 1 else values

        timeline = self.timeline if self.timeline.inputs.shape[1] == 1 else tiled(self.timeline.inputs)
        rates, variances, frequencies = (part.repeat(len(gaps), 1) for part in self.parameters)
        process = StateSpace(timeline, self.form, rates, variances, frequencies, self.engine)
        noise = tiled(torch.atleast_2d(data.new_ones(()) * noise))
        return (
            process,
            data.reshape(gaps.shape).transpose(0, 1).flatten(1),
            noise,
            new if new is None else tiled(new),
        )

    def predict(
        self, data: Tensor, noise: Tensor | float, new_inputs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Give the ``[..., n, B]`` noise-free posterior mean and variance, at the data's inputs or new ones.

        Data sets with the same gaps share one variance. Otherwise it has the mean's shape.
        """
        if separate := self._side_by_side(data, noise, new_inputs):
            found = separate[0].predict(*separate[1:])
            mean, variance = (each.unflatten(1, (*data.shape[:-2], -1)).movedim(0, -2) for each in found)
            return mean, variance
        process, values, noise = self._extended(data, noise, new_inputs)
        factor, start = process.factor(noise), 0 if new_inputs is None else len(self.timeline)
        return factor.smooth(values)[..., start:, :], factor.variance()[start:]

    def sample_posterior(
        self,
        data: Tensor,
        noise: Tensor | float,
        count: int,
        new_inputs: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Make ``[count, n, B]`` noise-free draws by Matheron's rule, given one data set or ``count``."""
        if separate := self._side_by_side(data, noise, new_inputs):
            if data.shape[:-2] != (count,):
                raise ValueError(f"For {count} draws, pass one data set or {count}; got {list(data.shape)}.")
            drawn = separate[0].sample_posterior(separate[1], separate[2], 1, separate[3], generator)
            return drawn[0].unflatten(1, (count, -1)).transpose(0, 1)
        process, values, noise = self._extended(data, noise, new_inputs)
        prior = process.sample(count, generator)
        white = normal(prior.shape, prior, generator)
        errors = white * torch.where(noise.isinf(), 1.0, noise).sqrt()
        draws = prior + process.factor(noise).smooth(values - prior - errors)
        return draws if new_inputs is None else draws[:, len(self.timeline) :]


class Factor:
    """The Kalman gains of ``S = K + noise``: a Cholesky factor ``L``, in time order, in O(n) numbers."""

    def __init__(self, process: StateSpace, chain: Chain, gains: Tensor) -> None:
        self.process, self._chain, self._gains, self._backend = process, chain, gains, process._backend

    def single(self) -> Factor:
        """See `StateSpace.single`."""
        process = self.process.single()
        return Factor(process, process.chain, self._gains.detach().float())

    def _errors(self, values: Tensor) -> Tensor:
        return self._backend.innovations(self._chain, self._gains, values)

    def logdet(self) -> Tensor:
        precision = self._gains[:, -2]
        return -torch.where(precision == 0, 1.0, precision).log().sum(0).to(self.process.dtype)

    def solve(self, data: Tensor) -> Tensor:
        """``S^-1 data`` on the observed points, and zero in the gaps."""
        back = self._backend.look_back
        return self.process._in_order(lambda y: back(self._chain, self._gains, self._errors(y), True), data)

    def whiten(self, data: Tensor) -> Tensor:
        """``L^-1 data``; zero in the gaps."""
        precision = self._gains[:, -2]
        scale = torch.where(precision == 0, 1.0, precision).sqrt() * (precision != 0)
        return self.process._in_order(lambda y: self._errors(y) * scale, data)

    def colour(self, white: Tensor) -> Tensor:
        """``L white``: turns standard normals into a noisy prior draw. Needs finite noise."""
        scale, invert = self._gains[:, -2].rsqrt(), self._backend.innovations
        return self.process._in_order(lambda z: invert(self._chain, self._gains, z * scale, True), white)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """``[count, n, B]`` prior draws, noise included."""
        shape = (count, len(self._gains), self.process.series)
        return self.colour(normal(shape, self._gains, generator)).to(self.process.dtype)

    def smooth(self, data: Tensor) -> Tensor:
        """The noise-free posterior mean. Gaps may hold any finite value."""

        def mean(values: Tensor) -> Tensor:
            errors = self._errors(values)
            explained = self._backend.look_back(self._chain, self._gains, errors, False)
            return values - self._gains[:, -1] * (errors - explained)

        return self.process._in_order(mean, data)

    def variance(self) -> Tensor:
        """``[n, B]`` noise-free posterior variances."""
        variance = self._backend.variance(self._chain, self._gains).clamp_min(0)
        return self.process.timeline.unsort(variance).to(self.process.dtype)
