"""NetCDF files and Zarr stores."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import scipy.io
import xarray as xr

from ..filling import FillResult
from ..memory import require_room_to_fill
from .options import ReadOptions, Source, check_suffix

SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".zarr")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
_ADDED = ("std", "lower", "upper", "filled")


def _open(path: Path, chunks: Any) -> xr.Dataset:
    # Times stay as numbers: any calendar then works, and is written back as it came.
    options: dict[str, Any] = {
        "decode_times": False,
        "decode_timedelta": False,
        "chunks": chunks,
        "cache": False,
    }
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "The specified chunks separate|.*multiple fill values|Cannot close a netcdf_file"
            )
            if path.is_dir():
                return xr.open_dataset(path, engine="zarr", consolidated=False, **options)
            with path.open("rb") as stream:
                if stream.read(4) in (b"CDF\x01", b"CDF\x02"):  # netCDF4 reads a short classic file as zeros
                    scipy.io.netcdf_file(path).close()
            return xr.open_dataset(path, engine="netcdf4", **options)
    except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
        raise ValueError(
            f"{path} is not a readable NetCDF file or Zarr store: it is truncated, or in another format."
        ) from error


def _variable(dataset: xr.Dataset, options: ReadOptions) -> str:
    helpers = {
        str(value)
        for each in dataset.variables.values()
        for key, value in each.attrs.items()
        if key in ("bounds", "grid_mapping")
    }
    names = [
        str(name) for name, each in dataset.data_vars.items() if each.dtype.kind in "fiu" and each.size > 1
    ]
    if options.var:
        if len(options.var) > 1 or options.var[0] not in names:
            raise ValueError(f"--var must name one of the file's numeric variables: {', '.join(names)}.")
        return options.var[0]
    names = [name for name in names if name not in (*helpers, options.mask, *options.covariates)]
    if not names:
        raise ValueError("The file has no numeric variable to fill.")
    if len(names) > 1:
        small = all(dataset[name].size < 10**8 for name in names)
        gappy = (
            [
                name
                for name in names
                if dataset[name].isnull().any() or dataset[name].isin(options.codes).any()
            ]
            if small
            else []
        )
        if len(gappy) != 1:
            raise ValueError(f"The file has several variables: {', '.join(names)}. Choose one with --var.")
        names = gappy
    return names[0]


def _unpacked(value: Any, variable: xr.DataArray) -> Any:
    return value * variable.encoding.get("scale_factor", 1) + variable.encoding.get("add_offset", 0)


def _valid(variable: xr.DataArray, codes: list[float]) -> xr.DataArray:
    """Applies the CF rules that xarray leaves out: the valid range, and the default fill value."""
    stored, attrs = np.dtype(variable.encoding.get("dtype", variable.dtype)), variable.attrs
    step = abs(float(variable.encoding.get("scale_factor", 1))) / 2 if stored.kind in "iu" else 0.0
    packed = "scale_factor" in variable.encoding or "add_offset" in variable.encoding
    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    result = variable
    for bound, sign in ((low, 1), (high, -1)):
        if bound is not None and np.asarray(bound).dtype.kind in "fiu":
            in_packed_units = packed and np.asarray(bound).dtype.kind in "iu"
            if in_packed_units and variable.encoding.get("_Unsigned") == "true":
                bound = int(bound) % 2 ** (8 * stored.itemsize)
            direction = sign * (np.sign(variable.encoding.get("scale_factor", 1)) if in_packed_units else 1)
            result = result.where(
                direction * (variable - (_unpacked(float(bound), variable) if in_packed_units else bound))
                >= -step
            )
    declared = variable.encoding.get("_FillValue") is not None
    raw = (codes if packed else []) + (
        []
        if declared or stored.itemsize == 1
        else [stored.type(netCDF4.default_fillvals.get(stored.str[1:], 0))]
    )
    for code in raw:
        result = result.where(abs(variable - _unpacked(float(code), variable)) > step)
    result = result.assign_attrs(attrs)
    result.encoding = variable.encoding  # it says which units a declared range is in
    return result


def as_dataset(dataset: xr.Dataset, name: str, result: FillResult, level: float) -> xr.Dataset:
    attrs = {key: value for key, value in dataset[name].attrs.items() if key not in _RANGES}
    shared = {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
    lower, upper = result.interval(level)
    flag = {
        "long_name": f"whether {name} was filled",
        "flag_values": np.array([0, 1], "i1"),
        "flag_meanings": "not_filled filled",
    }
    added = [
        (result.std, shared | {"long_name": f"predictive standard deviation of {name}"}),
        (lower, shared | {"long_name": f"lower end of the {100 * level:g}% interval of {name}"}),
        (upper, shared | {"long_name": f"upper end of the {100 * level:g}% interval of {name}"}),
        (result.was_filled.astype("i1"), flag),
    ]
    variables = {name: (result.filled, attrs)} | {
        f"{name}_{suffix}": pair for suffix, pair in zip(_ADDED, added, strict=True)
    }
    output = dataset.assign({key: (array.dims, array.data, own) for key, (array, own) in variables.items()})
    return output.assign_attrs(
        history="\n".join(filter(None, [str(dataset.attrs.get("history", "")), f"torch_golf: {result!r}"]))
    )


def _to_zarr(dataset: xr.Dataset, path: Path) -> None:
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        variable.encoding = {
            key: value
            for key, value in variable.encoding.items()
            if key in ("dtype", "_FillValue", "scale_factor", "add_offset")
        }
        if variable.chunks is not None:  # Zarr needs equal chunks
            variable.data = variable.data.rechunk(tuple(sizes[0] for sizes in variable.chunks))
    dataset.to_zarr(path, consolidated=False, zarr_format=2)


def _to_netcdf(dataset: xr.Dataset, path: Path) -> None:
    for variable in dataset.variables.values():
        if "missing_value" in variable.encoding and "_FillValue" in variable.encoding:
            del variable.encoding["missing_value"]  # xarray refuses to write two that differ
        if variable.ndim <= 1:
            variable.encoding.setdefault("_FillValue", None)
    try:
        dataset.to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:
        raise OSError(f"Could not write {path.name} ({error}). The disk may be full.") from error


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() == ".zarr":
        return _to_zarr(dataset, path)
    if all(variable.chunks is None for variable in dataset.variables.values()):
        return _to_netcdf(dataset, path)
    # A worker that dies inside a NetCDF write can corrupt the file, while Zarr chunks can be redone.
    import dask

    _to_zarr(dataset, path.with_suffix(".zarr"))
    with dask.config.set(scheduler="synchronous"), _open(path.with_suffix(".zarr"), {}) as staged:
        for name, variable in staged.variables.items():
            variable.attrs = dataset[name].attrs  # Zarr's JSON forgets their dtypes
        return _to_netcdf(staged, path)


def _outputs(path: Path) -> list[Path]:
    check_suffix(path, SUFFIXES)
    return [path]


def read(path: Path, options: ReadOptions) -> Source:
    dataset = _open(path, None)
    try:
        name = _variable(dataset, options)
        taken = [f"{name}_{suffix}" for suffix in _ADDED if f"{name}_{suffix}" in dataset]
        if taken:
            raise ValueError(
                f"The file already has a variable {taken[0]}, which the output would replace. "
                "Rename it first."
            )
        if options.mask not in (None, "all", *dataset.variables):
            raise ValueError(
                "--mask must be 'all' or one of the file's variables: "
                f"{', '.join(map(str, dataset.data_vars))}."
            )
        if not set(options.covariates) <= set(dataset.variables) - {name}:
            others = ", ".join(str(each) for each in dataset.variables if each != name)
            raise ValueError(f"--covariates must name a file, or one of the other variables: {others}.")
        layers = [_valid(dataset[each].compute(), options.codes) for each in options.covariates]
        if options.tile is None:
            require_room_to_fill(dataset[name].size)
        else:
            dims = dataset[name].dims
            dataset.close()
            dataset = _open(path, dict.fromkeys(dims, options.tile))
        data = _valid(dataset[name] if options.tile else dataset[name].compute(), options.codes)
    except RuntimeError as error:
        dataset.close()
        raise ValueError(f"{path} is damaged: {error}.") from error
    except BaseException:
        dataset.close()
        raise
    mask = None if options.mask is None else dataset.get(options.mask, True)

    def write(result: FillResult, paths: list[Path], level: float) -> None:
        write_dataset(as_dataset(dataset, name, result, level), paths[0])

    return Source(
        data,
        _outputs,
        write,
        {"mask": mask, "missing": options.codes} | ({"covariates": layers} if layers else {}),
        [f"Variable: {name} {dict(data.sizes)}."],
        dataset.close,
    )
