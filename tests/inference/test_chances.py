import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import rsjax as rs
from rsjax.inference.marginals import Marginals

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rsjax.ReliabilityWarning")]


def test_the_interval_of_a_counts_tail_is_the_tail_at_the_ends_of_the_rates_interval():
    tail = rs.utilities.CVaR(0.95)
    problem = rs.Selection(dist.Poisson(np.array([1.0, 1.5])), tail)
    result = rs.run(problem, rs.selection.Equal(), budget=100, key=0, trace=True)
    actions, counts = map(np.asarray, result.trace)
    posterior = stats.gamma(np.bincount(actions, counts) + 0.5, scale=1 / 50)
    for found, level in zip(result.interval(), (0.025, 0.975), strict=True):
        np.testing.assert_allclose(found, tail(dist.Poisson(posterior.ppf(level))), rtol=2e-3)


def test_a_utility_that_takes_quadrature_has_the_posterior_of_its_closed_form():
    def result(utility):
        problem = rs.Selection(dist.Normal(np.array([2.0, 2.1, 2.2]), 1.0), utility)
        return rs.run(problem, rs.selection.Equal(), budget=120, key=0)

    summed = result(lambda y: y.expect(lambda x: x**2))
    exact = result(lambda y: y.mean**2 + y.variance)
    np.testing.assert_allclose(summed.prob_best, exact.prob_best, atol=4 * 0.016)
    np.testing.assert_allclose(summed.interval(), exact.interval(), atol=0.2 * exact.stderr.min())


@pytest.mark.parametrize("is_rate", [False, True])
def test_draws_come_from_the_textbook_posterior(is_rate):
    freedom, count = np.float32([1, 2, 4.5, 30]), np.float32([5, 100, 2, 1000])
    value, one = np.float32([0, 1, 0.5, 0.01]), np.ones(4, np.float32)
    marginals = Marginals(value, one, 0 * one, freedom, count, np.full(4, is_rate))
    z = np.float32(np.linspace(-6, 6, 1001)[:, None] * one)
    drawn = np.float64(jax.vmap(marginals.quantiles_for_draws())(z))
    beta = stats.beta(1 + value * count, 1 + (1 - value) * count)
    exact = beta if is_rate else stats.t(freedom, value)
    # A chance from 16,384 draws has an error of up to 0.004.
    np.testing.assert_allclose(exact.cdf(drawn), stats.norm.cdf(z), atol=4e-4)


def test_a_result_without_its_posterior_still_finds_all_feasible_if_nothing_constrains():
    result = rs.analyze({"a": [1.0, 2.0, 4.0], "b": [3.0, 5.0, 6.0]}, layout="wide")
    np.testing.assert_array_equal(result.without_posterior().prob_feasible, [1, 1])
