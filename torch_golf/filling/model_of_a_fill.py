"""``result.model``: a fill's model, which also carries the rest of the fill.

A `Filler` and its plain model are the way to keep a fill. This class keeps the promise to programs that were
written before those: they save ``result.model``, pass it to `fill`, and call its `predict`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor

from ..fields.posterior import Prediction
from ..files import PathLike
from ..models.base import LogLikelihood, Model
from ..models.data import Array, Data, as_coordinates
from ..models.storage import SavedModel
from ..numerics.quadrature import normal_moments
from ..runtime.random import Seed
from ..saving.records import Record, map_leaves, on_device
from ..saving.trees import write_tree
from .arranged import COVARIATES, Arranged
from .fitted import Fitted
from .pipeline import Conditioned
from .steps import Baseline, Prepared, Step
from .steps.base import step_of
from .steps.warp import BoxCox


@dataclass(frozen=True)
class SavedModelOfAFill(Record, tag="model_of_a_fill"):
    """Its model holds the data from before the automatic steps, which are taken again on loading."""

    fitted: Fitted


def _automatic(steps: tuple[Step[Arranged, Arranged], ...]) -> tuple[Step[Arranged, Arranged], ...]:
    return tuple(step for step in steps if isinstance(step, BoxCox | Baseline))


def _arranged(data: Data) -> Arranged:
    return Arranged(data.values, data.inputs, data.outputs, data.extras, data.dtype)


class ModelOfAFill(Model):
    """Comes before a model's own class, and makes its verbs undo the warp and baseline that the fill chose.

    They do not undo a ``transform`` that the user asked for, nor the scaling of bands, nor the cosines and
    sines of angles; and they leave out the phase variance, the correction and the calibration.
    """

    _plain_class: type[Model]
    _fill: Fitted
    _prepared: Prepared  # from the data as these verbs take it, to the data as the plain model does

    @staticmethod
    def of(fitted: Fitted, conditioned: Conditioned) -> Model:
        prepared = conditioned.prepared
        first = len(prepared.steps) - len(_automatic(prepared.steps))
        return _carrying(
            conditioned.pipeline.model, fitted, Prepared(prepared.stages[first:], prepared.steps[first:])
        )

    @staticmethod
    def restored(saved: SavedModelOfAFill) -> Model:
        assert saved.fitted.pipeline is not None
        model = saved.fitted.pipeline.model
        prepared = Prepared.of(_arranged(model.data)).forward(*_automatic(saved.fitted.pipeline.steps))
        left = replace(
            prepared.data.plain(), extras={k: v for k, v in model.data.extras.items() if k != COVARIATES}
        )
        return _carrying(model._with_data(left), saved.fitted, prepared)

    def plain(self) -> Model:
        """Give the model without the fill, with any options that have been set on it since."""
        model = object.__new__(self._plain_class)
        vars(model).update(
            {name: value for name, value in self.__getstate__().items() if name not in _CARRIED}
        )
        return model

    def fitted_fill(self) -> Fitted:
        assert self._fill.pipeline is not None
        return replace(self._fill, pipeline=replace(self._fill.pipeline, model=self.plain()))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _carrying, (self.plain(), self._fill, self._prepared)

    def fit(self, *args: Any, **kwargs: Any) -> Self:
        """Forget the fill, and fit as a plain model."""
        for name in _CARRIED:
            vars(self).pop(name, None)
        self.__class__ = self._plain_class  # type: ignore[assignment]
        return self.fit(*args, **kwargs)

    def condition(
        self,
        values: Array,
        inputs: Array | None = None,
        outputs: Any = None,
        *,
        seed: Seed = 0,
        **extras: Any,
    ) -> Self:
        if "layers" in extras:
            extras[COVARIATES] = extras.pop("layers")
        data = Data.checked(values, inputs, outputs, **extras)
        if outputs is None and data.values.shape[1:] == self.data.values.shape[1:]:
            data = replace(data, outputs=on_device(self.data.outputs, data.values.device))
        prepared = Prepared.of(_arranged(data)).forward(*on_device(self._prepared.steps, data.values.device))
        left = replace(
            prepared.data.plain(), extras={k: v for k, v in data.extras.items() if k != COVARIATES}
        )
        return _carrying(self.plain()._conditioned(left, seed), self._fill, prepared)  # type: ignore[return-value]

    def _baseline_at(self, new_inputs: Array | None) -> tuple[Tensor | float, Tensor | float]:
        """Give the baseline's mean and scale. At new inputs they are measured as in a gap."""
        if (found := self._prepared.around(Baseline)) is None:
            return 0.0, 1.0
        baseline, before, after = found
        if new_inputs is None:
            return after.baseline
        if baseline.regression is not None:
            raise ValueError(
                "A fill with covariates cannot predict at new inputs. Add them to the data as gaps."
            )
        points = as_coordinates(new_inputs, "new_inputs", None, before.inputs)
        mean, scale = baseline.forward(before.with_blank_rows(points)).baseline  # type: ignore[misc]
        return mean[-len(points) :], scale[-len(points) :]

    def _unprepared(self, anomalies: Tensor, new_inputs: Array | None) -> Tensor:
        (mean, scale), warp = self._baseline_at(new_inputs), step_of(self._prepared.steps, BoxCox)
        warped = mean + scale * anomalies
        return (warped if warp is None else warp.undo(warped)).to(anomalies.dtype)

    def predict(self, new_inputs: Array | None = None, **options: Any) -> Prediction:
        found = super().predict(new_inputs, **options)
        (offset, scale), warp = self._baseline_at(new_inputs), step_of(self._prepared.steps, BoxCox)

        def moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
            centre, spread = offset + scale * mean, scale**2 * variance
            if warp is not None:
                sd = spread.clamp_min(0).sqrt()
                centre, spread = normal_moments(lambda score, middle=centre: warp.undo(middle + score * sd))  # type: ignore[misc]
            return centre.to(mean.dtype), spread.to(mean.dtype)

        whole = Prediction(
            *moments(found.mean, found.variance), *moments(found.filled, found.filled_variance), found.draws
        )
        return whole.with_observed(self._prepared.stages[0].values) if new_inputs is None else whole

    def sample(
        self, count: int, new_inputs: Array | None = None, *, noise: bool = True, **options: Any
    ) -> Tensor:
        draws = self._unprepared(super().sample(count, new_inputs, noise=noise, **options), new_inputs)
        given = self._prepared.stages[0].values
        return torch.where(given.isnan(), draws, given.to(draws)) if noise and new_inputs is None else draws

    def log_likelihood(self, **options: Any) -> LogLikelihood:
        found: LogLikelihood = super().log_likelihood(**options)  # type: ignore[misc]
        values, warp = self._prepared.stages[0].values, step_of(self._prepared.steps, BoxCox)
        log_slope = (0.0 if warp is None else warp.log_slope(values)) - (
            self._baseline_at(None)[1] + 0 * values
        ).log()
        return found._replace(value=found.value + float(log_slope.nansum()))

    def inverse_transform(self, factors: Array) -> Tensor:
        return self._unprepared(super().inverse_transform(factors), None)  # type: ignore[misc]

    def save(self, path: PathLike) -> None:
        fitted, data = self.fitted_fill(), self._prepared.stages[0].plain()
        assert fitted.pipeline is not None
        model = replace(
            SavedModel.of(fitted.pipeline.model), data=replace(data, extras=self.data.extras | data.extras)
        )
        saved = replace(fitted, pipeline=replace(fitted.pipeline, model=model))  # type: ignore[arg-type]
        write_tree(path, map_leaves(SavedModelOfAFill(saved), Model, SavedModel.of))  # type: ignore[type-abstract]


_CARRIED = ("_fill", "_prepared")


@cache
def _with_a_fill(kind: type[Model]) -> type[ModelOfAFill]:
    return type(
        kind.__name__,
        (ModelOfAFill, kind),
        {"_plain_class": kind, "__module__": __name__, "__doc__": kind.__doc__},
    )


def _carrying(model: Model, fitted: Fitted, prepared: Prepared) -> Model:
    """Copy the model into a subclass of its own class that carries the fill."""
    carrier = object.__new__(_with_a_fill(type(model)))
    own = {name: dict(getattr(model, name)) for name in ("_state", "_records", "report", "notes")}
    vars(carrier).update(vars(model) | own, _fill=fitted, _prepared=prepared)
    return carrier
