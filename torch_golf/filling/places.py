"""Where the data's rows are, if the model is one that cares."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data import Labelled
from ..data.locating import as_points, located
from ..data.sites import Sites, as_numbers, pair_among, role_of, sites_at
from ..models.base import Model
from ..models.data import as_coordinates
from .selection.models import model_name, suits_kriging


def _given_sites(inputs: Any, rows: int, by_name: bool) -> Sites:
    names: list[Any] = []
    sphere = False
    if isinstance(inputs, pd.DataFrame) and inputs.columns.is_unique:
        names, sphere = pair_among({name: role_of(name) for name in inputs}) if by_name else ([], False)
        names += [name for name in inputs if name not in names]
        inputs = np.stack([as_numbers(inputs[name], name) for name in names], 1)
    given = np.asarray(inputs.cpu() if hasattr(inputs, "cpu") else inputs)
    points = as_coordinates(given, "inputs", rows, torch.empty(0, device="cpu")).numpy()
    return sites_at((0,), points, names, sphere)


def with_sites(
    data: Labelled, inputs: Any, by_name: bool, model: str | Model, options: dict[str, Any]
) -> Labelled:
    """Attach the `Sites` that ``inputs`` gives or names; or else, ``by_name``, any that are recognised."""
    by_name = by_name and not data.is_lazy
    names = [inputs] if isinstance(inputs, str) else inputs
    if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
        return located(data, names, by_name)
    if inputs is not None:
        return replace(data, sites=_given_sites(inputs, len(data.values), by_name))
    found = located(data, (), by_name)
    if found.sites is None:
        is_grid = not data.is_table and sum(size > 1 for size in data.values.shape) > 1
        return as_points(found) if is_grid and by_name and model_name(model) == "kriging" else found
    # An option of another model tells the automatic fill that its rows are not to be kriged.
    return found if found.is_network or model != "auto" or suits_kriging(options) else data
