"""The steps between the screened data and the model's estimate, in memory or in tiles."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch

from ..infer.moves import uniforms
from ..linalg.random import as_generator
from ..models.preparation import Warp
from ..models.preparation.warp import PLAIN_WARP
from .estimate import Estimate
from .ranges import Range, find_ranges
from .recipe import Recipe
from .request import Request
from .spatial.elsewhere import AtPoints
from .steps import fitting
from .steps.angles import Angles
from .steps.choice import select
from .steps.fitting import Arranged
from .steps.layout import Arrangement, Layout
from .steps.transforms import Transform


class Modelled(NamedTuple):
    estimate: Estimate  # in the user's shape, on the model's scale
    model: Any
    reason: str
    layout: Layout
    recipe: Recipe
    warp: Warp | None  # its fields broadcast to the data
    at: AtPoints | None = None


def ranges_of(request: Request, values: np.ndarray) -> tuple[tuple[str, Range], ...]:
    """Those given; the rest from a fitted model or, if the fill is automatic, from the ``values``."""
    saved = dict(Recipe.of(request.model).ranges) if request.is_fitted else {}
    return tuple(
        find_ranges(
            request.data, values, request.bounds, request.circular, request.is_automatic, saved
        ).items()
    )


def _by_series(
    request: Request, recipe: Recipe, fields: Callable[[Range], Sequence[float]]
) -> list[np.ndarray]:
    """Each of those fields of the series' ranges, as an array that broadcasts to the data."""
    ranges = dict(recipe.ranges)
    table = np.array([fields(ranges.get(meaning.name, Range())) for meaning in request.data.meanings])
    return list(table.T if len(table) > 1 else table[0])


def range_arrays(request: Request, recipe: Recipe) -> list[np.ndarray]:
    """Lower bounds, upper bounds and periods."""
    return _by_series(request, recipe, attrgetter("lower", "upper", "period"))


def margin_arrays(request: Request, recipe: Recipe) -> tuple[np.ndarray, ...]:
    return tuple(_by_series(request, recipe, attrgetter("margins")))


def _with_origin(layout: Layout, request: Request, model: Any) -> Layout:
    preparation, time = getattr(model, "_preparation", None), request.data.time_axis
    if request.is_fitted or preparation is None or time is None:
        return layout
    timed = preparation.periods or preparation.growth or preparation.has_levels or preparation.follows_year
    return replace(layout, origin=request.data.axes[time].origin) if timed else layout


def _spread_warp(model: Any, arrangement: Arrangement | None) -> Warp | None:
    warp = getattr(model, "_preparation", None) and model._preparation.warp
    if warp is None:
        return None
    fields = [each.cpu().numpy() for each in (warp.power, warp.edge, warp.unit, warp.top)]
    if arrangement is not None:
        fields = [arrangement.per_column(each, plain) for each, plain in zip(fields, PLAIN_WARP, strict=True)]
    return Warp(*(torch.tensor(each, device="cpu") for each in fields))


def _arranged(request: Request, values: np.ndarray, arrangement: Arrangement, recipe: Recipe) -> Arranged:
    layout = arrangement.layout
    lower, upper, periods = (arrangement.of_columns(each) for each in range_arrays(request, recipe))
    if not layout.flat and any(each.period for _, each in recipe.ranges) and len(request.data.meanings) > 1:
        raise ValueError("Angles in a table need model='auto', 'oilmm', 'gppca' or 'lmc'.")
    unbounded = np.array([[-math.inf], [math.inf]])
    return Arranged(
        arrangement.forward(values),
        arrangement.inputs,
        arrangement.outputs,
        layout,
        Angles(periods, layout.flat),
        arrangement.cells(request.wanted),
        arrangement.time,
        unbounded if layout.bands else np.stack([lower, upper]),
        None if request.layers is None else np.stack([arrangement.cells(layer) for layer in request.layers]),
    )


def _fit(
    request: Request, model: Any, arranged: Arranged, transform: Transform, recipe: Recipe
) -> tuple[Any, Recipe]:
    if request.is_fitted:
        if request.options:
            raise TypeError(
                f"Options {sorted(request.options)} cannot change a model that is already fitted."
            )
        return fitting.condition(model, arranged, request.data.device, request.seed), recipe
    model = fitting.unfitted(request, model, arranged)
    if not request.is_automatic:
        return fitting.fit_as_given(request, model, arranged), recipe
    automatic = fitting.automatic(request, model, arranged, transform)
    model._learn(automatic.data, automatic.choose(), request.seed, request.progress)
    return model, replace(
        recipe, checked=True, correction=automatic.check(model)
    ) if request.check else recipe


def _at_points(
    request: Request, model: Any, arrangement: Arrangement, angles: Angles, recipe: Recipe
) -> AtPoints:
    """New places are gaps beside the observed rows."""

    def at(points: np.ndarray, layers: np.ndarray | None) -> Estimate:
        extended = fitting.with_places(model, points, layers)
        found = angles.inverse(fitting.predict(extended, recipe, request.seed, request.progress))
        return found.mapped(lambda each, is_sd: arrangement.inverse_rows(each[-len(points) :], is_sd))

    return at


def in_memory(
    request: Request, values: np.ndarray, transform: Transform, recipe: Recipe, unused: np.ndarray
) -> Modelled:
    """The model does not see the ``unused`` cells, but the bounds hold for them."""
    recipe = replace(recipe, ranges=ranges_of(request, values))
    values = transform.forward(np.where(unused, np.nan, values) if unused.any() else values)
    choice = select(request, values)
    has_angles = any(each.period for _, each in recipe.ranges)
    if has_angles and transform.name:
        raise ValueError("Angles cannot be transformed. Leave out transform=, or pass circular=False.")
    arrangement = Arrangement(request, values, choice.layout, choice.categorical, scale_bands=not has_angles)
    arranged = _arranged(request, values, arrangement, recipe)
    if not (request.is_fitted or arranged.varies):
        estimate = fitting.constant(arranged.values).mapped(arrangement.inverse)
        return Modelled(estimate, None, "no model, because the data is constant", choice.layout, recipe, None)
    model, recipe = _fit(request, choice.model, arranged, transform, recipe)
    estimate = arranged.angles.inverse(fitting.predict(model, recipe, request.seed, request.progress))
    reason, layout = f"{type(model).__name__}, {choice.reason}", _with_origin(choice.layout, request, model)
    at = (
        _at_points(request, model, arrangement, arranged.angles, recipe)
        if request.input_axes and layout.flat
        else None
    )
    return Modelled(
        estimate.mapped(arrangement.inverse),
        model,
        reason,
        layout,
        recipe,
        _spread_warp(model, arrangement),
        at,
    )


def in_tiles(request: Request, values: Any, transform: Transform, recipe: Recipe) -> Modelled:
    from .steps import tiles  # Dask is optional

    tiling, stream = tiles.Tiling(request, values), uniforms(as_generator(request.seed, "cpu"))
    raw, arranged = tiling.forward(values), tiling.forward(transform.forward(values))
    model = (
        request.model._with_data(request.model._data)
        if request.is_fitted
        else tiles.unfitted(request, arranged)
    )
    sampled = tiles.sample_tiles(request.data, raw, tiling, model.max_fit_cells, stream)
    seen = np.concatenate([tile.values.ravel() for tile in sampled])
    recipe = replace(recipe, ranges=ranges_of(request, seen))
    if any(each.source != "given" for _, each in recipe.ranges):  # it must hold outside the sample too
        recipe = replace(recipe, ranges=ranges_of(request, np.r_[seen, tiles.extremes(values)]))
    lower, upper, period = range_arrays(request, recipe)
    like = Arranged(
        np.empty(0),
        np.empty(0),
        None,
        tiling.layout,
        Angles(np.array([period]), False),
        None,
        tiling.time,
        np.array([[lower], [upper]]),
    )
    if not request.is_fitted:
        pieces = [tile._replace(values=transform.forward(tile.values)).arranged(like) for tile in sampled]
        recipe = replace(
            recipe,
            checked=request.is_automatic and request.check,
            correction=tiles.fit_tiles(request, model, pieces, transform),
        )
    recipe.keep_in(model)
    estimate = tiles.predict_tiles(model, arranged, like, tiling, stream).mapped(tiling.inverse)
    reason = f"GOLF, in {arranged.npartitions} overlapping tiles"
    return Modelled(
        estimate,
        model,
        reason,
        _with_origin(tiling.layout, request, model),
        recipe,
        _spread_warp(model, None),
    )
