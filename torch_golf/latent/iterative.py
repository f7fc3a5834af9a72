"""Conjugate gradients, for priors that no exact route can condition on a noise for each cell.

Solves are accurate. Variances and the determinant are estimated from fixed random probes, as by Kündig and
Sigrist (2025), so they are the same on every call.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from ..fields.gaps import batches
from ..fields.orthogonal import OrthogonalField
from ..fields.routes.base import only_gradient, probe_generator
from ..linalg.pcg import lanczos_quadrature
from .prior import LOOSE, Move, Prior, System
from .routed import OperatorPrior

PROBES = 8  # they leave an error in the fitted parameters of about a third of the statistical one
VARIANCE_DRAWS = 128  # they leave an error of 6% in a standard deviation


def _log_remainder(values: Tensor) -> Tensor:
    """Give ``r(x)`` such that ``log(1 + x) = x + x^2 r(x)``, at ``1 + x``."""
    x = values - 1
    return torch.where(x.abs() < 1e-4, x / 3 - 0.5, (values.log() - x) / x**2)


class IterativeSystem(System, ABC):
    """Its preconditioner is a precision ``P`` that is close to ``K^-1 + W``, of known determinant."""

    name, is_exact = "pcg", False

    @abstractmethod
    def _probes(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draw rows with covariance ``P^-1``. Give them, and ``K^-1 + W - P`` times them."""

    @abstractmethod
    def _preconditioner_logdet(self) -> Tensor:
        """Compute ``log|K P|``."""

    def logdet(self) -> Tensor:
        generator, precision = probe_generator(self.precision.device), self.precision.detach()
        with torch.no_grad():
            probes, excess = self._probes(generator)
            steps = self.conjugate_gradients(excess, precision, LOOSE)[1]
            sizes = (excess * self.precondition(excess).field).sum(-1)
            remainder = sizes * lanczos_quadrature(steps, _log_remainder) if steps else 0.0
            value = self._preconditioner_logdet() + ((probes * excess).sum(-1) + remainder).mean()
        if not torch.is_grad_enabled():
            return value
        # The derivative is tr((K + W^-1)^-1 dK) + tr(posterior covariance dW).
        with torch.no_grad():
            fields, estimates = self.simulate(PROBES, generator, LOOSE)
        in_prior = estimates.weights * self.prior.product(estimates.weights)
        in_precision = self.precision * (fields - estimates.field).square()
        return value + only_gradient((in_prior + in_precision).sum() / PROBES)

    @torch.no_grad()
    def variance(self) -> Tensor:
        generator, total = probe_generator(self.precision.device), torch.zeros_like(self.precision)
        for span in batches(VARIANCE_DRAWS, 4 * len(total)):
            total += self.deviations(len(span), generator, LOOSE).square().sum(0)
        return total / VARIANCE_DRAWS


class _EvenNoiseSystem(IterativeSystem):
    """``P`` gives every cell the mean precision, so that the orthogonal split solves it."""

    def __init__(self, prior: OrthogonalPrior, precision: Tensor) -> None:
        super().__init__(prior, precision)
        self._level = precision.detach().mean()
        self._even, self._grid = replace(prior.field, noise=1 / self._level), prior.grid

    def precondition(self, rows: Tensor) -> Move:
        field = self._even.smooth(rows.reshape(self._grid) / self._level).flatten(1)
        return Move(field, rows - self._level * field)

    def _probes(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        fields = self._even.sample_signal(PROBES, generator)
        probes = (fields - self._even.smooth(fields + self._even.sample_noise(PROBES, generator))).flatten(1)
        return probes, (self.precision - self._level) * probes

    def _preconditioner_logdet(self) -> Tensor:
        zeros = torch.zeros_like(self.precision).view(self._grid)
        return self._even.quad_logdet(zeros)[1] + zeros.numel() * self._level.log()


class OrthogonalPrior(Prior):
    """An orthogonal ``field`` with no noise of any kind, and no scales."""

    def __init__(self, field: OrthogonalField) -> None:
        self.field, self.grid = field, (-1, field.rows, field.outputs)
        with torch.no_grad():
            self.variance = replace(field, known=0).variance().flatten()

    def product(self, rows: Tensor) -> Tensor:
        return self.field.matmul(rows.reshape(self.grid)).flatten(1)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.field.sample_signal(count, generator).flatten(1)

    def given(self, precision: Tensor) -> System:
        return _EvenNoiseSystem(self, precision)


class _ProductSystem(IterativeSystem):
    """``P`` is the prior's own precision."""

    def precondition(self, rows: Tensor) -> Move:
        return Move(self.prior.product(rows), rows)

    def _probes(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        probes = self.prior.draws(PROBES, generator)
        return probes, self.precision * probes

    def _preconditioner_logdet(self) -> Tensor:
        return self.precision.new_zeros(())


class ProductPrior(OperatorPrior):
    """An operator of which nothing is fast but its products and its draws."""

    def given(self, precision: Tensor) -> System:
        return _ProductSystem(self, precision)
