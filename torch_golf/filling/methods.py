"""A paragraph that says how a fill was made, with its references, for the methods of a paper."""

from __future__ import annotations

from ..version import __version__
from . import summary
from .fitted import Fitted
from .predictive import InMemory

_REFERENCES = {
    "Gu and Li, 2022": (
        "Gu, M. and Li, H. (2022). Gaussian orthogonal latent factor processes for large incomplete matrices "
        "of correlated data. Bayesian Analysis 17(4), 1219-1244."
    ),
    "Gu and Shen, 2020": (
        "Gu, M. and Shen, W. (2020). Generalized probabilistic principal component analysis of correlated "
        "data. Journal of Machine Learning Research 21(13), 1-41."
    ),
    "Bruinsma et al., 2020": (
        "Bruinsma, W., Perim, E., Tebbutt, W., Hosking, J. S., Solin, A. and Turner, R. (2020). Scalable "
        "exact inference in multi-output Gaussian processes. International Conference on Machine Learning, "
        "1190-1201."
    ),
    "Alie et al., 2024": (
        "Alie, R., Stephens, D. A. and Schmidt, A. M. (2024). Computational considerations for the linear "
        "model of coregionalization. arXiv:2402.08877."
    ),
    "Lei et al., 2022": (
        "Lei, M., Labbe, A. and Sun, L. (2022). Bayesian complementary kernelized learning for "
        "multidimensional spatiotemporal data. arXiv:2208.09978."
    ),
    "Rasmussen and Williams, 2006": (
        "Rasmussen, C. E. and Williams, C. K. I. (2006). Gaussian Processes for Machine Learning. MIT Press."
    ),
}
_GENERAL = "Rasmussen and Williams, 2006"
_MODELS = {
    "GOLF": ("a Gaussian orthogonal latent factor process", "Gu and Li, 2022"),
    "GPPCA": ("generalized probabilistic principal component analysis", "Gu and Shen, 2020"),
    "OILMM": ("an orthogonal instantaneous linear mixing model", "Bruinsma et al., 2020"),
    "LMC": ("a linear model of coregionalization", "Alie et al., 2024"),
    "CoregionalizedSeries": ("a linear model of coregionalization", "Alie et al., 2024"),
    "BCKL": ("Bayesian complementary kernelized learning", "Lei et al., 2022"),
    "Kriging": ("kriging with a Matérn covariance", _GENERAL),
}


def methods(fitted: Fitted, predictive: InMemory) -> tuple[str, list[str]]:
    """Give the paragraph, and the full form of the references that it cites."""
    count, cells = int(predictive.was_filled.sum()), predictive.was_filled.size
    start = f"{count:,} of {cells:,} values ({count / cells:.1%}) were filled with torch_golf {__version__}"
    if fitted.pipeline is None:
        return f"{start}, each with the one value that its series has.", []
    name = type(fitted.pipeline.model).__name__
    model, source = _MODELS.get(name, (f"its {name} model", None))
    sentences = [f"{start}, using {model} ({source})." if source else f"{start}, using {model}."]
    if fitted.warp is not None:
        sentences.append("Skewed series were transformed before the fit, and transformed back after it.")
    if periods := summary.periods_of(fitted.baseline):
        listed = ", ".join(f"{each:.4g}" for each in periods)
        sentences.append(
            f"Cycles with periods of {listed} (in days, where the data has dates) were removed first and "
            "restored afterwards."
        )
    if fitted.ensemble is not None and (others := len(fitted.ensemble.members)):
        sentences.append(
            f"Its predictions were averaged with those of {others} other model{'s' * (others > 1)}, with "
            "weights learned on hidden observations."
        )
    if fitted.correction is not None:
        sentences.append(
            "Small neural networks, trained on hidden observations, then adjusted the predictions or their "
            "spread."
        )
    if (found := fitted.final_calibration) is not None:
        unit = " standard deviations" * found.relative
        sentences.append(
            f"Prediction intervals were calibrated on {found.cells:,} observations hidden in patterns like "
            f"those of the real gaps. There the root-mean-square error was {found.rmse:.3g}{unit}, against "
            f"{found.interpolation:.3g} for interpolation."
        )
    else:
        sentences.append(
            "Prediction intervals are the model's own, and were not calibrated on hidden observations."
        )
    return " ".join(sentences), [_REFERENCES[source]] if source else []
