"""Convergence checks on ``[chains, draws, ...]`` traces."""

from __future__ import annotations

import math
import warnings

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from ..errors import ConvergenceWarning

MAX_R_HAT = 1.1
MIN_EFFECTIVE = 50


def diagnose(traces: dict[str, Tensor]) -> dict[str, dict[str, float]]:
    """The worst split R-hat and effective sample size of each trace. Entries that never move are left out."""
    found = {}
    for name, trace in traces.items():
        draws = trace.reshape(*trace.shape[:2], -1).double().cpu()
        draws = draws[..., (draws != draws[:1, :1]).any(0).any(0)]
        if draws.shape[1] < 4:
            found[name] = {"r_hat": math.inf, "ess": 0.0}
        elif draws.numel():
            # Ranks make both figures meaningful for heavy tails.
            flat = draws.flatten(0, 1).T.contiguous()
            ranks = torch.searchsorted(flat.sort().values, flat).T.reshape(draws.shape).double()
            size = effective_sample_size(ranks).nan_to_num(0.0)
            size = torch.where(
                size < 0, flat.shape[1], size
            )  # antithetic chains can give a negative estimate
            found[name] = {
                "r_hat": float(split_gelman_rubin(ranks).nan_to_num(math.inf).max()),
                "ess": float(size.min()),
            }
    return found


def warn_if_poor(model: str, diagnostics: dict[str, dict[str, float]]) -> bool:
    """Returns whether the chains look converged."""
    poor = [
        f"{name} (R-hat {each['r_hat']:.2f}, {each['ess']:.0f} effective draws)"
        for name, each in diagnostics.items()
        if not (each["r_hat"] <= MAX_R_HAT and each["ess"] >= MIN_EFFECTIVE)
    ]
    if poor:
        warnings.warn(
            f"{model}'s chains mixed poorly in {', '.join(poor)}. Raise warmup and samples.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return not poor
