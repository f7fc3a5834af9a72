"""Pictures of a model: its factors, its chains, and the calibration of its intervals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from ..models.bayesian.sampled import SampledModel
from ..models.likelihood.orthogonal import OrthogonalModel
from .common import panels_of, plain

_MAX_FACTORS = 4


def factors(model: OrthogonalModel, names: Sequence[str | int]) -> Figure:
    mean, variance = (part.cpu().numpy() for part in model.latent_posterior())
    shown, loadings = np.argsort(-(mean**2).mean(0))[:_MAX_FACTORS], model.loadings.cpu().numpy()
    inputs, sizes = model.data.inputs.cpu().numpy(), model.data.values.shape[1:]
    x = inputs[:, 0] if inputs.shape[1] == 1 else np.arange(len(inputs))
    figure, panels = panels_of(len(shown), 2, 12, 2.1 * len(shown) + 0.6, width_ratios=[1, 2], sharex="col")
    for (left, right), k in zip(panels, shown, strict=True):
        if len(sizes) > 1:
            reach = np.abs(loadings[:, k]).max()
            left.imshow(
                loadings[:, k].reshape(sizes[0], -1), cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto"
            )
        elif 0 < len(names) <= 20:
            left.bar(range(len(names)), loadings[:, k])
            left.set_xticks(range(len(names)), map(plain, names), rotation=60, ha="right", fontsize=8)
        else:
            left.plot(loadings[:, k])
        half = 1.96 * np.sqrt(variance[:, k])
        right.fill_between(x, mean[:, k] - half, mean[:, k] + half, alpha=0.3, linewidth=0)
        right.plot(x, mean[:, k], linewidth=0.8)
        left.set(ylabel=f"factor {k + 1}")
    panels[0, 0].set(title="Loadings")
    panels[0, 1].set(title="Factors, with 95% intervals")
    panels[-1, 1].set(xlabel="input")
    return figure


def traces(model: SampledModel) -> Figure:
    draws, checks = model.trace, model.diagnostics
    figure, panels = panels_of(len(draws), 1, 10, 1.8 * len(draws) + 0.5, sharex=True)
    for panel, (name, trace) in zip(panels[:, 0], draws.items(), strict=True):
        for number, chain in enumerate(trace.reshape(*trace.shape[:2], -1).cpu().numpy()):
            panel.plot(chain[:, :3], color=f"C{number}", linewidth=0.6, alpha=0.8)
        note = (
            f": R-hat {checks[name]['r_hat']:.2f}, {checks[name]['ess']:.0f} effective draws"
            if name in checks
            else ""
        )
        panel.set_title(name + note, loc="left", fontsize=10)
    panels[-1, 0].set(xlabel="draw (one colour for each chain; up to three entries of each parameter)")
    return figure


def calibration(errors: dict[str, np.ndarray]) -> Figure:
    """From each model's absolute errors over its standard deviations."""
    figure, panels = panels_of(1, 1, 5.5, 5)
    panel, levels = panels[0, 0], np.linspace(0.02, 0.99, 50)
    panel.plot([0, 1], [0, 1], "--", color="0.5", label="calibrated")
    for name, found in errors.items():
        panel.plot(levels, [(found <= ndtri((1 + level) / 2)).mean() for level in levels], label=plain(name))
    panel.set(
        xlabel="stated level of the interval",
        ylabel="share of hidden values inside it",
        title="Calibration",
        xlim=(0, 1),
        ylim=(0, 1),
    )
    panel.legend(loc="lower right")
    return figure
