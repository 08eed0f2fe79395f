"""Checking the arguments that every driver shares."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from rsjax.engine.costs import Costs, costs_of, with_rounding
from rsjax.engine.limits import TRACE
from rsjax.engine.protocols import UNLIMITED, Policy, Problem
from rsjax.engine.sources.distributions import DistributionSource
from rsjax.engine.sources.simulators import PythonSimulator
from rsjax.engine.stretches import Extends
from rsjax.numerics.arrays import (
    as_count,
    as_positive,
    as_size,
    concrete,
    is_traced,
    namespace,
)
from rsjax.numerics.tracing.control import depends_on

Sampler = Callable[[PRNGKeyArray], Problem]
Counts = ArrayLike | Sequence[int]
Seed = int | np.integer | PRNGKeyArray


class Plan(NamedTuple):
    """A checked problem, policy and budget, ready to enter a compiled program.

    Attributes:
        problem: The problem, or a function that draws one from a key.
        policy: The policy, prepared unless `prepared` is False.
        budget: An array, so that a new value compiles nothing; an int where shapes follow it.
        prepared: False when each drawn problem has its own task to prepare for.
        trace: Whether to record every action and observation.
        alone: Whether it is a single run, which is not scored and keeps what its cautions need.
        funds: What may be spent, where runs have costs. `budget` is then only the most runs.
    """

    problem: Problem | Sampler
    policy: Policy
    budget: Int[Array, ""] | int
    prepared: bool
    trace: bool
    alone: bool = False
    funds: Float[Array, ""] | None = None

    def planned_runs(self, task: PyTree) -> Int[Array, ""] | int:
        """The budget that a policy starts from, in runs."""
        costs = costs_of(task)
        return (
            self.budget
            if costs is None or self.funds is None
            else costs.runs_for(self.funds, self.budget)
        )


class _Suited(eqx.Module):
    """A sampler whose problems are modelled as a policy needs."""

    sampler: Sampler
    policy: Policy
    room: int | None = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Problem:
        return self.sampler(key).suited_to(self.policy).with_room(None, self.room)


def make_plan(
    problem: Problem | Sampler,
    policy: Policy | None,
    budget: ArrayLike | None,
    *,
    trace: bool = False,
    stop: object = None,
    is_timed: bool = False,
    room: int | None = None,
) -> tuple[Plan, Problem]:
    """The plan, and one instance of its problem.

    A run with a rule to `stop` it, or a time limit, may need no budget. `room` is as for
    `Problem.with_room`.
    """
    example = _example(problem)
    is_stopped = (is_timed or stop is not None) and example.open_ended
    if policy is None and budget is None and isinstance(stop, Policy):
        policy = stop  # A guarantee is reached soonest by its own sampling rule.
    limit, funds = _limits(example, budget, trace)
    plan = Plan(problem, policy, limit, True, trace, funds=funds)  # type: ignore[arg-type]
    runs = plan.planned_runs(example.task)
    policy = example.default_policy(runs) if policy is None else policy  # type: ignore[arg-type]
    _check_policy(policy, example)
    known = concrete(runs)
    suited = example.suited_to(policy).with_room(
        None if known is None or known == UNLIMITED else int(known), room
    )
    if suited is not example:
        example, room = suited, getattr(suited.task, "head", None)
        problem = suited if isinstance(problem, Problem) else _Suited(problem, policy, room)
    if budget is None and not (policy.stops_itself or is_stopped):
        what = "number of observations" if funds is None else "most to spend"
        raise ValueError(
            f"Give budget=, the {what}: {type(policy).__name__} does not stop by itself."
        )
    if isinstance(example.source, DistributionSource):
        example.source.check_precision(example.dtype)
    prepared = policy.prepare(example.task, runs)  # type: ignore[arg-type]
    if not isinstance(problem, Problem):
        sampler = problem
        if depends_on(lambda key: sampler(key).task, jax.random.key(0)):
            return plan._replace(problem=problem, policy=policy, prepared=False), example
    return plan._replace(problem=problem, policy=prepared), example


def _limits(problem: Problem, budget: ArrayLike | None, trace: bool) -> tuple[Any, Any]:
    """The most runs, and the most that they may cost."""
    if budget is None and (trace or problem.static_budget):
        raise ValueError("Give budget=: here the size of the result follows it.")
    costs, cases, funds = costs_of(problem.task), problem.source.cases, None
    if costs is not None and not costs.are_durations:
        funds = np.asarray(np.inf) if budget is None else as_positive(budget, "budget")
        if funds.ndim:
            raise ValueError(f"budget must be one number, not {budget!r}.")
        budget = _most_traced(costs, funds) if trace else None
    as_budget = as_size if trace or problem.static_budget else as_count
    limit: Any = as_budget(UNLIMITED if budget is None else budget, "budget")
    if cases is not None and not cases.repeats:
        cells = min(cases.size * (problem.source.size or 1), UNLIMITED)
        limit = as_budget(namespace(limit).minimum(limit, cells), "budget")
    if trace:
        TRACE.check(limit)
    return limit, funds


def _most_traced(costs: Costs, funds: ArrayLike) -> int:
    if costs.known is None or is_traced((costs.known, funds)):
        raise ValueError(
            "A trace needs to know the most runs, which these costs do not say. Use rs.run."
        )
    return max(int(with_rounding(funds) / costs.known.min()), 1)


def check_runnable(problem: Problem) -> None:
    """Refuse a problem whose observations only the user can supply."""
    if not problem.source.jittable and not isinstance(problem.source, PythonSimulator):
        raise TypeError(
            "An External source has no simulator to run. Use rs.Study to ask and tell, or wrap "
            "your function in rs.PythonSimulator."
        )


def _example(problem: Problem | Sampler) -> Problem:
    is_sampler = not isinstance(problem, Problem | type) and not hasattr(problem, "log_prob")
    example = problem(jax.random.key(0)) if is_sampler and callable(problem) else problem
    if not isinstance(example, Problem):
        raise TypeError(
            "problem must be a problem such as rs.Selection(...), or a function from a key to "
            f"one, not {type(example).__name__}."
        )
    return example


def _check_policy(policy: object, problem: Problem) -> None:
    if isinstance(policy, type) and issubclass(policy, Policy):
        raise TypeError(f"policy must be an instance: write {policy.__name__}(...).")
    if not isinstance(policy, Policy):
        raise TypeError(
            f"policy must be a policy such as rs.selection.OCBA(), not {policy!r}. "
            "Pass budget= and key= by name."
        )
    name, kind = type(policy).__name__, type(problem).__name__
    if not isinstance(problem.task, policy.task_type):
        raise TypeError(f"{name} is a policy for another kind of problem than {kind}.")
    special = "a series" if problem.source.series else "inputs=" if problem.source.inputs else ""
    if special and not (isinstance(policy, Extends) and policy.takes_series):
        raise ValueError(
            f"{name} on a {kind} is for independent runs, and cannot take {special}. A Selection "
            "or a Pareto can, with the default policy, Equal, OCBA or Certify."
        )
    if problem.source.common_random_numbers and not policy.allows_common_random_numbers:
        raise ValueError(
            f"{name} assumes independent observations, but the source has "
            f"{'common_random_numbers=True' if problem.source.cases is None else 'cases'}. Leave "
            "out the policy, or use one that allows for that, such as rs.selection.OCBA or KN."
        )
