import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import rsjax as rs
from rsjax.stats.utilities import CVaR, Exponential, MeanVariance, Prospect, Quantile

CONTINUOUS = {
    "normal": (lambda: dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    "lognormal": (lambda: dist.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    "exponential": (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
    "gamma": (lambda: dist.Gamma(0.7, 3.0), stats.gamma(0.7, scale=1 / 3)),
    "weibull": (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    "beta": (lambda: dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    "student": (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
}
DISCRETE = {
    "bernoulli": (lambda: dist.Bernoulli(0.97), stats.bernoulli(0.97)),
    "poisson": (lambda: dist.Poisson(4.0), stats.poisson(4)),
    "binomial": (lambda: dist.Binomial(12, 0.3), stats.binom(12, 0.3)),
}
LEVELS = np.array([0.05, 0.95])


def tails(build):
    y = build()
    return jax.jit(jax.vmap(lambda level: (Quantile(level)(y), CVaR(level)(y))))(LEVELS)


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_tails_match_scipy(name, precision):
    build, law = CONTINUOUS[name]
    cuts = law.ppf(LEVELS)
    means = [law.expect(ub=cuts[0]) / 0.05, law.expect(lb=cuts[1]) / 0.05]
    np.testing.assert_allclose(
        tails(build), [cuts, means], rtol=1e-4 if precision is np.float32 else 1e-6
    )


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_tails_match_averaged_quantiles(name):
    build, law = DISCRETE[name]
    inside = (np.arange(100_000) + 0.5) / 100_000 * 0.05
    means = [law.ppf(inside).mean(), law.ppf(1 - inside).mean()]
    np.testing.assert_allclose(tails(build), [law.ppf(LEVELS), means], rtol=2e-4)


def test_gamma_quantile_has_two_derivatives_in_its_shape(x64):
    def exact(shape):
        return stats.gamma(shape).ppf(0.9)

    def found(shape):
        return Quantile(0.9)(dist.Gamma(shape, 1.0))

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(found)))(2.0)
    h = 1e-3
    np.testing.assert_allclose(slope, (exact(2 + h) - exact(2 - h)) / (2 * h), rtol=1e-6)
    np.testing.assert_allclose(
        curvature, (exact(2 + h) - 2 * exact(2) + exact(2 - h)) / h**2, rtol=1e-5
    )


@pytest.mark.parametrize("name", ["normal", "exponential", "gamma", "weibull", *DISCRETE])
def test_certainty_equivalents_match_scipy(name, x64):
    build, law = (CONTINUOUS | DISCRETE)[name]
    y, aversions = build(), np.array([0.5, -0.5])
    found = jax.jit(jax.vmap(lambda a: Exponential(a)(y)))(np.append(aversions, 0))
    top = {"ub": 60} if name in CONTINUOUS else {}
    expected = [
        -np.log(law.expect(lambda x, a=a: np.exp(-a * np.clip(x, -99, 99)), **top)) / a
        for a in aversions
    ]
    np.testing.assert_allclose(found, [*expected, law.mean()], rtol=1e-6, atol=1e-7)


def test_a_heavy_tail_has_an_infinite_certainty_equivalent():
    assert Exponential(-0.5)(dist.LogNormal(0.0, 1.0)) == np.inf


def test_prospect_utility_of_the_published_lotteries(x64):
    utilities = np.sort(rs.catalog.lotteries().utilities)
    np.testing.assert_allclose(
        [utilities[-1], utilities[-1] - utilities[-2]], [0.7148688499, 0.0117512037], atol=1e-10
    )


def test_prospect_value_matches_its_definition(x64):
    law = stats.norm(0.5, 2)
    gains = integrate.quad(lambda t: law.sf(t ** (1 / 0.8)) ** 0.7, 0, 30)[0]
    losses = integrate.quad(lambda t: law.cdf(-(t ** (1 / 0.8))) ** 1.3, 0, 30)[0]
    found = Prospect(0.7, 1.3, cost=0.5, curvature=0.8, loss_aversion=2)(dist.Normal(1.0, 2.0))
    np.testing.assert_allclose(found, gains - 2 * losses, rtol=1e-3)


def test_utilities_take_batches():
    y = dist.Gamma(np.array([1.0, 4.0]), 2.0)
    np.testing.assert_allclose(Quantile(0.3)(y), stats.gamma([1, 4], scale=0.5).ppf(0.3), rtol=1e-5)
    np.testing.assert_allclose(MeanVariance(2)(y), jnp.zeros(2), atol=1e-6)


def test_icdf_works_inside_a_utility_for_every_family():
    problem = rs.Selection(dist.Beta(np.array([2.0, 3.0]), 5.0), lambda y: y.icdf(0.1))
    np.testing.assert_allclose(problem.utilities, stats.beta([2, 3], 5).ppf(0.1), rtol=1e-4)


def test_a_level_outside_the_unit_interval_is_refused():
    with pytest.raises(ValueError, match="level must lie strictly between 0 and 1"):
        CVaR(95)


@pytest.mark.parametrize("rate", [900.0, 1100.0, 4e4, 3e6])
def test_the_tail_of_a_large_count(rate, precision):
    y, reference = dist.Poisson(jnp.asarray(rate, precision)), stats.poisson(rate)
    assert float(Quantile(0.95)(y)) == reference.ppf(0.95)


def test_an_absurd_rate_ends_the_search_for_a_quantile():
    found = Quantile(0.95)(dist.Poisson(jnp.array([1e12, 1e30])))
    np.testing.assert_allclose(found, [1e12, 1e30], rtol=1e-5)
