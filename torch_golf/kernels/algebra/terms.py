"""A kernel expression as a sum of terms, each a Markov kernel on one column times features."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from gpytorch import kernels
from torch import Tensor
from torch.nn.functional import one_hot

from ...operators.core.conditioning import LARGEST_STATE
from ...runtime.tracking import as_array, interchangeable, is_readable, is_tracked
from ...statespace.form import matern_form
from ...statespace.modulated import Wave
from ...statespace.process import matern_rates
from ..approximate import StateSpaceRBFKernel, StateSpaceSpectralMixtureKernel
from ..base import elapsed
from ..state_space import StateSpaceMaternKernel, harmonic_weights
from .composing import OnColumns

_TRUNCATION = 1e-10  # of a periodic kernel's variance; float32 stops at its rounding
_MOST_HARMONICS = 100
_FEW_VALUES = 64  # of a factor's inputs, for which any kernel is a table


class Term(NamedTuple):
    """Its ``wave``, times a cosine if it has a ``frequency``.

    Attributes:
        clock: the column along which it decays or turns, if any.
        decays: false if it is only an inner product of features.
        is_matern: its wave is a scaled Matérn kernel or a constant, with no features.
    """

    wave: Wave
    clock: int | None = None
    decays: bool = False
    is_matern: bool = False
    frequency: Tensor | None = None

    def scaled(self, scale: Tensor) -> Term:
        return self._replace(wave=self.wave._replace(derivatives=self.wave.derivatives * scale[..., None]))

    @property
    def size(self) -> int:
        return self.wave.size * (1 if self.frequency is None else 2)


Terms = list[Term] | None  # None if there is no such form


def is_a(kernel: Any, kind: type) -> bool:
    """A subclass with its own ``forward`` may be any other kernel."""
    return isinstance(kernel, kind) and type(kernel).forward is kind.forward  # type: ignore[attr-defined]


def _features(features: Tensor) -> Term:
    return Term(Wave(features.new_zeros(()), features.new_ones(1), features, features))


@dataclass(frozen=True)
class Reader:
    """For ``[..., n, dims]`` inputs."""

    x: Tensor

    @cached_property
    def _times(self) -> dict[int, Tensor]:
        return {}

    def times(self, clock: int) -> Tensor:
        if clock not in self._times:
            self._times[clock] = elapsed(self.x[..., clock])
        return self._times[clock]

    def whole(self, term: Term) -> Wave:
        """With its cosine among the features."""
        if term.frequency is None or term.clock is None:
            return term.wave
        return term.wave.turning(self.times(term.clock), term.frequency)

    def same_clock(self, a: int, b: int) -> bool:
        return a == b or interchangeable(self.x[..., a], self.x[..., b])

    def columns_of(self, kernel: Any, columns: Sequence[int]) -> list[int]:
        """Those that a call of the kernel selects."""
        active = kernel.active_dims
        return list(columns) if active is None else [columns[k] for k in as_array(active).ravel().tolist()]

    def called(self, kernel: Any, columns: Sequence[int]) -> Terms:
        return self.read(kernel, self.columns_of(kernel, columns))

    def read(self, kernel: Any, columns: list[int]) -> Terms:
        """Of ``kernel.forward`` on these columns."""
        rule = next((rule for kind, rule in _RULES.items() if is_a(kernel, kind)), None)
        terms = None if rule is None else rule(self, kernel, columns)
        return terms if terms is not None and sum(term.size for term in terms) <= LARGEST_STATE else None

    def _constant(self, value: Tensor) -> Term:
        return Term(Wave.matern(1, self.x.new_zeros((), dtype=torch.float64), value.double()), is_matern=True)

    def _markov(self, clock: int, form: Any, *parameters: Tensor) -> Terms:
        each = zip(form, *(part.double().unbind(-1) for part in parameters), strict=True)
        return [
            Term(
                Wave.matern(term.order, rate, variance),
                clock,
                True,
                True,
                frequency if term.oscillates else None,
            )
            for term, rate, variance, frequency in each
        ]

    def _ours(self, kernel: Any, columns: list[int]) -> Terms:
        if len(columns) != 1 or type(kernel)._operator is not StateSpaceMaternKernel._operator:
            return None
        return self._markov(columns[0], *kernel._terms())

    def _approximate(self, kernel: Any, columns: list[int]) -> Terms:
        return (
            [Term(wave, columns[0], True) for wave in kernel.waves(self.times(columns[0]))]
            if len(columns) == 1
            else None
        )

    def _matern(self, kernel: Any, columns: list[int]) -> Terms:
        if len(columns) != 1 or kernel.ard_num_dims not in (None, 1):
            return None
        form = matern_form(kernel.nu)
        rates = matern_rates(form, kernel.lengthscale[..., 0].double())
        return self._markov(columns[0], form, rates, torch.ones_like(rates), rates)

    def _cosine(self, kernel: Any, columns: list[int]) -> Terms:
        frequency = math.pi / kernel.period_length[..., 0, 0].double()
        term = self._constant(torch.ones_like(frequency))._replace(clock=columns[0], frequency=frequency)
        return [term] if len(columns) == 1 else None

    def _harmonics(self, column: int, lengthscale: Tensor, period: Tensor) -> Terms:
        if not is_readable(lengthscale):
            return None
        weights = harmonic_weights(lengthscale.double()[..., None], _MOST_HARMONICS)
        left = (1 - weights.detach().cumsum(-1)).reshape(-1, _MOST_HARMONICS + 1).amax(0)
        count = int((left > max(_TRUNCATION, torch.finfo(lengthscale.dtype).eps / 2)).sum())
        if count > _MOST_HARMONICS:
            return None
        sizes = weights[..., None, : count + 1].clamp_min(1e-300).sqrt()
        multiples = torch.arange(1, count + 1, dtype=torch.float64, device=sizes.device)
        angles = (2 * math.pi * self.times(column) / period.double()[..., None])[..., None] * multiples
        cos, sin = sizes[..., 1:] * angles.cos(), sizes[..., 1:] * angles.sin()
        return [_features(torch.cat([sizes[..., :1].expand(*cos.shape[:-1], 1), cos, sin], -1))]

    def _periodic(self, kernel: Any, columns: list[int]) -> Terms:
        pairs = (
            each[..., 0, :].expand(*each.shape[:-2], len(columns)).unbind(-1)
            for each in (kernel.lengthscale, kernel.period_length)
        )
        return reduce(self.product, (self._harmonics(*each) for each in zip(columns, *pairs, strict=True)))

    def _linear(self, kernel: Any, columns: list[int]) -> Terms:
        return [_features(self.x[..., columns].double() * kernel.variance.double().sqrt())]

    def _polynomial(self, kernel: Any, columns: list[int]) -> Terms:
        x, offset = self.x[..., columns].double(), kernel.offset.double().sqrt()[..., None]
        if kernel.power != int(kernel.power) or kernel.power < 1:
            return None
        x, offset = torch.broadcast_tensors(x, offset)
        factors: list[Terms] = [[_features(torch.cat([x, offset[..., :1]], -1))]] * int(kernel.power)
        return reduce(self.product, factors)

    def _fourier(self, kernel: Any, columns: list[int]) -> Terms:
        x = self.x[..., columns].to(kernel.lengthscale.dtype)
        if not hasattr(kernel, "randn_weights"):  # as its first call would
            kernel._init_weights(len(columns), kernel.num_samples)
        return [_features(kernel._featurize(x, normalize=True).double())]

    def _looked_up(self, matrix: Tensor, index: Tensor) -> Term:
        """Needs no root of the ``[..., q, q]`` matrix, which may be singular."""
        picks = one_hot(index, matrix.shape[-1]).double()
        return Term(Wave(picks.new_zeros(()), picks.new_ones(1), picks, picks @ matrix.double()))

    def _index(self, kernel: Any, columns: list[int]) -> Terms:
        return (
            [self._looked_up(kernel._eval_covar_matrix(), self.x[..., columns[0]].long())]
            if len(columns) == 1
            else None
        )

    def distinct(self, columns: Sequence[int]) -> tuple[Tensor, Tensor] | None:
        """A row for each distinct value of these columns, and each row's number among those."""
        if self.x.dim() > 2 or is_tracked(self.x) or not is_readable(self.x):
            return None
        index = self.x.new_zeros(len(self.x), dtype=torch.long)
        for column in columns:
            values, own = self.x[:, column].unique(return_inverse=True)
            index = (index * len(values) + own).unique(return_inverse=True)[1]
        rows = torch.arange(len(index), device=index.device)
        return index.new_zeros(int(index.max()) + 1).scatter(0, index, rows), index

    def _table(self, kernel: Any, columns: list[int]) -> Terms:
        found = self.distinct(self.columns_of(kernel, columns))
        if (
            found is None
            or len(found[0]) > min(_FEW_VALUES, len(self.x) // 2)
            or not is_plain(kernel, self.x)
        ):
            return None
        return [self._looked_up(kernel(self.x[found[0]][:, columns]).to_dense(), found[1])]

    def _times_term(self, a: Term, b: Term) -> Term | None:
        if (
            a.frequency is not None
            and b.clock is not None
            and (b.frequency is not None or not self.same_clock(a.clock or 0, b.clock))
        ):
            a = Term(self.whole(a), a.clock if a.decays else None, a.decays)
        if b.frequency is not None and a.clock is not None and not self.same_clock(a.clock, b.clock or 0):
            b = Term(self.whole(b), b.clock if b.decays else None, b.decays)
        if a.clock is not None and b.clock is not None and not self.same_clock(a.clock, b.clock):
            return None
        return Term(
            a.wave.times(b.wave),
            b.clock if a.clock is None else a.clock,
            a.decays or b.decays,
            a.is_matern and b.is_matern and not (a.decays and b.decays),
            b.frequency if a.frequency is None else a.frequency,
        )

    def product(self, first: Terms, second: Terms) -> Terms:
        if (
            first is None
            or second is None
            or sum(a.size * b.size for a in first for b in second) > 4 * LARGEST_STATE
        ):
            return None
        terms = [self._times_term(a, b) for a in first for b in second]
        return None if any(term is None for term in terms) else terms  # type: ignore[return-value]

    def _product(self, kernel: Any, columns: list[int]) -> Terms:
        """Only one column can be time. A factor on another must take few values there."""
        factors = [self.called(each, columns) for each in kernel.kernels]
        clocks = [{term.clock for term in each or () if term.decays} for each in factors]
        if None in factors or len(set().union(*clocks)) > 1:
            tables = [self._table(each, columns) for each in kernel.kernels]
            timed = [k for k, each in enumerate(clocks) if each]
            sizes = [math.inf if table is None else table[0].size for table in tables]
            lead = max(timed, key=sizes.__getitem__, default=None)
            for k, table in enumerate(tables):
                if factors[k] is None or (clocks[k] and lead is not None and clocks[k] != clocks[lead]):
                    factors[k] = table or factors[k]
        return reduce(self.product, factors)

    def sum(self, parts: list[Terms]) -> Terms:
        return (
            None if any(each is None for each in parts) else [term for each in parts for term in each or ()]
        )

    def _scale(self, kernel: Any, columns: list[int]) -> Terms:
        terms = self.read(kernel.base_kernel, columns)
        return terms and [term.scaled(kernel.outputscale.double()) for term in terms]


def is_plain(kernel: Any, x: Tensor) -> bool:
    """One output, and a value that depends on its two inputs alone."""
    sparse = any(
        isinstance(each, kernels.InducingPointKernel | kernels.GridKernel) for each in kernel.modules()
    )
    return not sparse and kernel.num_outputs_per_input(x, x) == 1


_RULES: dict[type, Callable[[Reader, Any, list[int]], Terms]] = {
    StateSpaceMaternKernel: Reader._ours,
    StateSpaceRBFKernel: Reader._approximate,
    StateSpaceSpectralMixtureKernel: Reader._approximate,
    kernels.MaternKernel: Reader._matern,
    kernels.CosineKernel: Reader._cosine,
    kernels.PeriodicKernel: Reader._periodic,
    kernels.LinearKernel: Reader._linear,
    kernels.PolynomialKernel: Reader._polynomial,
    kernels.RFFKernel: Reader._fourier,
    kernels.IndexKernel: Reader._index,
    kernels.ConstantKernel: lambda self, kernel, _: [
        self._constant(kernel.constant.reshape(kernel.batch_shape))
    ],
    kernels.ScaleKernel: Reader._scale,
    kernels.ProductKernel: Reader._product,
    kernels.AdditiveKernel: lambda self, kernel, columns: self.sum(
        [self.called(each, columns) for each in kernel.kernels]
    ),
    OnColumns: lambda self, kernel, columns: self.called(kernel.kernel, columns),
}
