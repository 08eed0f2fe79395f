"""From finished data to a selection."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rsjax.engine.status import Status, status_of
from rsjax.inference.data import Data
from rsjax.inference.joint import JointPosterior
from rsjax.numerics import random
from rsjax.numerics.arrays import finite
from rsjax.ranking import constraints
from rsjax.ranking.result import ModelledResult, Rule, detached, shared_fields, summarise
from rsjax.ranking.task import Task
from rsjax.selection.result import SelectionResult


@summarise.register
def _summarise(task: Task, data: Data, rule: Rule, key: PRNGKeyArray) -> ModelledResult:
    posterior = JointPosterior.of(task, data)
    found = posterior.evidence
    seen = (data.counts > 0) | posterior.proper
    status = status_of(posterior)
    values, stderr, scores = found.value, jnp.sqrt(found.error), rule(found)
    if jnp.shape(scores) != (task.size,):
        raise ValueError(f"rule must return {task.size} scores, not shape {jnp.shape(scores)}.")
    broken = (status == 0) & jnp.any(posterior.proper & (data.counts > 0) & jnp.isnan(scores))
    status = jnp.where(broken, Status.BAD_ESTIMATE.value, status)
    feasible = constraints.is_feasible(values) & seen if task.others else None
    best = _selected(task, scores, feasible, key)
    result = SelectionResult(
        best=jnp.where(status == 0, best, -1),
        utilities=task.sign * jnp.where(seen, values[:, 0], jnp.nan),
        stderr=stderr[:, 0],
        status=status,
        **shared_fields(posterior),
    )
    if task.others:
        variance = jnp.where(found.error < jnp.inf, finite(found.error * data.counts[:, None]), 0)
        result = dataclasses.replace(
            result,
            feasible=feasible,
            constraints=jnp.where(seen[:, None], values[:, 1:], jnp.nan),
            constraint_stderr=stderr[:, 1:],
            constraint_names=task.other_names,
            nearest_miss=jnp.where(best < 0, constraints.nearest_miss(values, variance, seen), -1),
        )
    return detached(task, result)


def _selected(
    task: Task, scores: Float[Array, " k"], feasible: Bool[Array, " k"] | None, key: PRNGKeyArray
) -> Int[Array, "*top"]:
    if feasible is not None:
        allowed = jnp.where(feasible, jnp.maximum(scores, jnp.finfo(task.dtype).min), -jnp.inf)
        return jnp.where(jnp.any(feasible), random.argmax(allowed, key), -1)
    return random.argmax(scores, key) if task.top == 1 else random.ranking(scores, key)[: task.top]
