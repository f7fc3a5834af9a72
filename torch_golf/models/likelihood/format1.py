"""The parts of a model that was saved in format 1, which held its parameters as a flat table."""

from __future__ import annotations

import torch
from torch import Tensor

from ..correlations import ranks_for
from .golf import GOLF
from .gppca import GPPCA
from .oilmm import OILMM
from .orthogonal import OrthogonalModel
from .parts import (
    Basis,
    Cycle,
    Effect,
    FreeBasis,
    Inducing,
    KernelBasis,
    LatentNoise,
    LatentTerm,
    LinearMean,
    Matern,
    Mean,
    Noise,
    Offset,
    OutputScales,
    Parameter,
    Parts,
    RelativeMatern,
    Residual,
    SpectralMatern,
)
from .parts.matern import smoothnesses

Table = dict[str, Parameter]


def _free_basis(name: str, saved: Table) -> FreeBasis:
    axes = saved[f"{name}.axes"].value
    sizes = saved.get(f"{name}.size", Parameter(torch.zeros_like(axes[0])))
    return FreeBasis(axes, saved[f"{name}.turn"], saved[f"{name}.tilt"], sizes)


def _offset(saved: Table) -> Mean:
    return Offset(saved["offset"]) if "offset" in saved else Mean()


def _golf(model: GOLF, saved: Table, units: list[Tensor]) -> Parts:
    sizes = model._data.values.shape[1:]
    ranks = [None] * len(sizes) if model.rank is None else ranks_for(model.rank, sizes, "rank")
    bases = tuple(
        KernelBasis(axis, model.output_nu, rank, units[axis], saved[f"range.{axis}"])
        for axis, rank in enumerate(ranks, 1)
    )
    kernel = (saved["lengthscale"], saved["variance"], saved["slant"].value)
    latents = SpectralMatern(smoothnesses(model.nu), units[0], model.kernels, *kernel)
    return Parts(bases, latents, Noise(saved["noise"]), LinearMean(model.mean))


def _gppca(model: GPPCA, saved: Table, units: list[Tensor]) -> Parts:
    latents = RelativeMatern(smoothnesses(model.nu), units[0], saved["lengthscale"], saved["ratio"])
    return Parts((_free_basis("basis", saved),), latents, Noise(saved["noise"]), _offset(saved))


def _oilmm_basis(model: OILMM, axis: int, saved: Table, unit: Tensor) -> Basis:
    name = f"basis.{axis}"
    if f"{name}.range" not in saved:
        return _free_basis(name, saved)
    return KernelBasis(axis, model.output_nu, len(saved[f"{name}.size"].value), unit, saved[f"{name}.range"])


def _oilmm(model: OILMM, saved: Table, units: list[Tensor]) -> Parts:
    nu = smoothnesses(model.nu)
    bases = tuple(_oilmm_basis(model, axis, saved, unit) for axis, unit in enumerate(units[1:], 1))
    matern = Matern(nu, units[0], saved["lengthscale"], saved["variance"])
    latents: LatentTerm = matern
    if model.period is not None:
        latents = matern + Cycle(model.period, saved["cycle.variance"], saved["cycle.decay"])
    if "inducing" in saved:
        latents = Inducing(matern, saved["inducing"])
    effects: list[Effect] = []
    if "residual.variance" in saved:
        kernel = (Parameter(saved[f"residual.{name}"].value[None]) for name in ("lengthscale", "variance"))
        effects.append(Residual(Matern(nu, units[0], *kernel)))
    if "latent_noise" in saved:
        effects.append(LatentNoise(saved["latent_noise"]))
    if "whitening" in saved:
        effects.append(OutputScales(saved["whitening"]))
    return Parts(bases, latents, Noise(saved["noise"]), _offset(saved), tuple(effects))


def migrate(model: OrthogonalModel) -> None:
    """Turns the ``p.*`` entries of the model's state into its parts."""
    names = [name for name in model._state if name.startswith("p.")]
    saved = {name.removeprefix("p."): Parameter(model._state.pop(name)) for name in names}
    units = [model._state[f"unit.{axis}"] for axis in range(model._data.values.dim())]
    if isinstance(model, GOLF):
        model._keep(_golf(model, saved, units))
    elif isinstance(model, GPPCA):
        model._keep(_gppca(model, saved, units))
    elif isinstance(model, OILMM):
        model._keep(_oilmm(model, saved, units))
