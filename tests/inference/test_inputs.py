from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import rsjax as rs
from rsjax.engine.study.journal import read_journal
from rsjax.inference.inputs.streams import HostFit, Stream

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.ReliabilityWarning")

A, B = np.random.default_rng(0).exponential(2, 40), np.random.default_rng(1).normal(1, 3, 100)
WEIGHTS, EQUAL = np.array([1.0, 1.5]), rs.selection.Equal()


def both(a=dist.Exponential, b=dist.Normal, data=A):
    return {"a": rs.Fitted(a, data), "b": rs.Fitted(b, B)}


def total(randomness, weight, inputs):
    return weight * inputs["a"].sample(randomness, (4,)).sum() + inputs["b"].sample(randomness)


def parts(result):
    return {name: x * result.stderr**2 for name, x in result.variance_shares.items()}


def check_sum(result, variance_of_a, runs, tolerance):
    """The errors of `total`, whose mean is `4 w mean(a) + mean(b)`."""
    noise = (4 * WEIGHTS**2 * variance_of_a + B.var()) / runs
    of_a = 16 * WEIGHTS**2 * variance_of_a / len(A)
    found = parts(result)
    np.testing.assert_allclose(found["runs"], noise, rtol=8 / runs**0.5)
    np.testing.assert_allclose(found["a"], of_a, rtol=tolerance)
    np.testing.assert_allclose(found["b"], B.var() / len(B), rtol=tolerance)
    np.testing.assert_allclose(sum(result.variance_shares.values()), 1, rtol=1e-5)
    # In the difference, b cancels, and so does most of a.
    gain, apart = result.versus(0), np.sqrt(noise.sum() + np.diff(of_a**0.5)[0] ** 2)
    t = stats.t.ppf(0.975, result._posterior.evidence.apart(0)[1][1])
    np.testing.assert_allclose((gain.high - gain.low)[1] / 2, t * apart, rtol=0.06)


@pytest.mark.parametrize(
    "precision", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)], indirect=True
)
def test_a_sum_in_jax_has_the_errors_of_its_closed_form(precision):
    source = rs.JaxSimulator(total, WEIGHTS, inputs=both())
    result = rs.run(rs.Selection(source), EQUAL, budget=4000, key=0)
    assert result.stderr.dtype == precision
    check_sum(result, A.mean() ** 2, 2000, 0.02)


@pytest.mark.slow
def test_a_sum_in_python_has_them_when_its_data_are_resampled():
    source = rs.PythonSimulator(total, WEIGHTS, inputs=both(rs.Empirical, rs.Empirical))
    check_sum(rs.run(rs.Selection(source), EQUAL, budget=2000, key=0), A.var(), 1000, 0.02)


def test_a_simulator_that_compares_its_draws_still_has_a_gradient():
    def late(key, limit, inputs):
        return jnp.mean(inputs["a"].sample(key, (10,)) > limit)

    source = rs.JaxSimulator(late, [2.0], inputs={"a": rs.Fitted(dist.Exponential, A)})
    result, ratio = rs.run(rs.Selection(source), EQUAL, budget=2000, key=0), 2 / A.mean()
    np.testing.assert_allclose(parts(result)["a"], (ratio * np.exp(-ratio)) ** 2 / 40, rtol=0.13)


def in_a_scan(key, a):
    return jax.lax.scan(lambda t, k: (t + a.sample(k), None), 0.0, jax.random.split(key, 3))[0]


def in_a_branch(key, a):
    return jax.lax.cond(key == key, jax.jit(lambda: a.sample(key, (3,)).sum()), lambda: 0.0)


def in_a_loop(key, a):
    def turn(carry):
        return carry[0] + 1, carry[1] + a.sample(jax.random.fold_in(key, carry[0]))

    return jax.lax.while_loop(lambda carry: carry[0] < 3, turn, (0, 0.0))[1]


def in_a_map(key, a):
    return jax.vmap(a.sample)(jax.random.split(key, 3)).sum()


@pytest.mark.parametrize("three", [in_a_scan, in_a_branch, in_a_loop, in_a_map])
def test_draws_are_followed_through_control_flow(three):
    inputs = {"a": rs.Fitted(dist.Exponential, A)}
    source = rs.JaxSimulator(lambda key, _, x: three(key, x["a"]), 1, inputs=inputs)
    y, score, draws, slope, broken = jax.jit(lambda k: source.sample(k, 0))(jax.random.key(0))
    assert (draws, broken) == (3, 0)
    np.testing.assert_allclose([score, slope], [3 - y / A.mean(), -y], rtol=1e-4)


@pytest.mark.parametrize(
    ("after", "smooth"),
    [
        (lambda x: jnp.maximum(x - 1, 0), True),
        (jnp.round, False),
        (lambda x: jnp.where(x > 1, x, 0), False),
        (lambda x: x.astype(int), False),
        (jax.lax.stop_gradient, False),
        (lambda x: jax.lax.while_loop(lambda t: t < x, lambda t: t + 1, 0.0), False),
    ],
)
def test_only_a_continuous_simulator_is_differentiated(after, smooth):
    def simulate(key, _, inputs):
        return after(inputs["a"].sample(key)) + inputs["b"].sample(key)

    assert rs.JaxSimulator(simulate, 1, inputs=both()).inputs.smooth == (smooth, True)


@pytest.mark.parametrize(
    "real",
    [
        dist.LogNormal(0.5, 0.4),
        dist.Poisson(3.0),
        dist.Bernoulli(0.3),
        pytest.param(dist.Gamma(2.0, 3.0), marks=pytest.mark.slow),
        pytest.param(dist.Weibull(2.0, 1.5), marks=pytest.mark.slow),
    ],
    ids=lambda real: type(real).__name__,
)
def test_scores_on_the_host_have_unit_information(real):
    fit = rs.Fitted(type(real), real.sample(jax.random.key(0), (200,)))
    stream = Stream(HostFit.of(fit), np.random.default_rng(0))
    tallies = [(stream.sample((50,)), stream.tally())[1] for _ in range(2000)]
    each = np.diff(tallies, axis=0)
    assert (each[:, -1] == 50).all()
    scores = each[:, :-1] / 50**0.5
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.09)
    np.testing.assert_allclose(scores.T @ scores / 2000, np.eye(len(fit.root)), atol=0.13)


def test_a_journal_resumes_under_workers_and_knows_its_inputs(tmp_path):
    def run(budget, data=A, **options):
        problem = rs.Selection(rs.PythonSimulator(total, WEIGHTS, inputs=both(data=data)))
        return rs.run(problem, EQUAL, budget=budget, key=0, **options)

    path, whole = tmp_path / "study.jsonl", run(80, trace=True)
    run(40, path=path)
    with ThreadPoolExecutor(2) as pool:
        resumed = run(80, path=path, executor=pool, workers=2)
    np.testing.assert_allclose(resumed.stderr, whole.stderr, rtol=1e-9)
    assert sorted(read_journal(path).observations) == sorted(whole.trace.observations)
    with pytest.raises(rs.JournalError, match="its inputs"):
        run(80, 2 * A, path=path)


def test_an_input_that_is_never_drawn_gets_a_caution():
    source = rs.PythonSimulator(lambda rng, w, x: w * x["a"].sample(rng), WEIGHTS, inputs=both())
    (caution,) = rs.run(rs.Selection(source), EQUAL, budget=80, key=0).cautions()
    assert "No run drew from the input 'b'" in caution


def test_what_is_not_supported_is_refused_by_name():
    inputs = both()
    source = rs.PythonSimulator(total, WEIGHTS, inputs=inputs)
    problem = rs.Selection(source)
    refused = {
        "cases=": lambda: rs.PythonSimulator(total, 2, inputs=inputs, cases=5),
        "series=": lambda: rs.PythonSimulator(total, 2, inputs=inputs, series=True),
        "Surface": lambda: rs.PythonSimulator(total, inputs=inputs),
        "rs.Fitted": lambda: rs.PythonSimulator(total, 2, inputs={"a": dist.Normal()}),
        "family=": lambda: rs.Selection(source, family=dist.Gamma),
        "known=": lambda: rs.Selection(source, known={"scale": 1.0}),
        "KN": lambda: rs.run(problem, rs.selection.KN(0.1), key=0),
        "Feasibility": lambda: rs.run(rs.Feasibility(source), budget=50, key=0),
        "on_error": lambda: rs.run(problem, budget=50, key=0, on_error=0.0),
        "no mean": lambda: rs.JaxSimulator(lambda k, w, x: x["a"].mean, 2, inputs=inputs),
        "at least 5": lambda: rs.Fitted(dist.Normal, [1.0, 2.0]),
        "possible under": lambda: rs.Fitted(dist.Exponential, B),
        "how they vary": lambda: rs.Fitted(rs.Empirical, np.ones(9)),
    }
    for name, attempt in refused.items():
        with pytest.raises((TypeError, ValueError, AttributeError), match=name):
            attempt()


@pytest.mark.slow
def test_intervals_cover_the_real_system_and_noise_adds_no_variance():
    def simulate(key, _, inputs):
        noise = 20 * jax.random.normal(jax.random.fold_in(key, 9))
        return inputs["a"].sample(key, (20,)).sum() + noise + 0 * inputs["b"].sample(key)

    def problem(key):
        inputs = both(dist.Exponential, rs.Empirical, jax.random.exponential(key, (50,)))
        return rs.Selection(rs.JaxSimulator(simulate, 1, inputs=inputs))

    results = rs.replicate(problem, EQUAL, budget=400, replications=500, key=0).results
    (low, high), found = results.interval(), parts(results)
    assert abs(np.mean((low < 20) & (high > 20)) - 0.95) < 0.04
    assert np.mean(np.abs(results.utilities - 20) < 1.96 * found["runs"] ** 0.5) < 0.6
    # The 12 noisy coordinates of b would add this much. What is left is the part above its mean.
    bias = 12 * 400 / 400 / len(B)
    assert np.mean(found["b"]) < bias / 3


@pytest.mark.slow
def test_a_tail_and_a_constraint_have_the_errors_of_their_closed_forms():
    def simulate(key, scale, inputs):
        return {"loss": scale * inputs["a"].sample(key), "level": inputs["b"].sample(key)}

    source = rs.JaxSimulator(simulate, WEIGHTS, inputs=both(), outputs=("loss", "level"))
    bound = B.mean() - B.std() / 10
    problem = rs.Selection(
        source,
        lambda y: rs.utilities.CVaR(0.9)(y["loss"]),
        minimize=True,
        subject_to={"level": lambda y: y["level"].mean - bound},
    )
    result = rs.run(problem, EQUAL, budget=4000, key=0)
    tail = WEIGHTS * A.mean() * (1 + np.log(10))
    np.testing.assert_allclose(parts(result)["a"] ** 0.5, tail / 40**0.5, rtol=0.12)
    stderr = B.std() * np.sqrt(1 / 100 + 1 / 2000)
    np.testing.assert_allclose(result.constraint_stderr, stderr, rtol=0.02)
    chance = stats.norm.cdf(result.constraints[:, 0] / stderr)
    np.testing.assert_allclose(result.prob_feasible, chance, atol=0.02)


@pytest.mark.slow
def test_an_interval_follows_a_steep_response_to_its_input():
    def steep(key, _, inputs):
        return inputs["a"].sample(key, (40,)).mean() ** 5

    source = rs.JaxSimulator(steep, 1, inputs={"a": rs.Fitted(dist.Exponential, A)})
    result = rs.run(rs.Selection(source), EQUAL, budget=2000, key=0)
    exact = float(result.utilities[0]) * (40 / stats.gamma(40).ppf([0.975, 0.025])) ** 5
    (low,), (high,) = result.interval()
    assert result.utilities + 2 * result.stderr < exact[1] / 2
    assert low < exact[0] and high == pytest.approx(exact[1], rel=0.2)


@pytest.mark.slow
def test_certify_gives_up_only_when_the_data_cannot_decide():
    def simulate(key, design, inputs):
        return design[0] * inputs["a"].sample(key) + design[1] + inputs["b"].sample(key)

    def certified(lead):
        designs = np.array([[1, 0], [0, A.mean() + lead]])
        problem = rs.Selection(rs.JaxSimulator(simulate, designs, inputs=both()))
        return rs.run(problem, rs.selection.Certify(0.05), budget=200_000, key=0)

    close, clear = certified(0.2), certified(1.5)  # The mean of a has an error of 0.37.
    assert not close.guaranteed and close.still_needed == np.inf and close.samples < 100_000
    assert "no number of runs" in str(close) and "More data on 'a'" in str(close)
    apart = np.sqrt(A.mean() ** 2 / 40 + parts(close)["runs"].sum())
    chance = stats.norm.cdf(np.diff(close.utilities)[0] / apart)
    assert close.prob_best[1] == pytest.approx(chance, abs=0.03)
    assert clear.guaranteed and clear.best == 1 and not clear.proved
