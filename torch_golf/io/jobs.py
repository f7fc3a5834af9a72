"""Filling and validating files: what the ``torch-golf`` command runs."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..errors import DataWarning, ignoring
from ..files import PathLike, check_writable, together
from . import maps
from .opening import Report, find_files, named_files, opened
from .source import Filled, Source, listed

if TYPE_CHECKING:  # a dry run does not import torch
    from ..filling import Filler, FillResult
    from ..filling.validation import ModelOption
    from ..models.base import Model
    from ..runtime.random import Seed

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DEFAULT_TILE = 256
# What GDAL keeps beside a file, and would apply to its replacement: after its name, and after its stem.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux")
_TIFF_SIDECARS = (".tfw", ".tifw", ".rrd", ".aux")


@contextmanager
def _source(
    paths: list[Path], single: bool, options: dict[str, Any], models: Sequence[Any], report: Report | None
) -> Iterator[Source]:
    """Says how the input was read."""
    recognise = any(each in ("auto", "kriging") for each in models)
    if not all(isinstance(each, str) for each in models):
        from ..filling.filler import knows_coordinates_by_name

        recognise = any(map(knows_coordinates_by_name, models))
    with ExitStack() as closing:
        with ignoring(DataWarning) as withheld:  # they make sense only after the notes
            source = closing.enter_context(opened(paths, single, options, recognise))
        if report is not None:
            report("\n".join(source.notes))
        for message in withheld:
            warnings.warn(message, DataWarning, stacklevel=4)
        yield source


def _remove_sidecars(target: Path, sources: Sequence[Any]) -> None:
    stale = [target.with_name(target.name + each) for each in _SIDECARS]
    others = {Path(each).resolve().with_suffix("") for each in sources}
    if re.fullmatch(r"\.tiff?", target.suffix.lower()) and target.resolve().with_suffix("") not in others:
        stale += [target.with_suffix(each) for each in _TIFF_SIDECARS]
    for path in filter(Path.is_file, stale):
        path.unlink()


@contextmanager
def _folder(path: Path | None) -> Iterator[None]:
    """It is made if need be, and then removed again if nothing was written."""
    if path is None or path.exists():
        yield
        return
    check_writable(path)
    path.mkdir()
    try:
        yield
    finally:
        with suppress(OSError):
            path.rmdir()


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
    path: PathLike | Sequence[PathLike],
    output: PathLike | None,
    model: str | Model | Filler = "auto",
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
    dry_run: bool = False,
    report: Report | None = None,
    **options: Any,
) -> FillResult | dict[str, FillResult] | None:
    """Fill a file; or a folder, pattern or list of files, into the folder ``output``.

    Takes the options of ``torch-golf fill`` by their long names, and those of `fill`.
    ``report`` is called with lines that say how the input was read and what was written. Outputs
    appear whole or not at all.

    Returns:
        The `FillResult`; for several variables, pages or ragged records, a dict of those by name; and for a
        dry run, None.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
    if scheduler is not None and options.get("tile") is None:
        options["tile"] = _DEFAULT_TILE
    if not dry_run:
        _check_map(output, map, at, grid)
    places = None if at is None else maps.read_places(Path(at))
    paths, single = find_files(path)
    if scheduler:  # workers have folders of their own
        paths, output = [each.absolute() for each in paths], output and Path(output).absolute()
    sources = [
        *paths,
        *named_files(options.get("covariates")),
        *named_files(options.get("mask")),
        *filter(None, [at]),
    ]
    with (
        _workers(None if dry_run else scheduler, options.get("tile") is not None),
        _source(paths, single, options, [model], report) as source,
        _folder(None if single or dry_run or not output else Path(output)),
    ):
        if dry_run:
            return None
        from ..filling import fill

        targets = source.outputs(Path(output)) if output else []
        extras = [map, save_model, options.get("checkpoint")]
        _check_targets([*targets, *extras], sources, plot)
        if len(source.parts) > 1 and any([*extras, plot]):
            raise ValueError(
                "--plot, --map, --save-model and --checkpoint are for one variable, page or ragged record. "
                "Give one --var, or leave them out."
            )
        results = {
            part.name: fill(part.data, model, seed, **part.arguments, **options) for part in source.parts
        }
        shown = result = next(iter(results.values()))
        if save_model is not None and result.model is None:
            raise ValueError("The data is constant, so there is no model to save.")
        written = list(filter(None, (*targets, map, plot, save_model)))
        with together(written) as paths:
            drafts = dict(zip(written, paths, strict=True))
            if targets:
                source.write([Filled(each, level) for each in results.values()], paths[: len(targets)])
            if map is not None:
                shown = maps.predicted(result, places, grid)
                maps.write_map(shown, drafts[map], Path(map).suffix.lower(), level)
            if plot is not None:
                shown.plot(drafts[plot], plot_kind)
            if save_model is not None and result.model is not None:
                result.model.save(drafts[save_model])
    for target in filter(None, (*targets, map)):
        _remove_sidecars(Path(target), sources)
    if report is not None:
        lines = [f"{name}: {each!r}" if len(results) > 1 else repr(each) for name, each in results.items()]
        report("\n".join([*lines, f"Wrote {listed(written)}."]))
    return results if len(results) > 1 else result


def validate_file(
    path: PathLike | Sequence[PathLike],
    models: ModelOption | Sequence[ModelOption] = "auto",
    seed: Seed = 0,
    *,
    plot: PathLike | None = None,
    report: Report | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run `validate` on a file, with the reading options of `fill_file`, and return its table of scores."""
    from ..filling import validate

    paths, single = find_files(path)
    _check_targets([], paths, plot)
    compared = models if isinstance(models, list | tuple) else [models]
    with _source(paths, single, options, compared, report) as source:
        if len(source.parts) > 1:
            raise ValueError("validate takes one variable, page or record at a time. Give one --var.")
        return validate(source.data, models, seed, plot=plot, **source.parts[0].arguments, **options)
