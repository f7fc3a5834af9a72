"""How well the samplers mix. Only released names are used, so an earlier checkout can run this too."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import torch

import torch_golf as tg

from . import data
from .measure import Rows, worst_r_hat

Case = tuple[type, dict[str, Any], tuple[Any, ...], dict[str, Any]]


def _jura() -> Case:
    train, _, sites = data.jura()
    return tg.LMC, {}, (np.log(train.to_numpy()), sites), {}


def _trees() -> Case:
    return tg.CoxProcess, {}, (data.trees(), 5 * np.arange(200.0), 5 * np.arange(100.0)), {}


def _synthetic() -> Case:
    truth, hidden, s = data.bckl_field()
    return tg.BCKL, data.BCKL_FIELD_OPTIONS, (truth.masked_fill(hidden, torch.nan), s, s), {}


def _seattle_week() -> Case:
    speeds, seen, graph = data.seattle()
    week = np.where(seen, speeds, np.nan)[..., :7]
    return tg.BCKL, {}, (week, None, [np.arange(24), None]), {"graphs": {0: graph}}


def chains(case: str, **options: Any) -> Rows:
    """Two chains, timed in CPU seconds, with the default lengths."""
    kind, fixed, given, named = globals()[f"_{case}"]()
    kind(**fixed, chains=1, warmup=1, samples=1).fit(*given, **named)
    began = time.process_time()
    model = kind(**{"chains": 2} | fixed | options).fit(*given, **named)
    seconds = time.process_time() - began
    traces = model.diagnostics
    slowest = min(traces, key=lambda name: traces[name]["ess"])
    yield {
        "worst R-hat": worst_r_hat(model),
        "least ESS": traces[slowest]["ess"],
        "of": slowest,
        "seconds": seconds,
        "draws a second": traces[slowest]["ess"] / seconds,
        "R-hat above 1.05": ", ".join(name for name, each in traces.items() if each["r_hat"] > 1.05),
    }
