"""Many series with long gaps, and few independent rows to learn their loadings from."""

import numpy as np
import pytest
import torch

import torch_golf as tg
from experiments.simulated import sensor_table
from tests.filling.test_automatic import wander
from torch_golf.models.likelihood import wide

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")


def test_long_gaps_are_filled_from_the_shared_signals_with_honest_error_bars():
    gappy, truth = sensor_table(2000, 64)
    result = tg.fill(gappy)
    long = gappy.isna().to_numpy().reshape(-1, 200, 64).all(1).repeat(200, 0)
    errors, (lower, upper) = (truth - result.filled).to_numpy()[long], result.interval(0.95)
    # Each sensor's own drift and noise, which nothing can predict, come to 0.45 in its own units.
    units = np.broadcast_to(np.logspace(-1, 2, 64), long.shape)[long]
    assert np.sqrt(np.mean((errors / units) ** 2)) < 0.6
    assert ((lower <= truth) & (truth <= upper)).to_numpy()[long].mean() > 0.86


@pytest.mark.parametrize(
    ("factors", "memory", "ranks"), [(3, 0.98, (3, 6)), (16, 0.98, (16, 40)), (3, 0.0, (40, 200))]
)
def test_spare_latents_need_independent_rows(factors, memory, ranks):
    generator, (n, p) = np.random.default_rng(0), (1000, 60)
    shared = np.stack([wander(n, k) for k in range(factors)], 1) @ generator.normal(size=(factors, p))
    truth = (
        torch.tensor(shared + 0.3 * np.stack([wander(n, 100 + k, memory) for k in range(p)], 1))
        / factors**0.5
    )
    gaps = torch.tensor(generator.random((n // 50, p)) < 0.15).repeat_interleave(50, 0)
    filled, rank = wide.start(truth.masked_fill(gaps, torch.nan))
    assert ranks[0] <= rank <= ranks[1]
    assert torch.equal(filled[~gaps], truth[~gaps])
    assert (filled - truth)[gaps].square().mean().sqrt() < 1.6 * 0.3 / factors**0.5
