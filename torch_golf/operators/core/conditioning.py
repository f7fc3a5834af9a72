"""From any `LinearOperator` to the field that it stands for, and so to a route."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from linear_operator.operators import AddedDiagLinearOperator, LinearOperator, RootLinearOperator
from torch import Tensor

from ...errors import ApproximationWarning
from ...fields.latents import Latents, MatrixLatents, to_series
from ...fields.mixed import SeriesField
from ...fields.observations import Observations
from ...fields.routes import Field, Route, choose_route

QUIETLY_DENSE = 800  # GPyTorch's own limit for Cholesky


class FieldOperator(LinearOperator):
    """An operator that can describe itself to `choose_route`.

    Attributes:
        iterative: its routes take one matrix at a time, and conjugate gradients are the last resort.
    """

    iterative = False

    def as_field(self) -> Field | None:
        """Its structure, noise included."""
        return None

    def own_latents(self) -> Latents | None:
        """The independent processes behind a noise-free operator, with the batch flattened."""
        return None

    def _each(self) -> list[Any]:
        """The unbatched operators, in row-major order."""
        if not self.batch_shape:
            return [self]
        parts = [self._getitem(slice(None), slice(None), k) for k in range(self.batch_shape[0])]
        return [single for part in parts for single in part._each()]


def warn_dense(operator: LinearOperator) -> None:
    if operator.shape[-1] > QUIETLY_DENSE:
        warnings.warn(
            f"No structure of this {type(operator).__name__} helps here, "
            f"so its {operator.shape[-1]} rows are "
            "factored as a dense matrix. The result is exact, but takes cubic time.",
            ApproximationWarning,
            stacklevel=4,
        )


def as_latents(operator: LinearOperator) -> Latents:
    """A batch of covariances, flattened, in the cheapest form that is exact."""
    if isinstance(operator, FieldOperator) and not operator.iterative:
        own = operator.own_latents()
        if own is not None:
            return own
    is_root = isinstance(operator, RootLinearOperator)
    matrix = (operator.root if is_root else operator).to_dense()
    return MatrixLatents(matrix.reshape(-1, *matrix.shape[-2:]), is_root)


def _as_field(covariance: LinearOperator) -> Field | None:
    if isinstance(covariance, FieldOperator):
        return covariance.as_field()
    if isinstance(covariance, AddedDiagLinearOperator) and isinstance(
        covariance._linear_op, RootLinearOperator
    ):
        noise = covariance._diag_tensor.diagonal().expand(covariance.shape[:-1])
        root = covariance._linear_op.expand(covariance.shape)
        return SeriesField(as_latents(root), to_series(noise[..., None])[0], covariance.batch_shape)
    return None


def _holds_structure(operator: LinearOperator) -> bool:
    parts = (part for part in operator._args if isinstance(part, LinearOperator))
    return isinstance(operator, FieldOperator) or any(map(_holds_structure, parts))


class EachOf(Route):
    """A batch of routes that handle one matrix each."""

    def __init__(self, batch: torch.Size, observed: Tensor | None, routes: list[Route]) -> None:
        super().__init__(observed)
        self.batch, self.routes = batch, routes
        self.name = ", ".join(sorted({route.name for route in routes}))

    def stack(self, parts: Iterable[Any]) -> Tensor:
        return torch.stack(list(parts)).unflatten(0, self.batch)

    def _pairs(self, columns: Tensor) -> Iterator[tuple[Route, Tensor]]:
        return zip(self.routes, columns.expand(*self.batch, *columns.shape[-2:]).flatten(0, -3), strict=True)

    def solve(self, columns: Tensor) -> Tensor:
        return self.stack(route.solve(part) for route, part in self._pairs(columns))

    def logdet(self) -> Tensor:
        return self.stack(route.logdet() for route in self.routes)


def condition(covariance: LinearOperator, observed: Tensor | None = None, route: str = "auto") -> Route:
    """The cheapest exact route, or the one asked for. ``observed`` is ``[..., N]`` booleans."""
    if observed is not None and not observed.is_meta and bool(observed.all()):
        observed = None
    if observed is not None and observed.dim() > 1:
        batch = torch.broadcast_shapes(covariance.batch_shape, observed.shape[:-1])
        covariance = covariance.expand(*batch, *covariance.matrix_shape)
    ours = isinstance(covariance, FieldOperator)
    iterative = route == "pcg" or (ours and covariance.iterative)
    if covariance.batch_shape and iterative and ours:
        parts = covariance._each()
        masks = (
            [None] * len(parts) if observed is None else observed.expand(covariance.shape[:-1]).flatten(0, -2)
        )
        routes = [condition(part, mask, route) for part, mask in zip(parts, masks, strict=True)]
        return EachOf(covariance.batch_shape, observed, routes)
    field = _as_field(covariance)
    chosen = choose_route(field, Observations(observed), route, matrix=covariance, iterative=iterative)
    if chosen.name == "dense" and route == "auto" and field is None and _holds_structure(covariance):
        warn_dense(covariance)
    return chosen.build()


def variance_beyond(route: Route, prior: FieldOperator) -> Tensor | None:
    """Posterior variances of the extra rows of a larger noise-free covariance, if there is a fast way."""
    if isinstance(route, EachOf):
        parts = [variance_beyond(*pair) for pair in zip(route.routes, prior._each(), strict=True)]
        return None if any(part is None for part in parts) else route.stack(parts)
    latents = prior.own_latents()
    return None if latents is None else route.variance_beyond(latents)
