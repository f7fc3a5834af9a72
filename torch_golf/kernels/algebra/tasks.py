"""The terms of kernels of several outputs. Each cell is a row, whose features say which task it is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor

from ...runtime.tracking import is_readable
from ...statespace.modulated import Wave
from ..mixing import MixingKernel
from .reader import Reader, Rule, is_a
from .rules import approximated, matern
from .terms import Term, Terms

_KINK = 1e-7  # of the slopes of a kernel's terms at lag zero, which cancel if it is differentiable


def _multitask(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    if kernel.num_tasks != reader.tasks or not is_a(kernel.task_covar_module, kernels.IndexKernel):
        return None
    tasks = Term.looked_up(kernel.task_covar_module._eval_covar_matrix(), reader.task_numbers)
    return reader.product(reader.read(kernel.data_covar_module, columns), [tasks])


def _linear_coregionalization(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    return reader.sum([reader.read(each, columns) for each in kernel.covar_module_list])


def _of_latent(term: Term, latent: int) -> Term:
    """Take one member along the last batch dimension."""

    def member(values: Tensor, dims: int) -> Tensor:
        if values.dim() == dims:
            return values
        return values.select(-dims - 1, latent if values.shape[-dims - 1] > 1 else 0)

    wave = Wave(*map(member, term.wave, (0, 1, 2, 2)))
    return term._replace(wave=wave, frequency=None if term.frequency is None else member(term.frequency, 0))


def _mixing(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    terms = replace(reader, x=reader.x.unsqueeze(-3)).called(kernel.latent_kernel, columns)
    if terms is None or kernel.num_tasks != reader.tasks:
        return None
    loadings = kernel.mixing.double()[..., reader.task_numbers, :].split(1, -1)
    return reader.sum(
        [
            reader.product([_of_latent(term, latent) for term in terms], [Term.of_features(own)])
            for latent, own in enumerate(loadings)
        ]
    )


def _slope(wave: Wave) -> Tensor:
    """Give the ``derivatives`` of the derivative of a wave's decay."""
    higher = torch.nn.functional.pad(wave.derivatives[..., 1:], (0, 1))
    return higher - wave.rate[..., None] * wave.derivatives


def _check_differentiable(waves: list[Wave], turns: list[Wave]) -> None:
    parts = []
    for wave, turn in zip(waves, turns, strict=True):
        left, right, left_turn, right_turn = (each[..., 0, :] for each in (*wave[2:], *turn[2:]))
        parts.append(2 * _slope(wave)[..., 0] * (left * right).sum(-1))
        parts.append(wave.derivatives[..., 0] * (left_turn * right - left * right_turn).sum(-1))
    slopes = torch.stack(torch.broadcast_tensors(*parts)).detach()
    sizes = sum((wave.rate * wave.derivatives[..., 0]).abs() for wave in waves)
    if is_readable(slopes) and bool((slopes.sum(0).abs() > _KINK * (slopes.abs().sum(0) + sizes)).any()):
        raise ValueError(
            "This kernel's functions have no derivative. Use a smoother one, such as a Matérn with "
            "nu of 1.5 or more."
        )


def with_derivative(reader: Reader, read: Callable[[Reader], Terms], column: int) -> Terms:
    """Give the terms for two tasks: a function of one column, and its derivative.

    By the product rule, a derivative falls either on a wave's decay or on its features.
    """
    found: list[Term] = []

    def waves_at(x: Tensor) -> list[Wave]:
        moved = replace(reader, x=x)
        found.extend(read(moved) or ())
        return [moved.whole(term) for term in found]

    if reader.tasks != 2 or read(replace(reader, x=reader.x[..., :2, :], tables=False)) is None:
        return None
    x = reader.x.double().contiguous()
    waves, turns = torch.func.jvp(waves_at, (x,), (torch.ones_like(x),))[:2]
    _check_differentiable(waves, turns)
    is_slope, terms = (reader.task_numbers == 1)[:, None], []
    for term, wave, turn in zip(found, waves, turns, strict=True):
        left, right = (torch.where(is_slope, *pair) for pair in zip(turn[2:], wave[2:], strict=True))
        own = [wave._replace(left=left, right=right)]
        if term.decays:
            later, earlier, first = (
                wave.left * is_slope,
                wave.right * is_slope,
                wave._replace(derivatives=_slope(wave)),
            )
            own.append(
                first._replace(left=torch.cat([later, -left], -1), right=torch.cat([right, earlier], -1))
            )
            own.append(Wave(wave.rate, -_slope(first), later, earlier))
        terms += [Term(each, column, True) for each in own]
    return terms


def _with_gradient(rule: Rule, reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    if len(columns) != 1:
        return None
    return with_derivative(reader, lambda moved: rule(moved, kernel, columns), columns[0])


TASK_RULES: dict[type, Rule] = {
    kernels.MultitaskKernel: _multitask,
    kernels.LCMKernel: _linear_coregionalization,
    MixingKernel: _mixing,
    kernels.Matern52KernelGrad: partial(_with_gradient, matern),
    kernels.RBFKernelGrad: partial(_with_gradient, approximated),
}
