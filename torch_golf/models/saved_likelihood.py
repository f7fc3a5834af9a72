"""A likelihood as a record. Files hold no code, so only the classes listed here can be saved."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from gpytorch import likelihoods as stock
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..likelihoods import Binomial, Censored, PerOutput, Poisson
from ..saving.records import Record

_KINDS: dict[str, type] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "censored": Censored,
    "per_output": PerOutput,
    "gpytorch.bernoulli": stock.BernoulliLikelihood,
    "gpytorch.beta": stock.BetaLikelihood,
    "gpytorch.gaussian": stock.GaussianLikelihood,
    "gpytorch.laplace": stock.LaplaceLikelihood,
    "gpytorch.negative_binomial": stock.NegativeBinomialLikelihood,
    "gpytorch.poisson": stock.PoissonLikelihood,
    "gpytorch.student_t": stock.StudentTLikelihood,
}


def _settings(likelihood: Likelihood) -> list[object]:
    """List what its arrays do not show: how each parameter is constrained, its priors, and any switches."""
    constraints = [each for *_, each in likelihood.named_parameters_and_constraints() if each is not None]
    forms = [(each._transform, bool(each.upper_bound.isinf().all())) for each in constraints]
    return [
        *((repr(transform), is_open) for transform, is_open in forms),
        *(name for name, *_ in likelihood.named_priors()),
        *(
            getattr(each, "num_failures_param", None)
            for each in likelihood.modules()
            if type(each) in _KINDS.values()
        ),
    ]


@dataclass(frozen=True)
class SavedLikelihood(Record, tag="saved_likelihood"):
    """``kinds`` names the likelihood's class, followed by those of its outputs if it is a `PerOutput`."""

    kinds: tuple[str, ...]
    state: dict[str, Tensor]
    frozen: tuple[str, ...]

    @classmethod
    def of(cls, likelihood: Likelihood) -> SavedLikelihood:
        names = {kind: name for name, kind in _KINDS.items()}
        members = [likelihood, *(likelihood.likelihoods if isinstance(likelihood, PerOutput) else ())]
        if all(type(each) in names for each in members):
            frozen = tuple(name for name, value in likelihood.named_parameters() if not value.requires_grad)
            state = {name: value.clone() for name, value in likelihood.state_dict().items()}
            saved = cls(tuple(names[type(each)] for each in members), state, frozen)
            if _settings(saved._built()) == _settings(likelihood):
                return saved
        raise TypeError(
            f"This {type(likelihood).__name__} cannot be saved: files hold no code, so they cannot hold a "
            "class of your own, priors, or other kinds of constraint. Use a stock likelihood, or keep the "
            "model in memory."
        )

    def _built(self) -> Likelihood:
        first, *outputs = (_KINDS[name] for name in self.kinds)
        return first([kind() for kind in outputs]) if outputs else first()

    def restored(self) -> Likelihood:
        likelihood = self._built()
        for name, value in self.state.items():
            path, _, leaf = name.rpartition(".")
            module = likelihood.get_submodule(path)
            if isinstance(getattr(module, leaf), torch.nn.Parameter):
                value = torch.nn.Parameter(value, requires_grad=name not in self.frozen)
            setattr(module, leaf, value)
        return likelihood
