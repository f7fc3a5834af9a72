"""The terms of each kernel of one output. A rule gives those of ``kernel.forward`` on some columns."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor

from ...runtime.tracking import is_readable
from ...statespace.form import matern_form
from ...statespace.modulated import Wave
from ...statespace.process import matern_rates
from ..approximate import USUAL_ORDER, rbf_error, rbf_waves, spectral_mixture_waves
from ..base import WaveKernel
from ..response import ResponseKernel
from ..state_space import StateSpaceMaternKernel, harmonic_weights
from .composing import OnColumns
from .reader import Reader, Rule
from .tables import product_of_factors
from .terms import Term, Terms

_TRUNCATION = 1e-10  # of a periodic kernel's variance; float32 stops at its rounding
_MOST_HARMONICS = 100


def _constant(value: Tensor) -> Term:
    return Term(Wave.matern(1, value.new_zeros((), dtype=torch.float64), value.double()), is_matern=True)


def _markov(clock: int, form: Any, *parameters: Tensor) -> Terms:
    each = zip(form, *(part.double().unbind(-1) for part in parameters), strict=True)
    return [
        Term(
            Wave.matern(term.order, rate, variance), clock, True, True, frequency if term.oscillates else None
        )
        for term, rate, variance, frequency in each
    ]


def _ours(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    if len(columns) != 1 or type(kernel)._operator is not StateSpaceMaternKernel._operator:
        return None
    return _markov(columns[0], *kernel._terms())


def _waves(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    if len(columns) != 1:
        return None
    return [Term(wave, columns[0], True) for wave in kernel.waves(reader.times(columns[0]))]


def approximated(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    """Read an RBF or a spectral mixture kernel, if the reader has permission to approximate."""
    if reader.approximation is None or not reader.approximation.is_asked_for:
        return None
    if len(columns) != 1 or kernel.ard_num_dims not in (None, 1):
        return None
    reader.approximation.errors[type(kernel).__name__] = rbf_error(USUAL_ORDER)
    is_mixture, times = isinstance(kernel, kernels.SpectralMixtureKernel), reader.times(columns[0])
    waves = (
        spectral_mixture_waves(kernel, times, USUAL_ORDER)
        if is_mixture
        else rbf_waves(times, kernel.lengthscale[..., 0, 0].double(), USUAL_ORDER)
    )
    return [Term(wave, columns[0], True) for wave in waves]


def matern(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    if len(columns) != 1 or kernel.ard_num_dims not in (None, 1):
        return None
    form = matern_form(kernel.nu)
    rates = matern_rates(form, kernel.lengthscale[..., 0].double())
    return _markov(columns[0], form, rates, torch.ones_like(rates), rates)


def _cosine(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    frequency = math.pi / kernel.period_length[..., 0, 0].double()
    term = _constant(torch.ones_like(frequency))._replace(clock=columns[0], frequency=frequency)
    return [term] if len(columns) == 1 else None


def _harmonics(times: Tensor, lengthscale: Tensor, period: Tensor) -> Terms:
    if not is_readable(lengthscale):
        return None
    weights = harmonic_weights(lengthscale.double()[..., None], _MOST_HARMONICS)
    left = (1 - weights.detach().cumsum(-1)).reshape(-1, _MOST_HARMONICS + 1).amax(0)
    count = int((left > max(_TRUNCATION, torch.finfo(lengthscale.dtype).eps / 2)).sum())
    if count > _MOST_HARMONICS:
        return None
    sizes = weights[..., None, : count + 1].clamp_min(1e-300).sqrt()
    multiples = torch.arange(1, count + 1, dtype=torch.float64, device=sizes.device)
    angles = (2 * math.pi * times / period.double()[..., None])[..., None] * multiples
    cos, sin = sizes[..., 1:] * angles.cos(), sizes[..., 1:] * angles.sin()
    return [Term.of_features(torch.cat([sizes[..., :1].expand(*cos.shape[:-1], 1), cos, sin], -1))]


def _periodic(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    lengthscales, periods = (
        each[..., 0, :].expand(*each.shape[:-2], len(columns)).unbind(-1)
        for each in (kernel.lengthscale, kernel.period_length)
    )
    return reduce(reader.product, map(_harmonics, map(reader.times, columns), lengthscales, periods))


def _linear(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    return [Term.of_features(reader.x[..., columns].double() * kernel.variance.double().sqrt())]


def _polynomial(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    x, offset = reader.x[..., columns].double(), kernel.offset.double().sqrt()[..., None]
    if kernel.power != int(kernel.power) or kernel.power < 1:
        return None
    x, offset = torch.broadcast_tensors(x, offset)
    factors: list[Terms] = [[Term.of_features(torch.cat([x, offset[..., :1]], -1))]] * int(kernel.power)
    return reduce(reader.product, factors)


def _fourier(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    x = reader.x[..., columns].to(kernel.lengthscale.dtype)
    if not hasattr(kernel, "randn_weights"):  # as its first call would
        kernel._init_weights(len(columns), kernel.num_samples)
    return [Term.of_features(kernel._featurize(x, normalize=True).double())]


def _response(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    return [Term.of_features(kernel.features(reader.x[..., columns]).double())]


def _index(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    if len(columns) != 1:
        return None
    return [Term.looked_up(kernel._eval_covar_matrix(), reader.x[..., columns[0]].long())]


def _scale(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    terms = reader.read(kernel.base_kernel, columns)
    return terms and [term.scaled(kernel.outputscale.double()) for term in terms]


def _sum(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    return reader.sum([reader.called(each, columns) for each in kernel.kernels])


SINGLE_RULES: dict[type, Rule] = {
    StateSpaceMaternKernel: _ours,
    WaveKernel: _waves,
    ResponseKernel: _response,
    kernels.MaternKernel: matern,
    kernels.RBFKernel: approximated,
    kernels.SpectralMixtureKernel: approximated,
    kernels.CosineKernel: _cosine,
    kernels.PeriodicKernel: _periodic,
    kernels.LinearKernel: _linear,
    kernels.PolynomialKernel: _polynomial,
    kernels.RFFKernel: _fourier,
    kernels.IndexKernel: _index,
    kernels.ConstantKernel: lambda _, kernel, __: [_constant(kernel.constant.reshape(kernel.batch_shape))],
    kernels.ScaleKernel: _scale,
    kernels.ProductKernel: product_of_factors,
    kernels.AdditiveKernel: _sum,
    OnColumns: lambda reader, kernel, columns: reader.called(kernel.kernel, columns),
}
