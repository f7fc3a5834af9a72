import math
import subprocess
import sys
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, RandomWalkKernel

from tests import oracle
from tests.oracle import assert_chain_mean
from torch_golf import distributions as ours
from torch_golf.infer import Conjugate, EllipticalSlice, Gibbs, Slice
from torch_golf.infer.moves import slice_step


def run(kernel, *args, draws=1000):
    mcmc = MCMC(kernel, num_samples=draws, warmup_steps=min(100, max(draws // 5, 10)), disable_progbar=True)
    mcmc.run(*args)
    return mcmc.get_samples()


@pytest.mark.parametrize("method", ["coordinate", "rectangle"])
def test_slice_on_constrained_sites(method, length):
    def model():
        pyro.sample("count", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=torch.tensor(5.0))
        pyro.sample(
            "tally",
            dist.Multinomial(6, pyro.sample("shares", dist.Dirichlet(torch.ones(3)))),
            obs=torch.tensor([4.0, 2, 0]),
        )

    draws = run(Slice(model, method), draws=length(600, 120))
    assert_chain_mean(draws["rate"], 3.5)
    assert_chain_mean((draws["rate"] - 3.5).square(), 1.75)
    assert_chain_mean(draws["shares"], torch.tensor([5.0, 3, 1]) / 9)


def test_slice_when_one_support_depends_on_another_site_and_scales_are_huge(length):
    def model():
        pyro.sample("inner", dist.Uniform(0.0, pyro.sample("outer", dist.Uniform(1.0, 3.0))))
        pyro.sample("wide", dist.Normal(0.0, 1e6))

    draws = run(Slice(model), draws=length(500, 100))
    assert_chain_mean(draws["inner"], 1.0)
    assert_chain_mean(draws["wide"].square(), 1e12)


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("prior", [ours.InverseWishart, dist.Wishart])
def test_slice_on_a_positive_definite_site(prior, length):
    data, role = (
        torch.randn(8, 2),
        "covariance_matrix" if prior is ours.InverseWishart else "precision_matrix",
    )

    def model():
        matrix = pyro.sample("matrix", prior(torch.tensor(5.0), torch.eye(2)))
        pyro.sample(
            "data",
            dist.MultivariateNormal(torch.zeros(2), **{role: matrix}).expand([8]).to_event(1),
            obs=data,
        )

    scatter = torch.eye(2) + data.T @ data
    assert_chain_mean(
        run(Slice(model), draws=length(400, 80))["matrix"],
        scatter / 10 if prior is ours.InverseWishart else 13 * scatter.inverse(),
    )


def test_elliptical_slice_matches_the_gp_posterior(length):
    x, y = torch.linspace(0, 3, 5), torch.randn(5)

    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("f", ours.StateSpaceGP(x, 1.0, loc=0.5)), 1.0).to_event(1), obs=y
        )

    mean, covariance = oracle.posterior(oracle.matern(x, x, 2.5, 1.0), 1.0, y - 0.5)
    draws = run(EllipticalSlice(model), draws=length(1500, 400))["f"] - 0.5
    assert_chain_mean(draws, mean)
    assert_chain_mean((draws - mean).square(), covariance.diagonal())


@pytest.mark.parametrize(
    "kernel",
    [
        NUTS,
        EllipticalSlice,
        partial(Slice, method="rectangle"),
        partial(RandomWalkKernel, init_step_size=0.7),
    ],
    ids=["nuts", "elliptical", "slice", "walk"],
)
def test_gibbs_matches_the_normal_inverse_wishart_posterior(kernel, length):
    data = torch.randn(6, 2) + 1

    def model(data):
        covariance = pyro.sample("covariance", ours.InverseWishart(6.0, torch.eye(2)))
        mean = pyro.sample("mean", dist.MultivariateNormal(torch.zeros(2), covariance))
        with pyro.plate("rows", 6):
            pyro.sample("data", dist.MultivariateNormal(mean, covariance), obs=data)

    def covariance_given(values, data):
        return ours.InverseWishart(6.0, torch.eye(2)).posterior(
            torch.cat([data, torch.zeros(1, 2)]) - values["mean"]
        )

    draws = run(
        Gibbs(model, {"covariance": Conjugate(covariance_given), "mean": kernel}),
        data,
        draws=length(600, 160),
    )
    centre = data.sum(0) / 7
    expected = (torch.eye(2) + data.T @ data - 7 * torch.outer(centre, centre)) / 9
    assert_chain_mean(draws["mean"], centre)
    assert_chain_mean((draws["mean"] - centre).square(), expected.diagonal() / 7)
    assert_chain_mean(draws["covariance"], expected)
    assert len(draws["mean"].unique(dim=0)) > len(draws["mean"]) / 8


@pytest.mark.parametrize("kernel", [EllipticalSlice, Slice])
def test_what_a_masked_value_holds_is_ignored(kernel):
    law, seen = ours.StateSpaceGP(torch.arange(4.0), 3.0, nu=1.5), torch.arange(4) != 2

    def draws(placeholder):
        def model():
            rate = pyro.sample("field", law).exp()
            counts = torch.where(seen, 2.0, placeholder)
            pyro.sample("counts", dist.Poisson(rate, validate_args=False).mask(seen).to_event(1), obs=counts)

        pyro.set_rng_seed(0)
        return run(kernel(model), draws=5)["field"]

    oracle.close(draws(-1.0), draws(0.0))


def test_a_generator_makes_runs_repeat_and_leaves_the_global_stream_alone():
    def draws():
        return run(
            Slice(
                lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), generator=torch.Generator().manual_seed(3)
            ),
            draws=5,
        )["x"]

    before = torch.get_rng_state()
    assert torch.equal(draws(), draws())
    assert torch.equal(before, torch.get_rng_state())


def test_loops_are_capped_and_misuse_is_named():
    with pytest.raises(RuntimeError, match="improper"):
        slice_step(lambda x: 0.0, 0.0, 1.0, lambda: 0.5)
    with pytest.raises(RuntimeError, match="same value"):
        slice_step(lambda x: -math.inf, 0.0, 1.0, lambda: 0.5, density=0.0)

    def model():
        pyro.sample("coin", dist.Bernoulli(0.5))

    for kernel, message in [
        (Slice(model), "discrete"),
        (EllipticalSlice(model), "Gaussian"),
        (Gibbs(model, {}), "Without one: .'coin'"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(kernel)


PARALLEL = """
import pyro, torch, torch_golf as tg
x = torch.linspace(0, 10, 30)
def model():
    lengthscale = pyro.sample("lengthscale", pyro.distributions.LogNormal(0.0, 1.0))
    pyro.sample("y", tg.distributions.StateSpaceGP(x, lengthscale, noise=0.1), obs=x.sin())
if __name__ == "__main__":
    for context in ("fork", "spawn"):
        kernel = tg.infer.Gibbs(model, {"lengthscale": tg.infer.Slice})
        mcmc = pyro.infer.MCMC(kernel, 40, 10, num_chains=2, mp_context=context, disable_progbar=True)
        mcmc.run()
        a, b = mcmc.get_samples(group_by_chain=True)["lengthscale"]
        assert not torch.equal(a, b) and 1 < a.mean() < 4 and 1 < b.mean() < 4
"""


@pytest.mark.slow
def test_parallel_chains(tmp_path):
    # Pyro runs chains in turn unless there is a spare core, so pretend there is.
    script = tmp_path / "chains.py"
    script.write_text("import torch.multiprocessing as mp; mp.cpu_count = lambda: 3" + PARALLEL)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert "sequentially" not in done.stderr
