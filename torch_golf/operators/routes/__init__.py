"""Choosing how to solve with a covariance on its observed entries."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from linear_operator.operators import AddedDiagLinearOperator, LinearOperator, RootLinearOperator
from torch import Tensor

from ...statespace import StateSpace
from ...statespace.joint import joint_state_size
from ..base import StructuredOperator, warn_dense
from ..fields.latents import Latents, MatrixLatents
from ..lmc import LMCLinearOperator, as_latents
from ..orthogonal_mixing import OrthogonalMixingLinearOperator
from ..state_space import StateSpaceLinearOperator, to_series
from .base import EachOf, IterativeRoute, Route
from .mixed import JointRoute, MixingRoute, OrthogonalIterativeRoute, OrthogonalRoute, ProjectedRoute
from .single import DenseRoute, SeriesRoute

JOINT_STATE = 130
JOINT_BYTES = 2e9
FACTORED_ROWS = 6000  # the largest matrix that a route may factor unasked
EXACT_LOGDET_ROWS = 2000  # an iterative route factors for its determinant up to here
DIRECT_CELLS = 2e7  # missing entries times all entries; autograd keeps several arrays of that size

Options = dict[str, tuple[float, Callable[[], Route]]]  # by name: rough nanoseconds, and a constructor
_LAST_RESORT = 1e30


def joint_cost(state: int, cells: int, on_cpu: bool) -> float:
    """Infinite where the joint filter should not be chosen unasked."""
    fits = on_cpu and state <= JOINT_STATE and 8 * state * cells <= JOINT_BYTES
    return cells * (100 + state**2 / 4) if fits else math.inf


def direct_cost(latents: Latents, rows: int, cells: int, unknowns: int) -> float:
    each = 30 if isinstance(latents, StateSpace) else 30 + rows / 4
    return each * unknowns * cells + unknowns**3 / 30


def _cubic(rows: int) -> float:
    return rows**3 / 30 + 20 * rows**2 if rows <= FACTORED_ROWS else math.inf


def _mixed_options(covariance: LMCLinearOperator, observed: Tensor | None) -> Options:
    (n, p), cells, m = covariance.grid, covariance.shape[-1], covariance.latents.shape[0]
    if covariance.noise is None:
        square = observed is None and m == p
        return (
            {"mixing": (0, lambda: MixingRoute(covariance, condition(covariance.latents)))} if square else {}
        )
    latents, options = as_latents(covariance.latents), Options()
    arguments = (covariance, observed, latents)
    missing = 0 if observed is None else cells - int(observed.sum())
    if isinstance(covariance, OrthogonalMixingLinearOperator) and covariance.noise.numel() == 1:
        fits = missing * cells <= DIRECT_CELLS and missing <= FACTORED_ROWS
        cost = direct_cost(latents, n, cells, missing) if fits else math.inf
        options["direct" if missing else "orthogonal"] = (cost, lambda: OrthogonalRoute(*arguments))
        if missing:
            options["pcg"] = (_LAST_RESORT, lambda: OrthogonalIterativeRoute(*arguments))
    if isinstance(latents, MatrixLatents):
        options["projected"] = (2 * _cubic(m * latents.matrix.shape[-1]), lambda: ProjectedRoute(*arguments))
        options["dense"] = (
            _cubic(cells - missing) + m * n * cells * p,
            lambda: DenseRoute(covariance, observed),
        )
    elif latents.timeline.inputs.shape[1] == 1:
        cost = joint_cost(joint_state_size([latents]), cells - missing, covariance.device.type == "cpu")
        options["joint"] = (cost, lambda: JointRoute(*arguments))
    return options


def _holds_structure(operator: LinearOperator) -> bool:
    parts = (part for part in operator._args if isinstance(part, LinearOperator))
    return isinstance(operator, StructuredOperator) or any(map(_holds_structure, parts))


def _dense(covariance: LinearOperator, observed: Tensor | None, asked: bool) -> Route:
    if not asked and _holds_structure(covariance):
        warn_dense(covariance)
    return DenseRoute(covariance, observed)


def condition(covariance: LinearOperator, observed: Tensor | None = None, route: str = "auto") -> Route:
    """The cheapest exact route, or the one asked for. ``observed`` is ``[..., N]`` booleans."""
    if observed is not None and not observed.is_meta and bool(observed.all()):
        observed = None
    if observed is not None and observed.dim() > 1:
        covariance = covariance.expand(
            *torch.broadcast_shapes(covariance.batch_shape, observed.shape[:-1]), *covariance.matrix_shape
        )
    one_at_a_time = (
        isinstance(covariance, LMCLinearOperator) or hasattr(covariance, "preconditioner") or route == "pcg"
    )
    if covariance.batch_shape and one_at_a_time and isinstance(covariance, StructuredOperator):
        parts = covariance._each()
        masks = (
            [None] * len(parts) if observed is None else observed.expand(covariance.shape[:-1]).flatten(0, -2)
        )
        return EachOf(
            covariance, observed, [condition(*pair, route) for pair in zip(parts, masks, strict=True)]
        )
    options: Options = {"dense": (2 * _LAST_RESORT, lambda: _dense(covariance, observed, route == "dense"))}
    if not covariance.batch_shape:
        small = route == "auto" and covariance.shape[-1] <= EXACT_LOGDET_ROWS
        exact = DenseRoute(covariance, observed) if small else None
        options["pcg"] = (
            _LAST_RESORT if one_at_a_time else math.inf,
            lambda: IterativeRoute(covariance, observed, exact),
        )
    if isinstance(covariance, StateSpaceLinearOperator):
        options["kalman"] = (
            0,
            lambda: SeriesRoute(
                covariance, observed, covariance.process(), covariance.series_noise(), "kalman"
            ),
        )
    elif isinstance(covariance, LMCLinearOperator):
        options |= _mixed_options(covariance, observed)
    elif isinstance(covariance, AddedDiagLinearOperator) and isinstance(
        covariance._linear_op, RootLinearOperator
    ):
        root = covariance._linear_op.expand(covariance.shape)
        noise = to_series(covariance._diag_tensor.diagonal().expand(covariance.shape[:-1])[..., None])[0]
        options["woodbury"] = (
            0,
            lambda: SeriesRoute(covariance, observed, as_latents(root), noise, "woodbury"),
        )
    if route == "auto":
        route_name = min(options, key=lambda name: options[name][0])
    elif (route_name := route) not in options:
        raise ValueError(
            f"route={route!r} does not apply to this covariance. It can take: {', '.join(sorted(options))}."
        )
    return options[route_name][1]()
