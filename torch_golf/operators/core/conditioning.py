"""From any `LinearOperator` to the field that it stands for, and so to a route."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
from linear_operator.operators import AddedDiagLinearOperator, LinearOperator, RootLinearOperator
from torch import Tensor

from ...errors import ApproximationWarning
from ...fields.latents import Latents, MatrixLatents, to_series
from ...fields.mixed import MixedField, SeriesField
from ...fields.observations import Observations
from ...fields.orthogonal import OrthogonalField
from ...fields.routes import Field, Route, choose_route
from ...fields.routes.choice import FACTORED_ROWS
from ...fields.routes.matrix import DenseRoute
from ...fields.routes.modulated import CorrelatedNoiseRoute, ModulatedField, ModulatedRoute
from ...fields.routes.wrapping import TwiceDifferentiableRoute
from ...runtime.devices import rounds_float32_products
from ...runtime.tracking import is_readable, is_recording, is_transforming

QUIETLY_DENSE = 800  # GPyTorch's own limit for Cholesky
LARGEST_STATE = 400  # of a filter that takes the rows one by one


class FieldOperator(LinearOperator):
    """An operator that can describe itself to `choose_route`.

    Attributes:
        iterative: its routes take one matrix at a time, and conjugate gradients are the last resort.
    """

    iterative = False

    def as_field(self) -> Field | None:
        """Describe its structure, noise included, if it has one that a route can use."""
        return None

    def own_latents(self) -> Latents | None:
        """Give the independent processes behind a noise-free operator, with the batch flattened."""
        return None

    def route_through(self, observed: Tensor | None, route: str) -> Route | None:
        """If it only adds something to another operator, give a route that is built on that one's."""
        return None

    def as_series(self) -> Latents | None:
        """Give a noise-free batch of single-output operators as processes, with the batch flattened."""
        return None

    def route_with_blocks(self, blocks: Tensor, observed: Tensor | None) -> Route | None:
        """Give a linear route through it plus ``[..., groups or 1, p, p]`` blocks on the diagonal, if any."""
        if self.batch_shape:
            masks = _each_mask(observed, self.shape)
            own = blocks.expand(*self.batch_shape, -1, -1, -1).flatten(0, -4)
            routes = [a.route_with_blocks(b, c) for a, b, c in zip(self._each(), own, masks, strict=True)]
            return None if None in routes else EachOf(self.batch_shape, observed, routes)
        field = _cell_by_cell(self.add_jitter(0.0))
        return None if field is None else CorrelatedNoiseRoute.of(field, observed, blocks)

    def variance_in_gaps(self, route: Route) -> Tensor | None:
        """See `Route.variance_in_gaps`, for a route through this operator."""
        return route.variance_in_gaps()

    def among_rows(self, rows: Tensor) -> Tensor:
        """Give the dense block at these rows and columns."""
        return self[..., rows[:, None], rows] if len(rows) else self.diagonal()[..., None, :0][..., :0, :]

    def variance_beyond(self, route: Route, noise: Tensor) -> Tensor | None:
        """Give the posterior variances of a noise-free covariance's last rows, if there is a fast way.

        Args:
            route: through its first rows, with ``[..., N]`` ``noise`` variances added.
        """
        latents = self.own_latents()
        return None if latents is None else route.variance_beyond(latents)

    def expand(self, *sizes: Any) -> Any:
        """As the stock method, which refuses sizes that ``torch.jit.trace`` has turned into tensors."""
        shape = [int(each) for each in (sizes[0] if len(sizes) == 1 else sizes)]
        is_same_matrix = shape[-2:] == [int(each) for each in self.matrix_shape]
        return super().expand(*([*shape[:-2], -1, -1] if is_same_matrix else shape))

    def _each(self) -> list[Any]:
        """The unbatched operators, in row-major order."""
        if not self.batch_shape:
            return [self]
        parts = [self._getitem(slice(None), slice(None), k) for k in range(self.batch_shape[0])]
        return [single for part in parts for single in part._each()]


def warn_dense(operator: LinearOperator, observed: Tensor | None = None) -> None:
    is_counted = observed is not None and observed.dim() == 1 and is_readable(observed)
    rows = int(observed.sum()) if observed is not None and is_counted else operator.shape[-1]
    if rows > QUIETLY_DENSE:
        warnings.warn(
            f"No structure of this {type(operator).__name__} helps here, so its {rows} rows are "
            "factored as a dense matrix. The result is exact, but takes cubic time.",
            ApproximationWarning,
            stacklevel=4,
        )


def _warn_if_rounded(covariance: LinearOperator) -> None:
    if (
        covariance.dtype == torch.float32
        and not is_recording()
        and rounds_float32_products(covariance.device)
    ):
        warnings.warn(
            "torch is set to round float32 matrix products to TF32 or bfloat16, so this result may have only "
            "three correct digits, or fewer. Use float64, or torch.set_float32_matmul_precision('highest').",
            ApproximationWarning,
            stacklevel=4,
        )


def as_latents(operator: LinearOperator) -> Latents:
    """A batch of covariances, flattened, in the cheapest form that is exact."""
    if isinstance(operator, FieldOperator) and (own := operator.as_series()) is not None:
        return own
    if not isinstance(operator, RootLinearOperator):
        warn_dense(operator)
    is_root = isinstance(operator, RootLinearOperator)
    matrix = (operator.root if is_root else operator).to_dense()
    return MatrixLatents(matrix.reshape(-1, *matrix.shape[-2:]), is_root)


def field_of(covariance: LinearOperator) -> Field | None:
    if isinstance(covariance, FieldOperator):
        return covariance.as_field()
    if isinstance(covariance, AddedDiagLinearOperator) and isinstance(
        covariance._linear_op, RootLinearOperator
    ):
        noise = covariance._diag_tensor.diagonal().expand(covariance.shape[:-1])
        root = covariance._linear_op.expand(covariance.shape)
        return SeriesField(as_latents(root), to_series(noise[..., None])[0], covariance.batch_shape)
    return None


def holds_structure(operator: LinearOperator) -> bool:
    parts = (part for part in operator._args if isinstance(part, LinearOperator))
    return isinstance(operator, FieldOperator) or any(map(holds_structure, parts))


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

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        quads, logdets = zip(*(route.quad_logdet(part) for route, part in self._pairs(columns)), strict=True)
        return self.stack(quads), self.stack(logdets)

    def gram_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        grams, logdets = zip(*(route.gram_logdet(part) for route, part in self._pairs(columns)), strict=True)
        return self.stack(grams), self.stack(logdets)

    def variance_in_gaps(self) -> Tensor | None:
        parts = [route.variance_in_gaps() for route in self.routes]
        return None if any(part is None for part in parts) else self.stack(parts)


def _each_mask(observed: Tensor | None, shape: torch.Size) -> list[Any]:
    """Give a mask for each member of a batch of operators with this shape."""
    return (
        [None] * shape[:-2].numel() if observed is None else list(observed.expand(shape[:-1]).flatten(0, -2))
    )


def _cell_by_cell(covariance: LinearOperator) -> ModulatedField | None:
    """Describe it as one series of cells, if a filter can take that."""
    field = field_of(covariance)
    field = field.as_mixed() if isinstance(field, OrthogonalField) else field
    field = ModulatedField.of(field) if isinstance(field, MixedField) else field
    return field if isinstance(field, ModulatedField) and field.covariance.size <= LARGEST_STATE else None


def condition(covariance: LinearOperator, observed: Tensor | None = None, route: str = "auto") -> Route:
    """The cheapest exact route, or the one asked for. ``observed`` is ``[..., N]`` booleans."""
    if observed is not None and is_readable(observed) and bool(observed.all()):
        observed = None
    if observed is not None and observed.dim() > 1:
        batch = torch.broadcast_shapes(covariance.batch_shape, observed.shape[:-1])
        covariance = covariance.expand(*batch, *covariance.matrix_shape)
    ours = isinstance(covariance, FieldOperator)
    if ours and route != "dense" and (wrapped := covariance.route_through(observed, route)) is not None:
        return wrapped
    iterative = route == "pcg" or (ours and covariance.iterative)
    if covariance.batch_shape and iterative and ours:
        pairs = zip(covariance._each(), _each_mask(observed, covariance.shape), strict=True)
        routes = [condition(part, mask, route) for part, mask in pairs]
        return EachOf(covariance.batch_shape, observed, routes)
    field = field_of(covariance)
    chosen = choose_route(field, Observations(observed), route, matrix=covariance, iterative=iterative)
    if chosen.name == "dense" and route == "auto" and holds_structure(covariance):
        warn_dense(covariance, observed)
    if chosen.name not in ("kalman", "joint"):  # the filters use no float32 matrix products
        _warn_if_rounded(covariance)
    if chosen.name not in ("joint", "pcg"):
        return chosen.build()
    if is_transforming() or is_recording():
        return _plain_route(covariance, observed)
    rebuilt = partial(_rebuilt_plain_route, covariance, observed)
    return TwiceDifferentiableRoute(chosen.build(), rebuilt, covariance.representation())


def _plain_route(covariance: LinearOperator, observed: Tensor | None) -> Route:
    """A route in plain torch, for the derivatives that the joint filter and conjugate gradients lack."""
    if cells := _cell_by_cell(covariance):
        return ModulatedRoute(cells, observed)
    if covariance.shape[-1] > FACTORED_ROWS:
        raise RuntimeError(
            f"Second derivatives, forward mode and torch.func need this covariance's "
            f"{covariance.shape[-1]} rows as a dense matrix. "
            "Pass route='dense' if there is memory for that, or use plain gradients."
        )
    warn_dense(covariance)
    return DenseRoute(covariance, observed)


def _rebuilt_plain_route(like: LinearOperator, observed: Tensor | None, *leaves: Tensor) -> Route:
    return _plain_route(like.representation_tree()(*leaves), observed)


def variance_beyond(route: Route, prior: FieldOperator, noise: Tensor) -> Tensor | None:
    """`FieldOperator.variance_beyond`, for a batch too."""
    if not isinstance(route, EachOf):
        return prior.variance_beyond(route, noise)
    noises = noise.expand(*route.batch, -1).flatten(0, -2)
    parts = [variance_beyond(*each) for each in zip(route.routes, prior._each(), noises, strict=True)]
    return None if any(part is None for part in parts) else route.stack(parts)
