"""Where the data's rows are, and whether the model is one that cares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ...containers import Labelled
from ...containers.locating import as_points, located
from ...containers.sites import Sites, as_numbers, pair_among, role_of, sites_at
from ...models import Kriging
from ...models.base import Model
from ...models.data import as_coordinates
from ...models.spatial.selection import evenly_placed


def suits_kriging(options: dict[str, Any]) -> bool:
    """It has no use for ``draws``, since its variances need none."""
    return set(options) <= {"draws", *(field.name for field in fields(Kriging))}


def _is_kriging(model: Any) -> bool:
    return isinstance(model, Kriging) or model == "kriging"


def recognises(model: Any) -> bool:
    """Whether coordinates are known by their names. Other models given by name see the data as it is."""
    if isinstance(model, Model) and model._given is not None:
        return bool(model.notes.get("fill", {}).get("sites") or getattr(model, "sphere", False))
    return model == "auto" or _is_kriging(model)


def plainly_placed(sites: Sites) -> np.ndarray:
    """Points whose distances serve to find neighbours before any model is fitted."""
    return evenly_placed(torch.tensor(sites.points, device="cpu"), sites.sphere).numpy()


def _given(inputs: Any, rows: int, recognise: bool) -> Sites:
    names: list[Any] = []
    sphere = False
    if isinstance(inputs, pd.DataFrame) and inputs.columns.is_unique:
        names, sphere = pair_among({name: role_of(name) for name in inputs}) if recognise else ([], False)
        names += [name for name in inputs if name not in names]
        inputs = np.stack([as_numbers(inputs[name], name) for name in names], 1)
    given = np.asarray(inputs.cpu() if hasattr(inputs, "cpu") else inputs)
    points = as_coordinates(given, "inputs", rows, torch.empty(0, device="cpu")).numpy()
    return sites_at((0,), points, names, sphere)


def placed(data: Labelled, inputs: Any, models: Sequence[Any], options: dict[str, Any]) -> Labelled:
    """With the `Sites` that ``inputs`` gives or names, or else those that the ``models`` would recognise."""
    recognise = isinstance(data.values, np.ndarray) and any(map(recognises, models))
    names = [inputs] if isinstance(inputs, str) else inputs
    if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
        return located(data, names, recognise)
    if inputs is not None:
        return replace(data, sites=_given(inputs, len(data.values), recognise))
    found = located(data, (), recognise)
    if found.sites is None:
        gridded = not data.is_table and sum(size > 1 for size in data.values.shape) > 1
        return as_points(data) if gridded and recognise and all(map(_is_kriging, models)) else data
    return found if found.sites.is_network or "auto" not in models or suits_kriging(options) else data
