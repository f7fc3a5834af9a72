"""New arrays in the user's kind of container, with other labels along some of the data's axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import torch
import xarray as xr

from .labelled import Labelled


def boxed(data: Labelled, axes: Sequence[int], labels: pd.Index | None, values: np.ndarray) -> Any:
    """Label ``values`` that have the data's shape, but for one new axis in place of these ``axes``.

    With no ``labels``, that axis has length 1 and is dropped. The new axis stands where the first did.
    """
    original, first = data.original, min(axes)
    if labels is None:
        values = values.squeeze(first)
    if data.is_table:
        rows = labels if 0 in axes else data.axes[0].labels
        columns = labels if axes == (1,) else None if 1 in axes else data.axes[1].labels
        if values.ndim < 2:
            return pd.Series(values, columns if rows is None else rows) if values.ndim else values[()]
        frame = pd.DataFrame(values, rows, columns)
        is_series = isinstance(original, pd.Series) and values.shape[1] == 1
        return frame.iloc[:, 0].rename(original.name) if is_series else data.convert(frame)
    if not isinstance(original, xr.DataArray):
        return (
            torch.from_numpy(np.array(values)).to(original.device)
            if isinstance(original, torch.Tensor)
            else values
        )
    gone = {original.dims[axis] for axis in axes}
    dims = [dim for dim in original.dims if dim not in gone]
    coords: dict[Any, Any] = {
        name: each.variable for name, each in original.coords.items() if not gone & set(each.dims)
    }
    if labels is not None:
        name = labels.name or "group"
        dims.insert(first, name)
        coords[name] = (name, labels, original[name].attrs if name in gone else {})
    return data.convert(xr.DataArray(values, coords, dims, original.name, original.attrs))


def stacked_draws(draws: list[Any]) -> Any:
    """Join draws in the user's container along a new first axis, index level or column, named ``sample``."""
    first = draws[0]
    if isinstance(first, xr.DataArray | xr.Dataset):
        return xr.concat(draws, "sample" if "sample" not in first.dims else "draw", data_vars="all")
    if isinstance(first, pd.DataFrame | pd.Series):
        return pd.concat(draws, keys=range(len(draws)), names=["sample"])
    if isinstance(first, np.ndarray | torch.Tensor):
        return torch.stack(draws) if isinstance(first, torch.Tensor) else np.stack(draws)
    return nw.concat(
        [nw.from_native(each).with_columns(sample=nw.lit(k)) for k, each in enumerate(draws)]
    ).to_native()
