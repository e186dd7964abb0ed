"""The likelihoods and the priors against scipy.stats."""

import numpy as np
import pytest
from scipy import stats

from scanfit.formula.parse import number_term
from scanfit.ode.problem.noise import Noise
from scanfit.ode.problem.priors import VALUE, prior_of

LN10 = np.log(10)
PEERS = {
    ("normal", "linear"): lambda mean, sigma: stats.norm(mean, sigma),
    ("normal", "log"): lambda mean, sigma: stats.lognorm(sigma, scale=mean),
    ("normal", "log10"): lambda mean, sigma: stats.lognorm(sigma * LN10, scale=mean),
    ("laplace", "linear"): lambda mean, sigma: stats.laplace(mean, sigma),
    ("laplace", "log"): lambda mean, sigma: stats.loglaplace(1 / sigma, scale=mean),
    ("laplace", "log10"): lambda mean, sigma: stats.loglaplace(1 / (sigma * LN10), scale=mean),
    ("poisson", "linear"): lambda mean, sigma: stats.poisson(mean),
    ("negative-binomial", "linear"): lambda mean, sigma: stats.nbinom(sigma**-2, 1 / (1 + mean * sigma**2)),
}


@pytest.mark.parametrize(("distribution", "scale"), PEERS)
def test_densities_and_draws(distribution, scale):
    rng, noise = np.random.default_rng(1), Noise(distribution, number_term(1), scale)
    mean, sigma = 10 ** rng.uniform(-1, 5, 4000), rng.uniform(0.01, 1.5, 4000)
    peer, drawn = PEERS[distribution, scale](mean, sigma), noise.draw(mean, sigma, rng)
    counts = hasattr(peer.dist, "pmf")
    expected = -(peer.logpmf if counts else peer.logpdf)(drawn)
    assert noise.costs(drawn, mean, sigma) == pytest.approx(expected, rel=1e-8, abs=1e-8)
    ranks = peer.cdf(drawn) - (rng.random(4000) * peer.pmf(drawn) if counts else 0)
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


def test_what_cannot_happen_costs_infinitely_and_no_count_at_no_mean_nothing():
    one, zero = np.ones(1), np.zeros(1)
    for distribution in ("poisson", "negative-binomial"):
        noise = Noise(distribution, number_term(1))
        assert [noise.costs(y, mean, one)[0] for y, mean in ((zero, zero), (one, zero), (zero, -one))] == [
            0,
            np.inf,
            np.inf,
        ]
    assert Noise("normal", number_term(1), "log").costs(one, -one, one) == np.inf
    assert Noise("normal", number_term(1)).costs(one, one, zero) == np.inf


@pytest.mark.parametrize(
    ("distribution", "peer"),
    [
        ("normal", stats.norm(2, 0.5)),
        ("log-normal", stats.lognorm(0.5, scale=np.exp(2))),
        ("laplace", stats.laplace(2, 0.5)),
    ],
)
def test_priors(distribution, peer):
    prior, x = prior_of(distribution, 2, 0.5), np.linspace(0.5, 12, 2301)
    assert prior.cost.evaluate({VALUE: x}) == pytest.approx(-peer.logpdf(x))
    assert prior.mode == pytest.approx(x[peer.pdf(x).argmax()], abs=0.005)
