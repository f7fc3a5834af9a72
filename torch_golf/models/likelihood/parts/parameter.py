"""A number that a fit may move."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ....saving.records import Record, Tree, map_leaves


def bounded(value: Tensor, low: float, high: float) -> Tensor:
    """``exp(value)``, bent smoothly to stay between ``low`` and ``high``."""
    return low + 1 / (torch.exp(-value.clamp_min(-600)) + 1 / high)


@dataclass(frozen=True)
class Parameter(Record, tag="parameter"):
    """An unconstrained tensor.

    Attributes:
        step: its rough uncertainty given one observed cell, which preconditions the search. A parameter
            that only one of ``p`` outputs informs has a step near ``sqrt(p)``. None holds it fixed.
    """

    value: Tensor
    step: Tensor | float | None = None


def with_step(parts: Tree, step: float | None) -> Tree:
    return map_leaves(parts, Parameter, lambda parameter: Parameter(parameter.value, step))


def averaged(parts: Tree) -> Tree:
    """One value of each parameter, the mean over the first axis, to serve every latent."""
    return map_leaves(parts, Parameter, lambda each: Parameter(each.value.mean(0, keepdim=True), each.step))
