"""Selection with no family: which model is used, and whether what it prints holds when counted."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import rsjax as rs
from rsjax import selection
from rsjax.inference.truth import true_criteria
from rsjax.numerics.arrays import cast_floats
from tests.selection.policies.test_contract import PAIRED, READERS, SELF_STOPPING

RISK = rs.utilities.CVaR(0.95)
STEP = np.array([2, 0, 3, 1])[:, None]
SIZE = (4, 8000)


def costs(kind):
    rng = np.random.default_rng(7)
    if kind == "reversed":  # The least mean + 2 sd has the longest tail.
        raw = rng.lognormal(0, [[0.9], [0.1], [0.7], [0.5]], SIZE)
        standard = (raw - raw.mean(1, keepdims=True)) / raw.std(1, keepdims=True)
        return standard - [[0.4], [0.0], [0.2], [0.1]]
    return {
        "normal": rng.normal(0.15 * STEP, 1, SIZE),
        "skewed": rng.gamma(2, 1 + 0.07 * STEP, SIZE),
        "heavy": rng.lognormal(0.25 * STEP, 1.5, SIZE),
        "counts": rng.negative_binomial(3, 3 / (8 + STEP), SIZE),
    }[kind]


def problem(kind, utility=RISK, **options):
    return rs.Selection(rs.Recorded(costs(kind)), utility, minimize=True, **options)


def counted(subject, budget=3000, replications=256):
    reps = rs.replicate(subject, budget=budget, replications=replications, key=0)
    results, truth = reps.results, np.asarray(subject.utilities)
    chosen, (low, high) = (np.arange(replications), results.best), results.interval()
    covered = (low <= truth) & (truth <= high)
    return reps["pcs"].mean, results.prob_best[chosen].mean(), covered[chosen].mean()


def holds(pcs, claim, coverage):
    return claim < pcs + 4 * 0.4 / 16 and coverage > 0.95 - 4 * (0.95 * 0.05 / 256) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "skewed", "heavy", "counts"])
@pytest.mark.long_running
def test_claims_hold_when_counted_and_the_normal_models_do_not(kind):
    assert holds(*counted(problem(kind)))
    assert holds(*counted(problem(kind, family=dist.Normal))) == (kind == "normal")


@pytest.mark.slow
def test_the_last_observation_brings_every_fit_up_to_date():
    subject = problem("skewed", lambda y: y.expect(jnp.sqrt))
    results = rs.replicate(subject, budget=777, replications=3, key=0, trace=True).results
    for actions, y, found in zip(*results.trace, results.utilities, strict=True):
        expected = [np.sqrt(y[actions == index]).mean() for index in range(4)]
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.long_running
def test_sharing_fades_where_the_tails_differ():
    subject = problem("reversed")
    assert np.argmin(subject.utilities) == 1
    assert counted(subject, budget=8000)[0] > 0.98
    assert counted(problem("reversed", family=dist.Normal), budget=8000)[0] < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*READERS, *PAIRED} - SELF_STOPPING))
def test_each_sort_of_policy_works_with_no_family(name):
    rows = costs("skewed") * [[1], [0.5], [1], [1]]
    source = rs.Recorded(rows, common_random_numbers=name in PAIRED)
    subject = rs.Selection(source, RISK, minimize=True)
    policy = getattr(selection, name)()
    result = rs.run(subject, policy, budget=800, key=0)
    assert (result.model, result.best) == ("Empirical", 1)
    assert np.all(np.abs(result.utilities - subject.utilities) < 5 * result.stderr)


@pytest.mark.slow
def test_the_best_two_under_jit_and_vmap_in_float64(x64):
    def run(level):
        outputs = dist.Exponential(jnp.array([1.0, 4.0, 0.7, 3.0]))
        risk = rs.utilities.Quantile(level)
        subject = rs.Selection(outputs, risk, minimize=True, family=rs.Empirical, top=2)
        result = rs.run(subject, budget=2000, key=0)
        return jnp.sort(result.best), result.utilities - subject.utilities, result.stderr

    best, errors, stderr = jax.jit(jax.vmap(run))(jnp.array([0.5, 0.9]))
    assert best.tolist() == [[1, 3], [1, 3]] and errors.dtype == np.float64
    assert np.all(np.abs(errors) < 4 * stderr)


@pytest.mark.parametrize(
    ("options", "policy", "model"),
    [
        ({}, selection.Equal(), "Normal"),
        ({"utility": RISK}, selection.Equal(), "Empirical"),
        ({"family": rs.Empirical}, selection.Equal(), "Empirical"),
        ({"utility": RISK, "known": {"scale": 1.0}}, selection.Equal(), "Normal"),
        ({"utility": lambda y: y.log_prob(1.0)}, selection.Equal(), "Normal"),
        ({"utility": RISK}, selection.EUI(prior=dist.Normal(0.0, 1.0)), "Normal"),
    ],
)
def test_the_model_that_assumes_least_is_the_default(options, policy, model):
    assert rs.Selection(rs.External(3), **options).suited_to(policy).task.family.name == model


def study(utility=RISK, **options):
    subject = rs.Selection(rs.External(["a", "b"]), utility, minimize=True, **options)
    return rs.Study(subject, selection.Equal(), budget=10_000, key=0)


def told(rows, **options):
    subject = study(**options)
    for name, row in zip("ab", rows, strict=True):
        subject.tell(name, row)
    return subject


@pytest.mark.slow
def test_a_study_gives_skewed_intervals_and_names_its_model():
    rows = costs("skewed")[:2, :600]
    with warnings.catch_warnings(action="error"):
        result = told(rows).result()
    low, high = result.interval(0.9)
    assert np.all(np.abs(result.utilities - np.sort(rows)[:, -30:].mean(1)) < result.stderr)
    assert np.all(high - result.utilities > 1.05 * (result.utilities - low))
    assert "Empirical" in str(result) and {"low", "high"} <= set(result.to_pandas())
    assert [label.get_text() for label in rs.plot.intervals(result).get_yticklabels()] == ["b", "a"]


@pytest.mark.slow
def test_a_thin_tail_draws_one_warning():
    subject = told(costs("skewed")[:2, :40])
    with pytest.warns(rs.ReliabilityWarning, match="about 2 of the 40.*at least 200"):
        subject.result()
    with warnings.catch_warnings(action="error"):
        subject.result()


@pytest.mark.filterwarnings("ignore::rsjax.ReliabilityWarning")
@pytest.mark.parametrize("count", [2, 6, 19])
def test_a_tail_that_no_sample_has_reached_is_not_certain(count):
    """The estimate is then the largest observation, whose gradient in the weights is zero."""
    rows = costs("normal")[:2, :count]
    result = told(rows).result()
    assert (
        np.all(result.stderr > 0.3 * rows.std(1, ddof=1) / count**0.5) and result.contenders().all()
    )


@pytest.mark.slow
def test_a_contradicted_family_draws_a_warning_and_a_true_one_does_not():
    with pytest.warns(rs.ReliabilityWarning, match="do not look Normal.*rs.Empirical"):
        told(costs("heavy")[:2, :100], family=dist.Normal).result()
    with warnings.catch_warnings(action="error"):
        for rows in costs("normal")[:2, :2000].reshape(20, 2, 100):
            told(rows, family=dist.Normal).result()


def test_the_normal_models_interval_is_students():
    rows = costs("normal")[:2, :6]
    expected = stats.t(5, rows.mean(1), stats.sem(rows, axis=1)).interval(0.95)
    np.testing.assert_allclose(told(rows, utility=None).result().interval(), expected, atol=0.01)


@pytest.mark.slow
def test_a_chance_with_no_event_yet_has_an_error():
    rows = costs("normal")[:2, :100] + np.array([[0], [3]])
    result = told(rows, utility=lambda y: 1 - y.cdf(4.0)).result()
    assert result.utilities[0] == 0
    assert result.interval()[1][0] == pytest.approx(stats.beta(1, 101).ppf(0.975), rel=2e-3)


def test_a_utility_of_rare_outputs_draws_a_warning():
    rows = np.repeat([[0.5], [9.0]], 100, axis=1)
    rows[:, 7] = 40.0
    with pytest.warns(rs.ReliabilityWarning, match="at most three times"):
        told(rows, utility=lambda y: y.expect(jnp.sqrt)).result()


@pytest.mark.slow
def test_replicate_warns_once_of_thin_tails_with_their_share():
    with pytest.warns(rs.ReliabilityWarning, match="In 100% of the runs.*at least 200") as seen:
        rs.replicate(problem("skewed"), selection.Equal(), budget=400, replications=8, key=0)
    assert len(seen) == 1
    with warnings.catch_warnings(action="error"):
        rs.replicate(problem("skewed"), selection.Equal(), budget=800, replications=8, key=0)


def test_the_normal_model_is_cautioned_unless_it_is_named_or_serves_the_mean():
    def cautions(**options):
        subject = study(**options)
        subject.tell([0, 0, 0, 1, 1, 1], [1.0, 2.5, 2.0, 3.0, 4.5, 4.0])
        with warnings.catch_warnings(action="ignore"):
            return " ".join(subject.result().cautions())

    assert "normal, because the utility needs one: it reads y.log_prob" in cautions(
        utility=lambda y: y.log_prob(1.0)
    )
    assert "because known=" in cautions(known={"scale": 1.0})
    assert not cautions(known={"scale": 1.0}, family=dist.Normal) + cautions(utility=None)


def test_a_subclass_of_empirical_is_the_model():
    class Positive(rs.Empirical):
        def accepts(self, y, known):
            return y > 0

    with pytest.raises(rs.ObservationError, match="zero probability"):
        study(None, family=Positive()).tell(0, -1.0)


def test_scale_is_the_deviation_in_the_truth_as_in_the_estimates():
    outputs = dist.LogNormal(np.array([0.0, 1.0]), np.array([0.1, 0.5]))
    law = stats.lognorm([0.1, 0.5], scale=np.exp([0, 1]))
    for family, expected in [
        (rs.Empirical, law.std()),
        (dist.Normal, law.std()),
        (None, [0.1, 0.5]),
    ]:
        found = rs.Selection(outputs, lambda y: y.scale, family=family).utilities
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
def test_building_a_problem_takes_memory_for_a_few_alternatives_at_a_time():
    means = np.random.default_rng(0).random((200, 2))
    subject = rs.Selection(
        dist.Normal(means, np.array([1.0, 2.0])).to_event(1), lambda y: y[0].mean + y[1].scale
    )
    np.testing.assert_allclose(subject.utilities, means[:, 0] + 2, atol=4 * 2 / 2**9)
    given = cast_floats((subject.task, subject.source), np.float32)
    program = true_criteria._usual.lower(*given).compile().compiled
    assert program.memory_analysis().temp_size_in_bytes < 200 * 2 * 2**17 * 4 / 2


def test_a_journal_opens_under_either_model(tmp_path):
    for family in (dist.Normal, None, rs.Empirical):
        subject = rs.Selection(rs.External(2), RISK, family=family)
        with rs.Study(subject, selection.Equal(), budget=99, key=0, path=tmp_path / "j") as opened:
            opened.tell(0, 1.0)
    assert opened.samples == 3


@pytest.mark.slow
def test_allocate_and_tune_use_the_influence_function():
    subject = problem("skewed")
    ordered = np.sort(costs("skewed"))
    beyond = np.maximum(ordered - ordered[:, 7599:7600], 0) / 0.05
    normal = dist.Normal(ordered[:, 7600:].mean(1), beyond.std(1))
    twin = rs.Selection(normal, minimize=True, known="scale")
    np.testing.assert_allclose(rs.allocate(subject).weights, rs.allocate(twin).weights, rtol=5e-3)
    losses = [
        selection.relaxed_loss(p, selection.SmoothOCBA(n0=50), budget=1000, key=0, replications=64)
        for p in (subject, twin)
    ]
    np.testing.assert_allclose(*losses, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "outputs",
    [
        dist.TruncatedNormal(np.array([0.0, 2.0]), 1.0, low=0.0),
        dist.MixtureSameFamily(
            dist.Categorical(np.array([0.9, 0.1])), dist.Normal(np.array([[0.0, 3], [0, 20]]), 1.0)
        ),
    ],
    ids=["truncated", "mixture"],
)
def test_a_distribution_with_no_fit_runs_with_no_family(outputs):
    result = rs.run(rs.Selection(outputs), selection.Equal(), budget=2000, key=0)
    assert (result.model, result.best) == ("Empirical", 1)
    assert np.all(np.abs(result.utilities - outputs.mean) < 4 * result.stderr)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.Recorded([1.0, 2.0]), "one number a run"),
        (lambda: rs.Recorded({"a": [1.0, np.nan]}), "alternative a must be finite"),
        (lambda: rs.Recorded({"a": [1], "b": [1, 2]}, common_random_numbers=True), "as many"),
        (lambda: study(family=rs.Empirical, known={"scale": 1}), "has none"),
        (lambda: study(lambda y: y.rate, family=rs.Empirical), "rate"),
        (lambda: study(lambda y: float(y.mean)), "must be jittable"),
        (lambda: study(lambda y: y.meen), "meen"),
        (
            lambda: rs.run(problem("normal", None, family=rs.Empirical), selection.KN(1), key=0),
            "Name a family",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call()


@pytest.mark.slow
def test_a_warning_from_a_python_simulator_points_at_the_users_line():
    source = rs.PythonSimulator(lambda rng, scale: rng.exponential(scale), [1.0, 2.0])
    with pytest.warns(rs.ReliabilityWarning, match="lie in the tail") as seen:
        rs.run(rs.Selection(source, rs.utilities.CVaR(0.95)), budget=60, key=0)
    assert {warning.filename for warning in seen} == {__file__}


@pytest.mark.slow
def test_a_runs_intervals_cover_a_median_of_whole_numbers():
    centres, count = np.array([0.4, 1.45, 1.6]), 256
    source = rs.JaxSimulator(lambda key, x: jnp.round(x + jax.random.normal(key)), centres)
    problem = rs.Selection(source, rs.utilities.Quantile(0.5))
    low, high = rs.replicate(problem, budget=200, replications=count, key=0).results.interval()
    covered = np.mean((low <= centres.round()) & (centres.round() <= high))
    assert covered > 0.95 - 4 * (0.05 * 0.95 / count) ** 0.5


@pytest.mark.slow
@pytest.mark.long_running
def test_of_two_equal_long_tails_one_seems_surely_best_as_often_as_chance_allows():
    outputs, model = dist.LogNormal(np.zeros(2), 1.0), rs.Empirical(shared_tails=False)
    subject = rs.Selection(outputs, RISK, minimize=True, family=model)
    reps = rs.replicate(subject, rs.selection.Equal(), budget=400, replications=1024, key=0)
    sure = np.mean(reps.results.prob_best.max(axis=1) > 0.95)
    assert sure == pytest.approx(0.1, abs=4 * (0.1 * 0.9 / 1024) ** 0.5)
