"""The verbs that every model shares."""

from __future__ import annotations

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..errors import DataWarning
from ..fields.posterior import Prediction
from ..files import PathLike
from ..linalg.quadrature import normal_moments
from ..linalg.random import Seed, as_generator
from ..memory import require_memory
from ..records import map_leaves
from .data import Data, as_coordinates, location_and_scale, spacing
from .preparation import Baseline, Preparation
from .preparation.preparation import COVARIATES
from .storage import Saved

# Standardised means and variances in the gaps, the draws behind them, and the rest on demand.
GapPrediction = tuple[Tensor, Tensor, int, Callable[[], Prediction]]


class LogLikelihood(NamedTuple):
    value: float
    standard_error: float = 0.0  # zero if the value is exact


class Model(ABC):
    """Subclasses are dataclasses of options. They work on standardised ``[n, p]`` values.

    Attributes:
        report: how the fit went.
        notes: JSON data that is saved with the model.
    """

    _BYTES_PER_CELL = 400

    def __post_init__(self) -> None:
        self._given: Data | None = None
        self._state: dict[str, Tensor] = {}
        self._training: Data | None = None  # once conditioned on other data
        self._records: dict[str, Any] = {}
        self.report: dict[str, Any] = {}
        self.notes: dict[str, Any] = {}

    @property
    def _data(self) -> Data:
        if self._given is None:
            raise RuntimeError(f"This {type(self).__name__} has no data yet. Call fit first.")
        return self._given

    def _set_data(self, data: Data) -> None:
        """Also forgets everything that was derived from the old data or parameters."""
        self._given = data
        for name in set(vars(self)) - set(self.__getstate__()):
            delattr(self, name)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is derived, so that a copy or a pickle starts afresh."""
        kind = type(self)
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(kind, name, None), cached_property)
        }

    def __setattr__(self, name: str, value: Any) -> None:
        """What was derived under an option, such as ``draws``, must not outlive it."""
        is_option = name in getattr(self, "__dataclass_fields__", ())
        super().__setattr__(name, value)
        if is_option and getattr(self, "_given", None) is not None:
            self._set_data(self._data)

    def _with_data(self, data: Data) -> Self:
        other = copy.copy(self)
        other._state, other.report, other.notes = dict(self._state), dict(self.report), dict(self.notes)
        other._records = dict(self._records)
        other._set_data(data)
        return other

    @property
    def _preparation(self) -> Preparation | None:
        return self._records.get("preparation")

    @cached_property
    def _baseline(self) -> Baseline | None:
        return self._preparation.baseline(self._data, self._training) if self._preparation else None

    def _anomalies(self) -> Tensor:
        """``[n, p]``: the data, less whatever its preparation takes out."""
        values = self._data.values
        if self._preparation is None or self._baseline is None:
            return values.flatten(1)
        return (self._preparation.warped(values).flatten(1) - self._baseline.mean) / self._baseline.scale

    @cached_property
    def _values(self) -> Tensor:
        return (self._anomalies() - self._state["location"]).div_(self._state["scale"])

    def _standardising(self) -> tuple[str, str]:
        """What shares a location (``"none"``, ``"all"`` or ``"each"`` output), and what shares a scale."""
        return "each", "each"

    def _check(self, data: Data) -> None:
        cells = data.values.numel()
        require_memory(self._memory(data), f"{type(self).__name__} on {cells:,} cells", data.values.device)

    def _memory(self, data: Data) -> float:
        return self._BYTES_PER_CELL * data.values.numel()

    def _adopt(self, data: Data, preparation: Preparation | None = None) -> None:
        self._given, self._training, self.notes, self.report = None, None, {}, {}
        self._check(data)
        self._records = {} if preparation is None else {"preparation": preparation}
        self._set_data(data)
        try:
            location, scale = location_and_scale(self._anomalies(), *self._standardising())
        except ValueError:
            self._given = None
            raise
        self._state = {"location": location, "scale": scale}
        self._state |= {f"unit.{axis}": spacing(data.coordinates(axis)) for axis in range(data.values.dim())}

    def _learn(self, data: Data, preparation: Preparation | None, seed: Seed, progress: bool | None) -> Self:
        self._adopt(data, preparation)
        with torch.no_grad():
            self._fit(as_generator(seed, self._values.device), progress)
        return self

    @torch.inference_mode(False)  # fitting needs gradients
    def fit(
        self,
        values: Any,
        inputs: Any = None,
        outputs: Any = None,
        *,
        seed: Seed = 0,
        progress: bool | None = False,
        **extras: Any,
    ) -> Self:
        """Learn the parameters, and condition on the data.

        Args:
            values: ``[n, p]`` or ``[n, p1, p2, ...]``; NaN marks a gap.
            inputs: ``[n]`` or ``[n, dims]`` coordinates of the first axis. Default: 0, 1, 2, ...
            outputs: coordinates of each further axis, or None for an axis that has none.
            progress: show a progress bar; ``None`` shows it on a terminal only.
            extras: arrays that a particular model takes, such as covariates.
        """
        return self._learn(self._checked(values, inputs, outputs, extras), None, seed, progress)

    def _checked(self, values: Any, inputs: Any, outputs: Any, extras: dict[str, Any]) -> Data:
        unknown = set(extras) - set(self._extras())
        if unknown:
            raise TypeError(
                f"{type(self).__name__}.fit does not take {sorted(unknown)}; it takes {list(self._extras())}."
            )
        return Data.checked(values, inputs, outputs, **extras)

    def _touch(self) -> None:
        """Reads what a prediction will, so that a damaged file fails as it is loaded."""
        units = [f"unit.{axis}" for axis in range(self._data.values.dim())]
        for name in {"location", "scale", *units} - set(self._state):
            raise KeyError(name)

    def _extras(self) -> tuple[str, ...]:
        return ()

    def condition(
        self, values: Any, inputs: Any = None, outputs: Any = None, *, seed: Seed = 0, **extras: Any
    ) -> Self:
        """A copy with the same parameters, conditioned on other data instead. Nothing is refitted."""
        data, old = Data.checked(values, inputs, outputs, **extras), self._data
        if data.values.shape[1:] == old.values.shape[1:]:
            kept = {
                name: value
                for name, value in old.extras.items()
                if name not in ("input_covariates", COVARIATES)
            }
            data = replace(
                data, extras=kept | data.extras, outputs=old.outputs if outputs is None else data.outputs
            )
        elif not self._resizable(data):
            raise ValueError(
                "The model was fitted to outputs of shape "
                f"{list(old.values.shape[1:])}, and the new data has "
                f"{list(data.values.shape[1:])}. Fit a new model."
            )
        if data.inputs.shape[1] != old.inputs.shape[1]:
            raise ValueError(
                f"The model was fitted to inputs with {old.inputs.shape[1]} dimension(s). "
                "Pass inputs= to match."
            )
        self._check(data)
        other = self._with_data(data)
        device = data.values.device
        other._state = {name: value.to(device) for name, value in other._state.items()}
        other._records = {
            name: map_leaves(tree, Tensor, lambda value: value.to(device))
            for name, tree in other._records.items()
        }
        if other._preparation is not None:
            other._training = (self._training or old).to(device)
            if other._preparation.too_short(data, other._training):
                warnings.warn(
                    "This data is too short to show the cycles or levels that the model expects, and the "
                    "training data cannot lend them, so the error bars are too narrow. Give it dates, or "
                    "fit a new model.",
                    DataWarning,
                    stacklevel=2,
                )
        with torch.no_grad():
            other._recondition(as_generator(seed, data.values.device))
        return other

    def _resizable(self, data: Data) -> bool:
        return False

    def _recondition(self, generator: torch.Generator) -> None:  # noqa: B027
        """Models that sample their posterior must sample it again."""

    def _new_points(self, new_inputs: Any, covariates: Any = None) -> Tensor | None:
        if new_inputs is None:
            return None
        old = self._data.inputs
        points = as_coordinates(new_inputs, "new_inputs", None, old)
        if points.shape[1] != old.shape[1]:
            raise ValueError(f"new_inputs must have {old.shape[1]} column(s), as the training inputs do.")
        if covariates is None:
            return points
        return torch.cat([points, as_coordinates(covariates, "covariates", len(points), old)], 1)

    def _baseline_at(self, points: Tensor | None) -> Baseline | None:
        """At new inputs it is measured as in a gap."""
        if points is None or self._preparation is None:
            return self._baseline
        data = self._data
        if self._preparation.regression is not None:
            raise ValueError(
                "A fill with covariates cannot predict at new inputs. Add them to the data as gaps."
            )
        mean, scale = self._preparation.baseline(
            data.with_blank_rows(points[:, : data.inputs.shape[1]]), self._training
        )
        return Baseline(mean[len(data.inputs) :], scale[len(data.inputs) :])

    def _unstandardised(self, values: Tensor, baseline: Baseline | None, power: int = 1) -> Tensor:
        """On the warped scale, in the data's shape: ``power`` is 1 for values and 2 for variances."""
        values = values * self._state["scale"] ** power
        values = values + self._state["location"] if power == 1 else values
        if baseline is not None:
            values = (
                baseline.mean + baseline.scale * values if power == 1 else baseline.scale.square() * values
            )
        return values.unflatten(-1, self._data.values.shape[1:])

    def _restore(self, values: Tensor, points: Tensor | None = None) -> Tensor:
        """Back to the data's units, shape and dtype."""
        values = self._unstandardised(values, self._baseline_at(points))
        return (values if self._preparation is None else self._preparation.unwarped(values)).to(
            self._data.dtype
        )

    def _warped_prediction(self, points: Tensor | None, seed: Seed, progress: bool | None) -> Prediction:
        """Gaussian moments, before any warp is undone."""
        with torch.no_grad():
            found = self._predict(points, as_generator(seed, self._values.device), progress)
        baseline = self._baseline_at(points)
        mean, filled = (self._unstandardised(each, baseline) for each in (found.mean, found.filled))
        variance, spread = (
            self._unstandardised(each, baseline, 2) for each in (found.variance, found.filled_variance)
        )
        return Prediction(mean, variance, filled, spread, found.draws)

    def _data_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if self._preparation is not None and self._preparation.warp is not None:
            warp, centre, sd = self._preparation.warp, mean, variance.clamp_min(0).sqrt()
            mean, variance = normal_moments(lambda score: warp.inverse(centre + score * sd))
        return mean.to(self._data.dtype), variance.to(self._data.dtype)

    def _log_units(self) -> float:
        """What a log density of the standardised values exceeds that of the data by."""
        units = self._state["scale"].log()
        if self._preparation is not None and self._baseline is not None:
            warp = self._preparation.warp
            units = (
                units
                + self._baseline.scale.log()
                - (0 if warp is None else warp.log_slope(self._data.values).flatten(1))
            )
        units = torch.where(self._values.isnan(), 0.0, units)
        return float(units.sum())

    def _gap_prediction(self, generator: torch.Generator, progress: bool | None) -> GapPrediction:
        found = self._predict(None, generator, progress)
        return found.filled, found.filled_variance, found.draws, lambda: found

    def _quick_prediction(self, generator: torch.Generator, progress: bool | None) -> GapPrediction:
        """The same, where variances that need draws may be pooled over a few."""
        return self._gap_prediction(generator, progress)

    def _rough_moments(self, hidden: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Standardised means and variances in the gaps, good enough to measure errors at the ``hidden``."""
        found = self._predict(None, generator, False)
        return found.filled, found.filled_variance

    def _keep_observed(self, values: Tensor) -> Tensor:
        given = self._data.values
        return torch.where(given.isnan(), values, given.to(values))

    def predict(
        self, new_inputs: Any = None, *, covariates: Any = None, seed: Seed = 0, progress: bool | None = False
    ) -> Prediction:
        """Posterior moments at new inputs, or else on the training grid, gaps included."""
        points = self._new_points(new_inputs, covariates)
        found = self._warped_prediction(points, seed, progress)
        filled, spread = self._data_moments(found.filled, found.filled_variance)
        if points is None:
            filled, spread = self._keep_observed(filled), spread * self._data.values.isnan()
        return Prediction(*self._data_moments(found.mean, found.variance), filled, spread, found.draws)

    def _standard_sample(self, count: int, points: Tensor | None, noise: bool, seed: Seed) -> Tensor:
        if count < 1:
            raise ValueError(f"count must be at least 1; got {count}.")
        require_memory(32 * count * self._values.numel(), f"Holding {count} draws", self._values.device)
        with torch.no_grad():
            return self._sample(count, points, noise, as_generator(seed, self._values.device))

    def sample(
        self,
        count: int,
        new_inputs: Any = None,
        *,
        noise: bool = True,
        covariates: Any = None,
        seed: Seed = None,
    ) -> Tensor:
        """``[count, ...]`` joint posterior draws: of observations, or without ``noise`` of the field."""
        points = self._new_points(new_inputs, covariates)
        draws = self._restore(self._standard_sample(count, points, noise, seed), points)
        return self._keep_observed(draws) if noise and points is None else draws

    def save(self, path: PathLike) -> None:
        """Write options, parameters and training data to one safetensors file. See `torch_golf.load`."""
        options = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        options.pop("checkpoint", None)
        Saved(
            type(self).__name__,
            options,
            self._data,
            self._state,
            self._records,
            self.report,
            self.notes,
            self._training if self._preparation else None,
        ).write(path)

    @abstractmethod
    def _fit(self, generator: torch.Generator, progress: bool | None) -> None: ...

    @abstractmethod
    def _predict(
        self, points: Tensor | None, generator: torch.Generator, progress: bool | None
    ) -> Prediction: ...

    @abstractmethod
    def _sample(
        self, count: int, points: Tensor | None, noise: bool, generator: torch.Generator
    ) -> Tensor: ...
