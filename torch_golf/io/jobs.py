"""Filling and validating files: what the ``torch-golf`` command runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from ..files import PathLike, atomic, check_writable
from ..filling import FillResult, fill, validate
from ..filling.spatial.targets import GRID_SIZE, Targets
from ..filling.steps.places import recognises
from ..linalg.random import Seed
from . import geotiff, maps, netcdf, npy, tables
from .options import ReadOptions, Source

_READERS = dict.fromkeys(netcdf.SUFFIXES, netcdf.read) | dict.fromkeys(tables.SUFFIXES, tables.read)
_READERS |= {".tif": geotiff.read, ".tiff": geotiff.read, ".npy": npy.read}
_APPLIES = {
    netcdf.read: ("var", "mask", "tile", "covariates"),
    tables.read: (
        "var",
        "encoding",
        "separator",
        "decimal",
        "day_first",
        "time",
        "series",
        "inputs",
        "covariates",
    ),
}
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DEFAULT_TILE = 256

Report = Callable[[str], None]


def _covariate_files(covariates: Any) -> list[Path]:
    given = covariates if isinstance(covariates, list | tuple) else [covariates]
    named = [Path(each) for each in given if isinstance(each, str | Path)]
    return [path for path in named if path.suffix.lower() in _READERS]


def _covariates(options: dict[str, Any]) -> list[Any]:
    """Those that are arrays or other files. The names of the input's own are left in ``options``."""
    given = options.pop("covariates", None)
    layers, names = [], []
    for each in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        if _covariate_files(each):
            with _opened(each, {}, None) as source:
                layers += (
                    [source.data[name] for name in source.data]
                    if isinstance(source.data, pd.DataFrame)
                    else [source.data]
                )
        elif isinstance(each, str):
            names.append(each)
        else:
            layers.append(each)
    options["covariates"] = tuple(names)
    return layers


@contextmanager
def _opened(
    path: PathLike, options: dict[str, Any], report: Report | None, models: Any = ()
) -> Iterator[Source]:
    """Takes the reader's options out of ``options``."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    reader = _READERS.get(path.suffix.lower())
    if reader is None or (path.is_dir() and reader is not netcdf.read):
        raise ValueError(
            f"Cannot read {path.name}: the formats are {', '.join(_READERS)}. Export or rename it."
        )
    layers = _covariates(options)
    given: dict[str, Any] = {}
    for field in (each for each in fields(ReadOptions) if each.name != "recognise"):
        value = options.pop(field.name, None)
        if value is not None and value != ():
            if field.name != "missing" and field.name not in _APPLIES.get(reader, ()):
                raise ValueError(f"--{field.name.replace('_', '-')} does not apply to a {path.suffix} file.")
            given[field.name] = (
                (value,) if field.default == () and not isinstance(value, list | tuple) else value
            )
    source = reader(path, ReadOptions(**given, recognise=any(map(recognises, models))))
    if layers:
        source.arguments["covariates"] = [*source.arguments.get("covariates", ()), *layers]
    try:
        if report is not None and source.notes:
            report(" ".join(source.notes))
        yield source
    finally:
        source.close()


def _check_targets(targets: list[Any], sources: list[Any], plot: PathLike | None) -> None:
    if plot is not None and Path(plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"The picture's name must end in one of {', '.join(_PICTURES)}.")
    paths = [Path(target) for target in (*targets, plot) if target is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("Two of the outputs have the same path. Give each its own.")
    for path in paths:
        check_writable(path, sources)


def _check_map(output: Any, target: Any, at: Any, grid: int | None) -> None:
    if output is None and target is None:
        raise ValueError(
            "Say where to write: -o for the filled data, or --map for predictions at new places."
        )
    if (at is not None) + (grid is not None) > (target is not None):
        raise ValueError(
            "--at and --grid each say where --map predicts. Give --map, and at most one of them."
        )
    if target is not None and Path(target).suffix.lower() not in maps.MAP_SUFFIXES:
        raise ValueError(f"The map's name must end in {' or '.join(maps.MAP_SUFFIXES)}.")


@contextmanager
def _workers(scheduler: str | None, tiled: bool) -> Iterator[None]:
    if not tiled:
        yield
        return
    try:
        import dask
        import distributed
    except ImportError:
        raise ImportError("Filling in tiles needs an extra: install torch-golf[dask].") from None
    # Without a cluster, one tile at a time: torch already uses every core.
    with distributed.Client(scheduler, timeout=20) if scheduler else dask.config.set(scheduler="synchronous"):
        yield


def fill_file(
    path: PathLike,
    output: PathLike | None,
    model: Any = "auto",
    seed: Seed = 0,
    *,
    level: float = 0.95,
    plot: PathLike | None = None,
    plot_kind: str = "auto",
    save_model: PathLike | None = None,
    scheduler: str | None = None,
    map: PathLike | None = None,
    at: PathLike | None = None,
    grid: int | None = None,
    report: Report | None = None,
    **options: Any,
) -> FillResult:
    """Fill a NetCDF, Zarr, GeoTIFF, NPY or CSV file. Outputs appear whole or not at all.

    Takes the options of ``torch-golf fill`` by their long names, and those of `fill`.
    ``report`` is called with lines that say how the file was read and what was written.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
    if scheduler is not None and options.get("tile") is None:
        options["tile"] = _DEFAULT_TILE
    _check_map(output, map, at, grid)
    places = None if at is None else maps.read_places(Path(at))
    sources = [path, *_covariate_files(options.get("covariates")), *filter(None, [at])]
    with (
        _workers(scheduler, options.get("tile") is not None),
        _opened(Path(path).absolute() if scheduler else path, options, report, [model]) as source,
    ):
        targets = (
            [] if output is None else source.outputs(Path(output).absolute() if scheduler else Path(output))
        )
        _check_targets([*targets, map, save_model, options.get("checkpoint")], sources, plot)
        result = fill(source.data, model, seed, **source.arguments, **options)
        if save_model is not None and result.model is None:
            raise ValueError("The data is constant, so there is no model to save.")
        with ExitStack() as drafts:
            shown = result
            if targets:
                source.write(result, [drafts.enter_context(atomic(target)) for target in targets], level)
            if map is not None:
                shown = (
                    result.on_grid(grid or GRID_SIZE)
                    if places is None
                    else result.at(Targets.of(result._sites(), places).as_dataset())
                )
                maps.write_map(shown, drafts.enter_context(atomic(map)), Path(map).suffix.lower(), level)
            if plot is not None:
                shown.plot(drafts.enter_context(atomic(plot)), plot_kind)
            if save_model is not None:
                result.model.save(drafts.enter_context(atomic(save_model)))
    if report is not None:
        written = ", ".join(str(each) for each in (*targets, map, plot, save_model) if each is not None)
        report(f"{result!r}\nWrote {written}.")
    return result


def validate_file(
    path: PathLike,
    models: Any = "auto",
    seed: Seed = 0,
    *,
    plot: PathLike | None = None,
    report: Report | None = None,
    **options: Any,
) -> pd.DataFrame:
    """`validate` on a file, with the reading options of `fill_file`."""
    _check_targets([], [path], plot)
    with _opened(path, options, report, models if isinstance(models, list | tuple) else [models]) as source:
        return validate(source.data, models, seed, plot=plot, **source.arguments, **options)
