"""A product of a kernel in time with any kernels on other columns, such as places.

Only one column can be time. A factor on others is looked up in a table of its distinct inputs, which is
exact, or else carried by inducing sites, which is an approximation.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from gpytorch import kernels
from scipy.cluster.vq import vq
from torch import Tensor

from ...numerics.nearest import spread_order
from ...operators.core.conditioning import LARGEST_STATE
from ...runtime.tracking import as_array
from .reader import Approximation, Reader
from .terms import Term, Terms

_CLUSTERED, _ROUNDS = 5000, 10  # sites, and rounds of k-means
_JITTER = 1000  # roundings of the inducing sites' variance


def is_plain(kernel: Any, x: Tensor) -> bool:
    """One output, and a value that depends on its two inputs alone."""
    sparse = any(
        isinstance(each, kernels.InducingPointKernel | kernels.GridKernel) for each in kernel.modules()
    )
    return not sparse and kernel.num_outputs_per_input(x, x) == 1


def _central(sites: np.ndarray, count: int) -> np.ndarray:
    """Give the positions of the sites nearest to the centres of so many clusters.

    It draws no random number.
    """
    if len(sites) <= count:
        return np.arange(len(sites))
    some = np.arange(0, len(sites), len(sites) // _CLUSTERED + 1)
    points = sites[some].astype(float)
    centres = points[spread_order(points)[:count]]
    for _ in range(_ROUNDS):
        members = vq(points, centres)[0] == np.arange(count)[:, None]
        sizes = members.sum(1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres)
    return some[np.unique(vq(centres, points)[0])]


def _induced(reader: Reader, kernel: Any, columns: list[int], rows: Tensor, index: Tensor) -> Term:
    """Nyström's features. The variance that they lack becomes white noise (Snelson and Ghahramani, 2006)."""
    approximation, sites = reader.approximation, reader.x[rows][:, columns]
    assert isinstance(approximation, Approximation)
    is_known = rows < approximation.rows * reader.tasks
    places = as_array(reader.x[rows[is_known]][:, reader.columns_of(kernel, columns)])
    inducing = sites[is_known][torch.from_numpy(_central(places, approximation.sites)).to(rows.device)]
    among, cross = kernel(inducing).to_dense(), kernel(inducing, sites).to_dense().double()
    jitter = _JITTER * torch.finfo(among.dtype).eps * among.diagonal(0, -2, -1).detach()
    root = torch.linalg.cholesky((among + torch.diag_embed(jitter)).double())
    features, variances = torch.linalg.solve_triangular(root, cross, upper=False).mT, kernel(sites, diag=True)
    lacking = (variances - features.square().sum(-1)).clamp_min(0)
    name = f"{type(kernel).__name__}, by {len(inducing)} inducing sites,"
    approximation.errors[name] = float(
        (lacking[..., is_known].sum() / variances[..., is_known].sum()).detach()
    )
    return Term.of_features(features[..., index, :])._replace(white=lacking[..., index])


def _by_sites(reader: Reader, kernel: Any, columns: list[int], found: tuple[Tensor, Tensor] | None) -> Terms:
    if found is None or not is_plain(kernel, reader.x):
        return None
    (rows, index), approximation = found, reader.approximation
    if approximation is not None and len(rows) > approximation.sites:
        return [_induced(reader, kernel, columns, rows, index)]
    if approximation is None and len(rows) > min(LARGEST_STATE, len(reader.x) // 2):
        return None
    return [Term.looked_up(kernel(reader.x[rows][:, columns]).to_dense(), index)]


def product_of_factors(reader: Reader, kernel: Any, columns: list[int]) -> Terms:
    factors = [reader.called(each, columns) for each in kernel.kernels]
    clocks = [{term.clock for term in each or () if term.decays} for each in factors]
    if reader.tables and (None in factors or len(set().union(*clocks)) > 1):
        values = [reader.distinct(reader.columns_of(each, columns)) for each in kernel.kernels]
        known = reader.approximation.rows * reader.tasks if reader.approximation else math.inf
        counts = [math.inf if each is None else int((each[0] < known).sum()) for each in values]
        lead = max((k for k, each in enumerate(clocks) if each), key=counts.__getitem__, default=None)
        reader = reader if lead is not None else replace(reader, approximation=None)  # it has no time
        for k, factor in enumerate(kernel.kernels):
            if factors[k] is None or (clocks[k] and lead is not None and clocks[k] != clocks[lead]):
                factors[k] = _by_sites(reader, factor, columns, values[k]) or factors[k]
    return reduce(reader.product, factors)
