"""Smoothing and shared tails: what they gain, where they fade, and what they leave alone."""

import numpy as np
import pytest
from scipy import stats

import rsjax as rs
from rsjax.inference.empirical.sharing import _EDGES, _given_shrinkage, _shrink

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.ReliabilityWarning")

SHARED, RISK = rs.Empirical(shared_tails=True), rs.utilities.CVaR(0.95)


def analysed(rows, utility=RISK, family=SHARED):
    return rs.analyze(
        {f"plan {n}": row for n, row in enumerate(rows)},
        layout="wide",
        utility=utility,
        family=family,
    )


def test_shrinkage_is_that_of_the_hierarchical_normal():
    x, noise = np.array([0.3, -0.2, 0.9, 0.1, 2.0]), np.array([0.2, 0.4, 0.3, 0.5, 0.25])
    shrinkage = (np.arange(4000)[:, None] + 0.5) / 4000
    precision = 1 / (stats.hmean(noise) * (1 / shrinkage - 1) + noise)
    centre = np.sum(precision * x, 1, keepdims=True) / precision.sum(1, keepdims=True)
    weights = stats.norm.pdf(x, centre, precision**-0.5).prod(1) / np.sqrt(precision.sum(1))
    expected = weights @ (noise * precision * (centre - x)) / weights.sum()
    given = _given_shrinkage(*(np.float32(a)[:, None] for a in (x, noise, 1 + 0 * x, 0 * x)))
    found = _shrink(given)[0]
    np.testing.assert_allclose(found[:, 0], expected, atol=0.01)


def test_a_covariate_enters_as_in_a_gaussian_process():
    x, noise, z = np.array([[0.3, -0.2, 0.9, 2.0], [0.2, 0.4, 0.3, 0.25], [0.0, -1, 0.5, 1.5]])
    found = _given_shrinkage(*(np.float32(a)[:, None] for a in (x, noise, 1 + 0 * x, z)))
    shrinkages, evidence = (_EDGES[1:] + _EDGES[:-1]) / 2, []
    for shrinkage, change, own, common in zip(shrinkages, *found[1:], strict=True):
        between = stats.hmean(noise) * (1 / shrinkage - 1)
        flat = 1e6 * (1 + between)
        prior = flat + np.outer(z, z) + between * np.eye(4)
        gain = np.eye(4) - noise[:, None] * np.linalg.inv(prior + np.diag(noise))
        np.testing.assert_allclose(change[:, 0], gain @ x - x, atol=1e-4)
        np.testing.assert_allclose((own + common)[:, 0], np.diag(gain) * noise, atol=1e-4)
        law = stats.multivariate_normal(cov=prior + np.diag(noise))
        evidence.append(law.logpdf(x) + np.log(flat) / 2)
    assert np.ptp(np.ravel(found.evidence) - evidence) < 1e-4


@pytest.mark.slow
def test_sharing_does_not_reverse_a_near_tie_between_unlike_spreads():
    """The wider gamma has the longer tail. Their CVaRs are equal, so each should win half."""
    laws = stats.gamma(2, scale=1.0), stats.gamma(5, scale=0.25)
    rows = np.stack([law.ppf((np.arange(4000) + 0.5) / 4000) for law in laws])
    rows -= rows[:, -200:].mean(axis=1, keepdims=True)
    problem = rs.Selection(rs.Recorded(rows), RISK, minimize=True)
    reps = rs.replicate(problem, rs.selection.Equal(), budget=2000, replications=400, key=0)
    assert abs(np.mean(reps.results.best) - 0.5) < 4 * 0.025


@pytest.mark.slow
def test_tails_of_one_shape_are_compared_better_for_sharing():
    rng, law = np.random.default_rng(0), stats.gamma(3)
    samples = [law.rvs((6, 100), random_state=rng) for _ in range(40)]
    spreads = [
        np.mean([analysed(rows, family=f).utilities.var() for rows in samples])
        for f in (SHARED, None)
    ]
    assert spreads[0] < 0.75 * spreads[1]
    assert analysed(samples[0]).adjustments == ("shared_tails",)
    assert "borrow their shape" in analysed(samples[0]).footnote()


@pytest.mark.slow
def test_sharing_fades_where_shapes_differ():
    rng = np.random.default_rng(1)
    rows = [
        rng.normal(size=8000),
        rng.lognormal(size=8000),
        rng.random(8000),
        rng.gamma(2, size=8000),
    ]
    own = analysed(rows, family=None)
    assert np.all(np.abs(analysed(rows).utilities - own.utilities) < 0.2 * own.stderr)


@pytest.mark.slow
def test_a_utility_that_reads_no_tail_owes_nothing_to_its_neighbours():
    def skewness(y):
        return y.expect(lambda x: (x - y.mean) ** 3) / y.scale**3

    rng = np.random.default_rng(2)
    own, family = rng.normal(size=120), rs.Empirical(smoothing=True, shared_tails=True)
    alike, unlike = (analysed([own, other], skewness, family) for other in (-own, np.exp(2 * own)))
    assert (alike.utilities[0], alike.stderr[0]) == (unlike.utilities[0], unlike.stderr[0])
    bootstrap = stats.skew(rng.choice(own, (4000, 120)), axis=1).std()
    assert alike.stderr[0] == pytest.approx(bootstrap, rel=0.15) and not alike.adjustments


@pytest.mark.slow
def test_a_study_uses_both_options_unless_they_are_turned_off():
    rows, level = np.random.default_rng(3).exponential(size=(2, 60)), rs.utilities.Quantile(0.8)

    def told(family):
        study = rs.Study(
            rs.Selection(rs.External(2), level, family=family),
            rs.selection.Equal(),
            budget=120,
            key=0,
        )
        study.tell(np.arange(2).repeat(60), rows.ravel())
        return study.result()

    plain, usual = told(rs.Empirical(smoothing=False, shared_tails=False)), told(None)
    np.testing.assert_allclose(plain.utilities, np.quantile(rows, 0.8, axis=1), rtol=1e-12)
    assert (plain.adjustments, usual.adjustments) == ((), ("smoothing", "shared_tails"))
    assert np.all(usual.utilities != plain.utilities)
