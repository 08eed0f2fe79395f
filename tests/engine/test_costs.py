"""Budgets in units of cost, and in seconds."""

import json
import sys
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import rsjax as rs
from rsjax.engine.study import meter
from rsjax.selection import KN, OCBA, PASS, Certify, Equal, KnowledgeGradient, SequentialHalving

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.ReliabilityWarning")

COSTS = np.array([0.1, 0.4, 2.5])
THREE = dist.Normal(np.array([1.0, 1.2, 1.4]), 1.0)


@pytest.mark.parametrize("policy", [None, OCBA()], ids=["default", "OCBA"])
def test_two_normals_approach_the_closed_form(policy):
    problem = rs.Selection(dist.Normal(np.array([0.0, 0.1]), np.array([1.0, 2.0])), costs=[1, 25])
    result = rs.run(problem, policy, budget=200_000.5, key=0)
    # Each spread has an error of 1%.
    assert result.counts[0] / result.counts[1] == pytest.approx(1 / 2 * 25**0.5, rel=0.04)
    assert 200_000.5 - 25 < result.spent == result.counts @ np.array([1, 25]) <= 200_000.5
    more = result.next_runs(1e6) + result.counts
    assert more[0] / more[1] == pytest.approx(2.5, rel=0.04)
    assert 1e6 - 1 < result.next_runs(1e6) @ np.array([1, 25]) <= 1e6


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [Equal(), SequentialHalving(), KnowledgeGradient(), KN(0.01), PASS(), Certify(0.01)],
    ids=lambda p: type(p).__name__,
)
def test_every_policy_stops_at_the_budget_in_a_run_and_in_a_study(x64, tmp_path, policy):
    problem = rs.Selection(THREE, costs=COSTS)
    for path in (None, tmp_path / "study.jsonl"):
        result = rs.run(problem, policy, budget=120.3, key=0, path=path)
        assert result.spent == pytest.approx(result.counts @ COSTS)
        assert 120.3 - 2.5 < result.spent < 120.3 + 1e-9


@pytest.mark.slow
def test_costs_from_outputs_overspend_by_at_most_the_last_run(tmp_path):
    problem = rs.Selection(dist.LogNormal(np.arange(3.0), 1.0), costs=lambda y: y)
    result = rs.run(problem, budget=300, key=0, trace=True, path=tmp_path / "study.jsonl")
    paid = np.cumsum(result.trace.observations)
    assert paid[-2] < 300 <= paid[-1] == pytest.approx(result.spent)
    with rs.Study(problem, budget=400, key=0, path=tmp_path / "study.jsonl") as study:
        assert study.spent == pytest.approx(result.spent) and not study.done
    compiled = rs.run(problem, budget=300, key=0)
    assert (
        300
        <= float(compiled.spent)
        == pytest.approx(float(compiled.costs @ compiled.counts), rel=0.2)
    )


def test_a_study_holds_back_what_pending_runs_will_cost():
    problem = rs.Selection(rs.External(["a", "b", "c"]), costs={"c": 2.5, "b": 0.4, "a": 0.1})
    study = rs.Study(problem, Equal(), budget=9.05, key=0)
    asked = study.ask(100)
    assert 9 <= COSTS[asked].sum() + 1e-9 < 9.06
    study.tell(asked, np.arange(len(asked)) / 3)
    assert study.done
    with pytest.raises(ValueError, match="less than these observations cost"):
        study.tell("c", 1.0)


@pytest.mark.slow
def test_replications_compare_and_gradients_take_a_budget_in_cost():
    def make(mean):
        return rs.Selection(dist.Normal(jnp.stack([0.0, mean]), 1.0), costs=[0.5, 1.0])

    found = rs.compare(make(0.5), [Equal()], budgets=[7.6, 30.1], replications=4096, key=0)
    assert np.all(found["Equal"]["samples"].mean == [10, 40])
    reps = rs.replicate(
        make(0.5), Equal(), budget=30.1, checkpoints=[7.6, 15.1], replications=64, key=0
    )
    assert np.all(reps.curves["spent"].mean == [7.5, 15])
    # With five of each, the chance is Phi(mean / sqrt(2 / 5)).
    slope = rs.gradient(
        lambda mean: (make(mean), Equal()), 0.5, budget=7.6, replications=20_000, key=0
    )
    exact = np.exp(-(0.5**2) / 0.8) / np.sqrt(2 * np.pi * 0.4)
    assert abs(slope.mean - exact) < 4 * slope.stderr


def test_allocate_takes_the_problems_costs_and_their_gradient():
    def ratio(cost):
        problem = rs.Selection(dist.Normal(np.arange(2.0), 1.0), costs=jnp.stack([1.0, cost]))
        weights = rs.allocate(problem, "ocba").weights
        return weights[1] / weights[0]

    # The shares of the budget go as the roots of the costs.
    assert jax.value_and_grad(ratio)(4.0) == pytest.approx((2, 0.25), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "budget", "message"),
    [
        ({"costs": COSTS}, 5.9, "which cost 6 in all"),
        ({"costs": [1, 0, 1]}, 99, "costs must be positive"),
        ({"costs": [1, 2]}, 99, "costs"),
        ({"costs": "seconds"}, 99, "no outputs="),
        ({"costs": lambda y: y}, 9999, "cost of a run was negative"),
    ],
)
def test_bad_costs_and_small_budgets_are_refused(options, budget, message):
    with pytest.raises(ValueError, match=message):
        rs.run(rs.Selection(THREE, **options), budget=budget, key=0)


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when a test moves it."""
    fake = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(meter, "time", types.SimpleNamespace(monotonic=lambda: fake.now))
    return fake


def test_seconds_are_spent_as_costs_and_a_resume_knows_what_is_left(clock, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "study.jsonl"

    def spend(seconds):
        with rs.Study(rs.Selection(rs.External(2)), seconds=seconds, key=0, path=path) as study:
            while not study.done:
                index = study.ask()
                clock.now += (1, 16)[index]
                study.tell(index, rng.normal())
            return study.result()

    assert 1000 <= spend(1000).spent < 1016
    clock.now += 1e6
    result, journal = spend(4000), rs.read_journal(path)
    assert 4000 <= result.spent == journal.elapsed == journal.seconds.sum() < 4016
    assert result.counts[0] / result.counts[1] == pytest.approx(4, rel=0.2)
    assert json.loads(path.read_text().splitlines()[0])["version"] == 1


def test_a_run_that_is_under_way_at_the_end_is_waited_for(clock):
    def slow(rng, index):
        clock.now += 3
        return rng.normal()

    result = rs.run(rs.Selection(rs.PythonSimulator(slow, 2)), seconds=20, key=0)
    assert (result.samples, result.spent) == (7, 21)
    assert result.title().endswith("after 7 observations in 21.0 seconds")


@pytest.mark.skipif(sys.platform == "win32", reason="needs sleep")
@pytest.mark.slow
def test_a_timed_command_counts_its_limit_and_takes_turns():
    source = rs.CommandSimulator(
        ["sleep", "{value}"], {"quick": 0.01, "stuck": 60}, timed=True, timeout=0.5
    )
    start = time.monotonic()
    result = rs.run(rs.Selection(source, minimize=True), budget=6, key=0, trace=True)
    assert result.failures.tolist() == [0, 3] and result.utilities[1] == 0.5
    assert 0.01 < result.utilities[0] < (time.monotonic() - start - 1.5) / 3
    assert np.diff(result.trace.actions).all()
    assert "3 of 6 runs reached the time limit" in result.notes[0]
