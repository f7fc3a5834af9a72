"""Lays clouds over the Jacksboro fault elevation grid that matplotlib ships, fills them, and scores
the fill.
"""

import numpy as np
import xarray as xr
from matplotlib import cbook

import torch_golf as tg

from .measure import clouds, timed


def scene() -> tuple[xr.DataArray, xr.DataArray]:
    """The grid under its clouds, and the whole of it."""
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as sample:
        truth = xr.DataArray(sample["elevation"].astype(float), dims=("row", "column"), attrs={"units": "m"})
    return truth.where(~clouds(truth.shape, 0.25, 8)), truth


def main() -> None:
    cloudy, truth = scene()
    result, seconds = timed(tg.fill, cloudy, progress=None)
    print(result)
    print(
        f"That took {seconds:.0f} s. Scores under the clouds, in metres (the grid's standard deviation is "
        f"{np.std(truth.values):.0f}):"
    )
    for name, value in tg.scores(truth, result.filled, result.std).items():
        print(f"  {name:15}{value:8.2f}")
    result.plot("demo.png")
    print("Wrote demo.png.")


if __name__ == "__main__":
    main()
