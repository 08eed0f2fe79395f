"""`run`: one policy, one problem, one result."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array, UInt32

from rsjax.engine.loop import Outcome, play, raise_on_failure
from rsjax.engine.plan import Plan, make_plan
from rsjax.engine.protocols import Policy, Problem
from rsjax.numerics.arrays import is_traced
from rsjax.numerics.random import as_key, key_words


@eqx.filter_jit
def _play_once(plan: Plan, words: UInt32[Array, "2"]) -> Outcome:
    outcome = play(plan, as_key(words))
    return outcome._replace(result=outcome.result.completed(), metrics={})


def run(
    problem: Problem,
    policy: Policy | None = None,
    *,
    budget: Any = None,
    key: Any,
    trace: bool = False,
) -> Any:
    """Spend a budget on a problem and return the decision."""
    plan, example = make_plan(problem, policy, budget, trace=trace)
    outcome = _play_once(plan, key_words(key))
    if not is_traced(outcome):
        raise_on_failure(example, outcome)
    return dataclasses.replace(outcome.result, names=example.source.names)
