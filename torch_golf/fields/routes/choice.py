"""The one choice of route. Costs are rough nanoseconds; one that costs infinity runs only on request."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from ...statespace import StateSpace
from ...statespace.form import state_size
from ..latents import MatrixLatents, ModulatedLatents
from ..mixed import MixedField, SeriesField
from ..observations import Observations
from ..orthogonal import OrthogonalField
from .base import Route
from .matrix import DenseRoute, IterativeRoute, Matrix
from .mixed import InvertibleMixture, JointRoute, MixingRoute, ProjectedRoute
from .modulated import ModulatedField, ModulatedRoute
from .neighbours import NeighbourField, NeighbourRoute
from .orthogonal import CompletingRoute, IterativeCompletingRoute
from .series import SeriesRoute, series_route_name

Field = SeriesField | InvertibleMixture | MixedField | OrthogonalField | NeighbourField | ModulatedField

JOINT_STATE = 130  # beyond this the filter's covariance leaves the cache
JOINT_BYTES = 2e9  # of the gains that it stores
FACTORED_ROWS = 6000  # the largest matrix that a route may factor unasked
EXACT_LOGDET_ROWS = 2000  # conjugate gradients on a matrix factor it for its determinant up to here
DIRECT_CELLS = 3.3e7  # unknowns times cells; autograd keeps several arrays of that size

_ESTIMATE = 1e30  # the price of an estimated determinant: any exact route that fits is better
_NEEDS = {"joint": "state-space latents on one input dimension, and no trend"}


class Option(NamedTuple):
    name: str
    cost: float
    build: Callable[[], Route]


def _cubic(rows: int) -> float:
    return rows**3 / 30 + 20 * rows**2 if rows <= FACTORED_ROWS else math.inf


def joint_cost(state: int, seen: int) -> float:
    fits = state <= JOINT_STATE and 8 * state * seen <= JOINT_BYTES
    return seen * (100 + state**2 / 4) if fits else math.inf


def _direct_cost(field: OrthogonalField, unknowns: int) -> float:
    """One solve with the complete grid for each unknown, then a Cholesky factor."""
    cells = field.rows * field.outputs
    if unknowns <= 2:  # no more than any other route needs
        return 0.0
    if unknowns * cells > DIRECT_CELLS or unknowns > FACTORED_ROWS:
        return math.inf
    per_cell = 30 + field.rows / 4 * isinstance(field.latents, MatrixLatents)
    return per_cell * unknowns * cells + unknowns**3 / 30


def _completing_options(field: OrthogonalField, given: Observations, determinant: bool) -> Iterator[Option]:
    if not given.unknowns:
        yield Option("orthogonal", 0.0, lambda: CompletingRoute(field, given, "orthogonal"))
    yield Option(
        "direct", _direct_cost(field, given.unknowns), lambda: CompletingRoute(field, given, "direct")
    )
    # Its variances need some dozens of draws, each of some dozens of iterations.
    cost = _ESTIMATE if determinant else 1e9 + 1e4 * field.rows * field.outputs
    yield Option("pcg", cost, lambda: IterativeCompletingRoute(field, given, "pcg"))


def _cell_by_cell(field: MixedField, given: Observations) -> Route:
    cells = ModulatedField.of(field)
    assert cells is not None
    return ModulatedRoute(cells, given.observed)


def _mixed_options(
    field: MixedField | OrthogonalField, given: Observations, matrix: Matrix | None
) -> Iterator[Option]:
    if isinstance(field, OrthogonalField):
        latents, mixed, white = field.latents, field.as_mixed, field.has_latent_noise
        series = latents.series if field.residual is None else field.outputs
    else:
        latents, mixed, white = field.latents[0], lambda: field, field.white is not None
        series = field.mixing.shape[1]
    cells = field.rows * field.outputs
    seen = cells - given.missing
    if isinstance(latents, StateSpace) and latents.timeline.inputs.shape[1] == 1:
        cost = joint_cost(series * (state_size(latents.form) + white), seen)
        yield Option("joint", cost, lambda: JointRoute(mixed(), given.observed))
    elif isinstance(latents, ModulatedLatents) and series == latents.series and not white:
        cost = cells * (100 + sum(each.size for each in latents.covariances) ** 2)
        yield Option("kalman", cost, lambda: _cell_by_cell(mixed(), given))
    elif isinstance(latents, MatrixLatents) and series == latents.series and not white:
        cost = 2 * _cubic(series * latents.matrix.shape[-1])
        yield Option("projected", cost, lambda: ProjectedRoute(mixed(), given.observed))
        if matrix is not None:
            yield Option(
                "dense", _cubic(seen) + series * cells**2, lambda: DenseRoute(matrix, given.observed)
            )


def _field_options(
    field: Field, given: Observations, matrix: Matrix | None, determinant: bool
) -> Iterator[Option]:
    if isinstance(field, SeriesField):
        yield Option(series_route_name(field), 0.0, lambda: SeriesRoute(field, given.observed))
    elif isinstance(field, NeighbourField):  # an approximation, which the user has asked for by name
        yield Option("neighbours", 0.0, lambda: NeighbourRoute(field, given.observed))
    elif isinstance(field, ModulatedField):
        yield Option("kalman", 0.0, lambda: ModulatedRoute(field, given.observed))
    elif isinstance(field, InvertibleMixture):
        if given.observed is None:
            yield Option("mixing", 0.0, lambda: MixingRoute(field))
    else:
        if isinstance(field, OrthogonalField):
            yield from _completing_options(field, given, determinant)
        if given.trend is None:
            yield from _mixed_options(field, given, matrix)


def _matrix_options(matrix: Matrix, given: Observations, iterative: bool, asked: bool) -> Iterator[Option]:
    def conjugate_gradients() -> Route:
        small = not asked and matrix.shape[-1] - given.missing <= EXACT_LOGDET_ROWS
        return IterativeRoute(matrix, given.observed, DenseRoute(matrix, given.observed) if small else None)

    yield Option("dense", 2 * _ESTIMATE, lambda: DenseRoute(matrix, given.observed))
    if len(matrix.shape) == 2:
        yield Option("pcg", _ESTIMATE if iterative else math.inf, conjugate_gradients)


def choose_route(
    field: Field | None,
    given: Observations,
    route: str = "auto",
    *,
    matrix: Matrix | None = None,
    iterative: bool = False,
    determinant: bool = True,
    among: Collection[str] | None = None,
) -> Option:
    """The cheapest route that is exact for what the caller needs, or the one asked for.

    Args:
        field: the covariance's structure, if it has any.
        matrix: the same covariance as entries and products, for the routes that need no structure.
        iterative: the products of ``matrix`` are fast, so conjugate gradients beat factoring it.
        determinant: the log determinant is needed. Conjugate gradients only estimate it.
        among: the names that the caller can use.

    Raises:
        ValueError: if ``route`` does not apply.
    """
    options: dict[str, Option] = {}
    for option in () if field is None else _field_options(field, given, matrix, determinant):
        options[option.name] = option
    for option in () if matrix is None else _matrix_options(matrix, given, iterative, route != "auto"):
        options.setdefault(option.name, option)
    if among is not None:
        options = {name: option for name, option in options.items() if name in among}
    if route == "auto":
        return min(options.values(), key=lambda option: option.cost)
    if route not in options:
        needs = f", as it needs {_NEEDS[route]}" if route in _NEEDS else ""
        raise ValueError(
            f"route={route!r} does not apply to this covariance{needs}. It can take: "
            f"{', '.join(sorted(options))}."
        )
    return options[route]
