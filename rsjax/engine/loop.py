"""One replication as a compiled loop. Batching and devices are added around it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, PyTree

from rsjax.engine.blocks import BlockPolicy
from rsjax.engine.faults import Fault
from rsjax.engine.keys import Keys
from rsjax.engine.plan import Plan
from rsjax.engine.protocols import Policy, Problem, Result
from rsjax.engine.status import Status
from rsjax.engine.steps import Carry, Steps
from rsjax.numerics.arrays import cast_floats, put
from rsjax.numerics.tracing.control import in_strides


class Outcome(NamedTuple):
    """All that one replication yields. `curves` holds the metrics at each checkpoint."""

    result: Result
    metrics: dict[str, Array]
    curves: dict[str, Array]
    fault: Fault


def conclude(
    policy: Policy, task: PyTree, state: PyTree, keys: Keys, spent: ArrayLike, status: ArrayLike
) -> Result:
    """The policy's decision, with the number of samples and the status filled in."""
    result = policy.decide(task, state, keys.decide)
    status = jnp.where(status == Status.OK, result.status, status).astype(jnp.int32)
    samples = jnp.asarray(spent, jnp.int32)
    return dataclasses.replace(result, samples=samples, spent=samples, status=status)


def instantiate(plan: Plan, keys: Keys) -> tuple[Problem, Policy, Int[Array, ""]]:
    """One replication's problem, policy and budget, in the problem's precision."""
    problem = plan.problem if isinstance(plan.problem, Problem) else plan.problem(keys.instance)
    problem = problem if plan.alone else problem.in_batch()
    runs = plan.planned_runs(problem.task)
    budget: Any = runs if problem.static_budget else jnp.asarray(runs, jnp.int32)
    policy = plan.policy if plan.prepared else plan.policy.prepare(problem.task, budget)
    return *cast_floats((problem, policy), problem.dtype), budget


def play(
    plan: Plan,
    key: PRNGKeyArray,
    checkpoints: Int[Array, " c"] | None = None,
    devices: Sequence[object] = (),
    stride: int = 1,
    idle: Bool[Array, ""] | None = None,
    periodic: bool = False,
) -> Outcome:
    """Run one replication to its end, scoring it at each checkpoint on the way.

    `devices` share the observations of a policy that asks for blocks of them. The loop asks
    whether to go on once in `stride` steps; if `periodic`, replications that all go in step take
    whole periods instead. An `idle` replication need take no step at all.
    """
    keys = Keys.split(key)
    problem, policy, budget = instantiate(plan, keys)
    steps = Steps(plan, problem, policy, budget, keys)
    task, dtype, limit = steps.task, steps.dtype, steps.limit
    in_blocks = isinstance(policy, BlockPolicy)

    def advance(carry: Carry, until: Array) -> Carry:
        def unfinished(carry: Carry) -> Array:
            going = steps.may_go_on(carry, until)
            return going if idle is None else going & ~idle

        if in_blocks:
            return jax.lax.while_loop(unfinished, lambda c: steps.block(c, until, devices), carry)
        if problem.source.series:
            return in_strides(unfinished, lambda c: steps.stretch(c, until), carry, 1)
        if periodic and steps.in_step:
            return steps.in_periods(carry, until)
        return in_strides(unfinished, steps.single, carry, stride)

    def assess(carry: Carry) -> tuple[Result, dict[str, Array]]:
        result = conclude(policy, task, carry.state, keys, carry.spent, carry.fault.status)
        scores = {} if plan.alone else problem.score(carry.world, result)
        if carry.paid is not None:
            spent = (
                carry.paid.total if steps.prices is None else jnp.minimum(carry.paid.total, limit)
            )
            result, scores = dataclasses.replace(result, spent=spent), scores | {"spent": spent}
        return result, {
            name: jnp.where(result.ok, jnp.asarray(value, dtype), jnp.nan)
            for name, value in scores.items()
        }

    def visit(stops: Array, carry: Carry) -> tuple[Carry, dict[str, Array]]:
        def to_next_stop(progress: tuple) -> tuple:
            number, carry, curves = progress
            carry = advance(carry, jnp.minimum(stops[number], limit))
            return number + 1, carry, put(curves, number, assess(carry)[1])

        names = jax.eval_shape(lambda carry: assess(carry)[1], carry)
        first = (0, carry, {name: jnp.zeros(len(stops), dtype) for name in names})
        return jax.lax.while_loop(lambda p: p[0] < len(stops), to_next_stop, first)[1:]

    carry = steps.first()
    curves: dict[str, Array] = {}
    if checkpoints is None:
        carry = advance(carry, limit)
    else:
        # The budget is one more stop of the same loop, so the step is compiled once.
        carry, curves = visit(jnp.append(checkpoints, limit).astype(jnp.result_type(limit)), carry)
        curves = {name: values[:-1] for name, values in curves.items()}
    if steps.spends_all and not in_blocks:
        carry = carry._replace(state=policy.after_budget(task, carry.state))
    result, metrics = assess(carry)
    result = result if plan.alone else result.for_stack()
    return Outcome(dataclasses.replace(result, trace=carry.trace), metrics, curves, carry.fault)
