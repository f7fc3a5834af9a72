"""What a run may write beside the filled data: further layers, totals, predictions and a report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import check_choice
from ..files import PathLike
from . import maps
from .source import Source, suffix_of, with_ending

if TYPE_CHECKING:  # a dry run does not import torch
    from ..filling import FillResult

LAYERS = {"interval": ("_lower", "_upper"), "flag": ("_filled",), "quality": ("_quality",)}
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_picture(plot: PathLike | None) -> None:
    if plot is not None and Path(plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"The picture's name must end in one of {', '.join(_PICTURES)}.")


@dataclass(frozen=True)
class Extras:
    """The arguments of `fill_file` that have these names."""

    level: float
    plot: PathLike | None
    plot_kind: str
    save_model: PathLike | None
    map: PathLike | None
    at: PathLike | None
    grid: int | None
    step: str | None
    forecast: int | str | None
    totals: PathLike | None
    by: str | None
    how: str
    also: Sequence[str]
    imputations: int
    page: PathLike | None

    @property
    def files(self) -> list[PathLike]:
        return list(filter(None, (self.map, self.totals, self.plot, self.page, self.save_model)))

    def check(self, output: PathLike | None) -> None:
        if output is None and not (self.map or self.totals):
            raise ValueError(
                "Say where to write: -o for the filled data, --totals, or --map for predictions at new "
                "places or times."
            )
        wheres = sum(each is not None for each in (self.at, self.grid, self.step, self.forecast))
        if wheres > 1 or (wheres and self.map is None):
            raise ValueError(
                "--at, --grid, --step and --forecast each say where --map predicts. Give --map, and at most "
                "one of them."
            )
        if self.by is not None and self.totals is None:
            raise ValueError("--by says what --totals sums over. Give --totals a file to write.")
        for what, path in (("map's", self.map), ("totals'", self.totals)):
            if path is not None and suffix_of(Path(path)) not in maps.MAP_SUFFIXES:
                raise ValueError(f"The {what} name must end in {' or '.join(maps.MAP_SUFFIXES)}.")
        for each in self.also:
            check_choice("also", each, tuple(LAYERS))
        check_picture(self.plot)

    def layer_files(self, source: Source, output: PathLike | None) -> list[Path]:
        """Name the further files that have the layout of a table's own."""
        endings = [ending for each in dict.fromkeys(self.also) for ending in LAYERS[each]]
        endings += [f"_draw{number + 1}" for number in range(self.imputations)]
        if endings and (source.write_layer is None or output is None):
            raise ValueError(
                "--also and --imputations add files beside the output of one table. Give one, and -o."
            )
        return [with_ending(Path(output or ""), ending) for ending in endings]

    def write_layers(self, source: Source, result: FillResult, drafts: Sequence[Path], seed: Any) -> None:
        """Intervals and draws change only the gaps, as the fill does. Flags and classes take every cell."""
        layers: list[tuple[Any, bool]] = []
        for each in dict.fromkeys(self.also):
            if each == "interval":
                layers += [(end, False) for end in result.interval(self.level)]
            else:
                layers.append((result.was_filled if each == "flag" else result.quality, True))
        draws = result.sample(self.imputations, seed) if self.imputations else None
        layers += [(draws.loc[number], False) for number in range(self.imputations) if draws is not None]
        for (layer, everywhere), draft in zip(layers, drafts, strict=True):
            assert source.write_layer is not None
            source.write_layer(layer, None if everywhere else result.was_filled, draft)

    def write(self, result: FillResult, places: Any, drafts: dict[Any, Path], seed: Any) -> None:
        shown = result
        if self.map is not None:
            shown = maps.predicted(result, places, self.grid, self.step, self.forecast)
            maps.write_map(shown, drafts[self.map], self.level)
        writers: list[tuple[PathLike | None, Callable[[Path], Any]]] = [
            (
                self.totals,
                lambda path: maps.write_map(result.aggregate(self.by, self.how, seed=seed), path, self.level),
            ),
            (self.plot, partial(shown.plot, kind=self.plot_kind)),
            (self.page, result.report),
            (self.save_model, lambda path: result.model.save(path) if result.model else None),
        ]
        for target, write in writers:
            if target is not None:
                write(drafts[target])
