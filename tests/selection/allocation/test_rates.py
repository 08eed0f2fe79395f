"""The rate of any utility, against closed forms and SciPy's constrained minimisation."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import rsjax as rs

pytestmark = pytest.mark.slow


def least_divergence(divergences, utilities, start, sizes):
    """The rate of one pair; both functions take a row of parameters for each of the two."""
    found = optimize.minimize(
        lambda x: sizes @ divergences(x.reshape(start.shape)),
        start.ravel(),
        constraints={"type": "eq", "fun": lambda x: np.diff(utilities(x.reshape(start.shape)))},
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return found.fun


def assert_optimal(found, rate_of, rtol):
    """Alternative 0 is best. All rivals decay alike, and no move to or from it raises them all."""
    weights = np.asarray(found.weights, float)
    assert found.converged and "divergence" in found.method
    balance = 0
    for rival in range(1, len(weights)):
        sizes = weights[[0, rival]]
        np.testing.assert_allclose(found.objective, rate_of(rival, sizes), rtol=rtol)
        own, other = (
            (rate_of(rival, sizes + h) - rate_of(rival, sizes - h)) / h.sum()
            for h in np.diag(0.005 * sizes)
        )
        balance += own / other
    assert balance == pytest.approx(1, abs=10 * rtol + 1e-3)


def test_a_mean_written_as_a_utility_has_its_familys_rate():
    outputs = dist.Gamma(np.array([2.0, 3.0, 1.5]), np.array([1.0, 1.0, 0.1]))
    closed, found = (
        rs.allocate(rs.Selection(outputs, utility, minimize=True), "rate")
        for utility in (None, lambda y: jnp.log(y.mean))
    )
    assert (closed.method, found.method) == (
        "rate, gamma rate",
        "rate, divergence within the family",
    )
    np.testing.assert_allclose(found.weights, closed.weights, rtol=2e-3)
    np.testing.assert_allclose(found.objective, closed.objective, rtol=2e-3)


def lognormal_tail(x):
    loc, sd = x[:, 0], np.exp(x[:, 1])
    return np.exp(loc + sd**2 / 2) * stats.norm.sf(stats.norm.ppf(0.9) - sd) / 0.1


@pytest.mark.parametrize(
    ("family", "utility", "by_hand"),
    [
        (dist.Normal, lambda y: y.mean + 2 * y.scale, lambda x: x[:, 0] + 2 * np.exp(x[:, 1])),
        (dist.LogNormal, rs.utilities.CVaR(0.9), lognormal_tail),
    ],
    ids=["mean + 2 sd", "CVaR"],
)
def test_a_risk_measure_matches_scipy(family, utility, by_hand, x64):
    loc, sd = np.array([0.0, 0.9, -0.2]), np.array([0.5, 0.3, 1.4])
    true = np.column_stack([loc, np.log(sd)])

    def rate_of(rival, sizes):
        def divergences(x):
            shift, log_ratio = (x - true[[0, rival]]).T
            return ((shift / sd[[0, rival]]) ** 2 + np.expm1(2 * log_ratio)) / 2 - log_ratio

        return least_divergence(divergences, by_hand, true[[0, rival]], sizes)

    found = rs.allocate(rs.Selection(family(loc, sd), utility, minimize=True), "rate")
    assert_optimal(found, rate_of, 1e-6)


def test_recorded_runs_match_a_search_over_all_weights(x64):
    runs = np.random.default_rng(0).gamma(3, size=(3, 12)) * np.array([[1], [1.5], [2]])

    def rate_of(rival, sizes):
        def utilities(x):
            weights, y = special.softmax(x, axis=1), runs[[0, rival]]
            mean = np.sum(weights * y, axis=1)
            return mean + 2 * np.sqrt(np.sum(weights * (y - mean[:, None]) ** 2, axis=1) * 12 / 11)

        def divergences(x):
            return special.rel_entr(special.softmax(x, axis=1), 1 / 12).sum(axis=1)

        return least_divergence(divergences, utilities, np.zeros((2, 12)), sizes)

    problem = rs.Selection(rs.Recorded(runs), lambda y: y.mean + 2 * y.scale, minimize=True)
    assert_optimal(rs.allocate(problem, "rate"), rate_of, 1e-6)


def test_utilities_that_never_meet_fall_back_to_the_delta_method():
    chances, prices = np.array([0.5, 0.4]), np.array([0.0, 2.0])
    problem = rs.Selection(dist.Bernoulli(chances), lambda y, c: y.mean - c, context=prices)
    found, sd = rs.allocate(problem, "rate"), np.sqrt(chances * (1 - chances))
    assert found.converged and found.method == "rate, normal rate by the delta method"
    np.testing.assert_allclose(found.weights, sd / sd.sum(), rtol=1e-3)
