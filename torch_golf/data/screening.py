"""Checks on the data before any model sees it, and which of its gaps are to be filled."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ..errors import DataWarning
from ..memory import require_room_to_fill
from .aligning import aligned, as_values
from .codes import is_code, likely_codes
from .labelled import Labelled, unlabel
from .max_gap import short_gaps


def usable_device(name: torch.device | str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(
            f"The device {str(name)!r} cannot hold float64 tensors here ({reason}). "
            "Leave it out to use the CPU."
        ) from None


def label(
    data: Any, lazy: bool = False, device: torch.device | str | None = None, passive: Collection[str] = ()
) -> Labelled:
    """A Dask array stays one only if ``lazy``."""
    device = None if device is None else usable_device(device)
    if lazy and device is not None and device.type != "cpu":
        raise ValueError("A tiled fill runs on CPUs. Leave out the device, or fill the data in one piece.")
    if not lazy and hasattr(data, "shape"):  # before a file's contents are read
        require_room_to_fill(int(np.prod(data.shape, dtype=float)))
    labelled = unlabel(data if lazy or getattr(data, "chunks", None) is None else data.compute(), passive)
    return labelled if device is None else replace(labelled, device=device)


def without_codes(data: Labelled, missing: Any) -> Any:
    """The values with NaN for each code. A dict gives the codes by column."""
    values, names = data.values, np.array([each.name for each in data.meanings])
    if not isinstance(missing, Mapping):
        return (
            values
            if missing is None or not np.size(missing)
            else np.where(is_code(values, missing), np.nan, values)
        )
    for name, codes in missing.items():
        if str(name) not in names:
            raise ValueError(f"missing names {name!r}, which is not in the data. It has: {', '.join(names)}.")
        values = np.where(is_code(values, codes) & (names == str(name)), np.nan, values)
    return values


def check_values(data: Labelled, values: np.ndarray) -> None:
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"The data has shape {list(values.shape)}, so there is nothing to fill.")
    if np.isinf(values).any():
        raise ValueError(
            f"The data holds {np.isinf(values).sum()} infinite value(s). Set them to NaN to have them filled."
        )
    if np.isnan(values).all():
        raise ValueError("The data has no observed value, so there is nothing to fill from.")
    found = {
        code for part in (values.T if data.is_table else [values.ravel()]) for code in likely_codes(part)
    }
    for code in sorted(found):
        warnings.warn(
            f"The value {code:g} lies far from the rest and looks like a code for missing data, but it was "
            f"read as a measurement. If it is a code, pass missing={code:g} (--missing {code:g}).",
            DataWarning,
            stacklevel=4,
        )


def cells_to_fill(data: Labelled, gaps: Any, mask: Any) -> Any:
    """The gaps inside the mask. With a time axis, the default mask is what was ever observed."""
    if mask is None:
        if data.is_table or data.time_axis is None or (data.sites is not None and data.sites.names):
            return gaps
        never = np.asarray(gaps.all(data.time_axis, keepdims=True))
        if never.any():
            warnings.warn(
                f"{never.sum()} cell(s) were never observed at any time, so they stay missing. "
                "To fill them too, pass mask=True (--mask all).",
                DataWarning,
                stacklevel=4,
            )
        return gaps & ~never
    try:
        if isinstance(mask, xr.DataArray) and isinstance(data.original, xr.DataArray):
            mask = (
                mask.reindex_like(data.original) if set(mask.dims) <= set(data.original.dims) else np.empty(0)
            )
            mask = mask.expand_dims([dim for dim in data.original.dims if dim not in mask.dims]).transpose(
                *data.original.dims
            )
        inside = np.nan_to_num(np.asarray(mask.cpu() if hasattr(mask, "cpu") else mask, dtype=float)) != 0
        inside = as_values(data, inside)
        np.broadcast_to(inside, gaps.shape)
    except (ValueError, AttributeError, IndexError):
        raise ValueError(
            "The mask must be true where gaps are to be filled, and broadcast to the data's "
            f"shape {list(gaps.shape)}."
        ) from None
    return gaps & (inside == 1)


def _layer(data: Labelled, layer: Any) -> Any:
    """With the data's axes, or axes of length 1. A lazy layer of lazy data stays lazy."""
    values = aligned(data, layer, "A covariate", is_driver=True).astype(float)
    known = np.isfinite(values)
    if not known.any() or (~known & ~np.isnan(data.values)).any():
        raise ValueError(
            "A covariate is missing where the data is observed. Put it on the data's grid, and fill it first."
        )
    return values


def layers_of(covariates: Any) -> list[Any]:
    """List the layers of one covariate, or of a list, a table, a Dataset or a dict of them."""
    if isinstance(covariates, pd.DataFrame | xr.Dataset | dict):
        return [layer for _, layer in covariates.items()]
    return list(covariates) if isinstance(covariates, list | tuple) else [covariates]


def with_covariates(data: Labelled, covariates: Any) -> Labelled:
    """Attach the covariates. A gap where one of them is missing too is left unfilled."""
    if covariates is None:
        return data
    given = [_layer(data, each) for each in layers_of(covariates)]
    shape, layers, wanted = np.broadcast_shapes(*(each.shape for each in given)), [], data.wanted
    for layer in given:
        known = np.isfinite(layer)
        centre = float(np.where(known, layer, 0.0).sum() / known.sum())
        layers.append(np.broadcast_to(np.where(known, layer, centre), shape))
        wanted = wanted & known
    return replace(data, covariates=np.stack(layers), wanted=wanted)


def screen(data: Labelled, missing: Any, mask: Any, max_gap: Any, may_be_empty: bool = False) -> Labelled:
    """Turn the ``missing`` codes into gaps, check the values, and mark the gaps that are to be filled."""
    values, sites = without_codes(data, missing), data.sites
    if not (data.is_lazy or (may_be_empty and values.size and np.isnan(values).all())):
        check_values(data, values)
    wanted = cells_to_fill(data, np.isnan(values), mask)
    if data.spread is not None:  # a long table has no rows for some cells
        wanted = wanted & (as_values(data, np.ones((1, 1))) == 1)
    if max_gap is not None:
        along = None if len(data.input_axes) > 1 else data.inputs
        wanted = wanted & short_gaps(data, np.isnan(values), max_gap, along)
    if sites is not None and sites.placed is not None:
        warnings.warn(
            f"{(~sites.placed).sum()} site(s) have no value for {' or '.join(sites.names)}, so "
            + ("they are filled without coordinates." if sites.is_network else "they are left as they are."),
            DataWarning,
            stacklevel=3,
        )
        wanted = wanted & ~data.unplaced
    return replace(data, values=values, wanted=wanted)
