"""Equal first outputs, and gradients that are NaN or falsely zero."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import rsjax as rs
from rsjax import selection

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("stop", [selection.GoodSelection(0.1), selection.Certify(0.1, n0=5)])
@pytest.mark.parametrize("constant", [0.0, -7.5])
def test_a_few_equal_outputs_stop_nothing_but_many_do(constant, stop):
    subject = rs.Selection(rs.External(["uninsured", "insured"]), minimize=True)
    study = rs.Study(subject, budget=900, key=0, stop=stop)
    study.tell("uninsured", [constant] * 5)
    study.tell("insured", constant + np.array([2.0, 2.4, 1.5, 1.9, 2.2] * 10))
    with pytest.warns(rs.ReliabilityWarning, match="5 outputs of alternative uninsured were all"):
        assert study.result().stderr[0] == 0 and not study.done
    assert study.ask() == 0
    study.tell("uninsured", [constant] * 53)
    assert not study.done  # One run in 20 would still be missed more than 5% of the time.
    study.tell("uninsured", [constant] * 3)
    assert study.done and not study.result().cautions()


@pytest.mark.filterwarnings("ignore::rsjax.ReliabilityWarning")
@pytest.mark.parametrize(("usual", "unit"), [(0.0, 1.0), (40.0, -0.5)])
def test_a_mean_of_rare_payoffs_is_cautioned_and_ordinary_ones_are_not(usual, unit):
    def cautions(runs):
        study = rs.Study(rs.Selection(rs.External(["a", "b"])), budget=runs.size, key=0)
        study.tell("a", runs[0])
        study.tell("b", runs[1])
        found = rs.analyze(dict(zip("ab", runs, strict=True)), layout="wide").cautions()
        assert study.result().cautions() == found
        return found

    rng = np.random.default_rng(0)
    amounts, paid = rng.exponential(9, (2, 100)), rng.permutation(100) < [[50], [4]]
    (caution,) = cautions(usual + unit * amounts * paid)
    least = float(re.search(r"alternative b turns on .* at least (\d+\.\d)", caution)[1])
    assert 0.7 < least / stats.skew((amounts * paid)[1]) <= 1
    for ordinary in (amounts, rng.normal(size=(2, 100)), 1.0 * paid):
        assert not cautions(ordinary)


@pytest.mark.filterwarnings("ignore::rsjax.ReliabilityWarning")
def test_rounding_decides_no_tie_and_no_bound_in_a_study():
    rng, source = np.random.default_rng(0), rs.External(2, outputs=("price", "score"))
    scores = rng.choice([0.1, 0.7, 0.3], 50)
    front = rs.Pareto(source, minimize="price", maximize="score")
    bound = {"good": lambda y: y["score"].mean - scores.mean()}
    cheapest = rs.Selection(source, "price", minimize=True, subject_to=bound)
    for _ in range(10):
        rows = [np.c_[np.full(50, price), rng.permutation(scores)] for price in (1.5, 2.5)]
        studies = [rs.Study(p, selection.Equal(), budget=100, key=0) for p in (front, cheapest)]
        for study in studies:
            study.tell(np.arange(2).repeat(50), np.vstack(rows))
        assert studies[0].result().front.tolist() == [True, False]
        assert studies[1].result().best == 0


def sortino(y):
    return y.mean / jnp.sqrt(y.expect(lambda x: jnp.minimum(x, 0) ** 2))


def mean_loss(y):
    return y.expect(lambda x: jnp.minimum(x, 0)) / y.expect(lambda x: x < 0)


def test_a_utility_that_is_not_yet_defined_gets_more_runs():
    def problem(utility, means):
        return rs.Selection(dist.Normal(np.array(means), 1.0), utility, family=rs.Empirical)

    with pytest.warns(rs.ReliabilityWarning, match="% of the runs.*infinite"):
        reps = rs.replicate(problem(sortino, [0.8, 1.4, 2.1]), budget=300, replications=256, key=0)
    assert reps["pcs"].mean > 0.9
    # The first stage of 25 often has no loss, and then this one is 0 / 0.
    counts = rs.replicate(problem(mean_loss, [0, 0.5, 1.8]), budget=600, replications=64, key=0)
    assert np.isfinite(counts.results.utilities).all()


def kinked(y):
    return jnp.where(y.mean > 0, y.mean**0.5, y.mean)


def sampled(y):
    return (y.sample(jax.random.key(1), (2000,)) > 0).mean()


@pytest.mark.parametrize("family", [dist.Normal, rs.Empirical])
@pytest.mark.parametrize("utility", [kinked, sampled])
def test_a_useless_gradient_still_gives_the_right_error(utility, family):
    subject = rs.Selection(dist.Normal(np.array([-1.0, -1.5]), 2.0), utility, family=family)
    results = rs.replicate(subject, selection.Equal(), budget=200, replications=128, key=0).results
    np.testing.assert_allclose(results.stderr.mean(0), results.utilities.std(0), rtol=4 / 16)


def test_delta_variance_sees_through_an_indicator():
    expected = stats.norm.pdf(0.5) ** 2 * (1 + 0.5**2 / 2)
    assert rs.delta_variance(dist.Normal(1.0, 2.0), sampled) == pytest.approx(expected, rel=0.2)


def test_a_quantile_of_counts_has_an_error():
    subject = rs.Selection(dist.Poisson(np.array([3.0, 9.0])), rs.utilities.Quantile(0.9))
    assert np.all(rs.run(subject, selection.Equal(), budget=200, key=0).stderr > 0)
