"""Quantiles among ties, against SciPy's sign test and the exact Bayesian bootstrap."""

import numpy as np
import pytest
from scipy import signal, stats

import rsjax as rs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rsjax.ReliabilityWarning")]

MEDIAN = rs.utilities.Quantile(0.5)


def ratings(threes, size=1000):
    """Threes and fours, whose median is 4 if the threes are under half."""
    return np.repeat([3.0, 4.0], [threes, size - threes])


def analysed(rows, utility=MEDIAN, **options):
    table = {f"plan {i}": row for i, row in enumerate(rows)}
    return rs.analyze(table, layout="wide", utility=utility, **options)


def chance_of_three(threes, size):
    return stats.beta.sf(0.5, threes, size - threes)


def rated_well(y):
    return y["rating"].icdf(0.5) - 4


@pytest.mark.parametrize("level", [0.5, 0.8])
def test_intervals_are_the_sign_tests(level):
    rng = np.random.default_rng(0)
    rows = [rng.poisson(1.5, size) for size in rng.integers(60, 120, 30)]
    found = analysed(rows, rs.utilities.Quantile(level)).interval()
    exact = [stats.quantile_test(row, p=level).confidence_interval() for row in rows]
    assert np.array_equal(np.transpose(found), exact)


@pytest.mark.parametrize("minimize", [False, True])
def test_chances_are_the_bayesian_bootstraps(minimize):
    sign = -1 if minimize else 1
    result = analysed([sign * ratings(53, 100), sign * ratings(45, 100)], minimize=minimize)
    first, second = chance_of_three(53, 100), chance_of_three(45, 100)
    better, worse = first * (1 - second), (1 - first) * second
    # The table's deviates are 0.245 apart, which moves each chance by up to 0.04.
    assert result.prob_best[1] == pytest.approx((1 + better - worse) / 2, abs=0.04)
    gain = result.versus(0)
    assert gain.prob_better[1] == pytest.approx(better, abs=0.06)
    assert sorted(sign * np.array([gain.low[1], gain.high[1]])) == [-1, 1]
    assert result.contenders().all()


def test_of_equal_medians_the_surer_is_selected():
    rows = [ratings(threes, 100) for threes in (48, 30, 45)]
    for order in ([0, 1, 2], [1, 2, 0], [2, 0, 1]):
        assert order[int(analysed([rows[i] for i in order]).best)] == 1


def test_pairs_keep_a_fixed_step_and_a_possible_tie():
    scores = np.random.default_rng(1).poisson(6, 100)
    table = {"case": np.arange(100), "old": scores, "new": scores + 1, "same": scores[::-1]}
    gain = rs.analyze(table, replication="case", layout="wide", utility=MEDIAN).versus("old")
    assert (gain.low[1], gain.high[1]) == (1, 1) and gain.prob_better[1] > 0.99
    assert gain.low[2] <= -1 and gain.high[2] >= 1


def test_sampling_finds_no_difference_between_equal_medians():
    problem = rs.Selection(rs.Recorded(np.stack([ratings(300), ratings(460)])), MEDIAN)
    results = rs.replicate(problem, budget=400, replications=512, key=0).results
    gain, least = results.versus(0), 0.95 - 4 * np.sqrt(0.05 * 0.95 / 512)
    assert np.mean((gain.low[:, 1] <= 0) & (gain.high[:, 1] >= 0)) > least
    assert results.contenders().all(axis=1).mean() > least


def test_long_runs_of_whole_numbers_cover_equal_medians():
    rng, covered = np.random.default_rng(3), []
    for _ in range(60):
        noise = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, 3000)))
        gain = analysed(np.round(np.array([[3.52], [3.7]]) + noise), series=True).versus(0)
        covered.append(gain.low[1] <= 0 <= gain.high[1])
    assert np.mean(covered) > 0.95 - 4 * np.sqrt(0.05 * 0.95 / 60)


def test_a_median_that_lies_on_its_bound_meets_it():
    cost = np.random.default_rng(2).normal(np.arange(3.0)[:, None], 0.3, (3, 1000))
    runs = np.stack([cost, [ratings(620), ratings(380), ratings(100)]], axis=-1)
    source = rs.Recorded(runs, outputs=("cost", "rating"))
    problem = rs.Selection(source, "cost", minimize=True, subject_to=rated_well)
    reps = rs.replicate(problem, rs.selection.Equal(), budget=1200, replications=64, key=0)
    assert reps["pcs"].mean == 1  # Each share of threes is 4.9 standard errors from a half.
    np.testing.assert_allclose(reps.results.prob_feasible.mean(axis=0), [0, 1, 1], atol=0.01)


def test_bk_keeps_its_level_between_lumps():
    shares = (250, 330, 350, 450, 480)
    runs = np.stack([np.repeat([2.0, 3, 4, 5], [100, n, 500 - n, 400]) for n in shares])
    problem = rs.Feasibility(rs.Recorded(runs), 3.5, utility=MEDIAN, direction=">=")
    reps = rs.replicate(problem, rs.feasibility.BK(0.45), replications=256, key=0)
    assert reps["pcd"].mean > 0.95 - 4 * np.sqrt(0.05 * 0.95 / 256)


def test_a_perfect_rate_is_cautioned():
    table = {"plan": np.repeat(["a", "b"], 20), "cost": np.arange(40) % 7, "ok": np.ones(40)}
    for bound, count in ((1, 1), (0.9, 0)):
        never_fails = {"reliable": lambda y, bound=bound: y["ok"].mean - bound}
        cautions = rs.analyze(table, output="cost", subject_to=never_fails).cautions()
        assert sum("met reliable, but no number of runs" in line for line in cautions) == count
