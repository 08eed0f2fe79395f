"""From a policy's last state to a result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rsjax.engine.status import Status
from rsjax.numerics import random
from rsjax.numerics.arrays import is_traced
from rsjax.numerics.small_matrices import diagonal
from rsjax.selection.model import constraints
from rsjax.selection.model.beliefs import Beliefs, needs_data
from rsjax.selection.model.doubt import doubts
from rsjax.selection.model.evidence import Evidence
from rsjax.selection.model.pairing import correlation
from rsjax.selection.model.records import first_runs
from rsjax.selection.model.state import State
from rsjax.selection.result import ModelledResult, SelectionResult, finite
from rsjax.selection.task import Task
from rsjax.stats.models.families import Summary

Rule = Callable[[Task, State, PRNGKeyArray], Array]


class Appraisal(NamedTuple):
    """What the model says of every alternative's signed criteria."""

    beliefs: Beliefs
    evidence: Evidence
    variance: Float[Array, "k c"]
    stderr: Float[Array, "k c"]
    status: Int[Array, ""]


def appraise(task: Task, state: State) -> Appraisal:
    """Estimate every criterion, with its error."""
    counts, summaries, family = state.counts, state.summaries, task.family
    beliefs = Beliefs(task, summaries, state.prior)

    def estimated(summaries: Summary, guard: bool) -> tuple[Array, Array]:
        value, covariance = task.each(
            functools.partial(task.estimates_of, guard=guard, curvature=False), summaries
        )
        return value, diagonal(covariance)

    value, variance = estimated(beliefs.reported("stderr").summaries, guard=False)
    if family.has_boundary:  # There the plug-in variance of zero would claim too much.
        variance = jnp.where(variance > 0, variance, estimated(summaries, guard=True)[1])
    enough = (counts >= family.least_samples)[:, None]
    doubt, head = doubts(task, summaries, value, variance), first_runs(task, state)
    pairing = correlation(task, head, counts) if task.paired and head is not None else None
    stderr = jnp.where(enough, jnp.maximum(jnp.sqrt(variance / counts[:, None]), doubt), jnp.inf)
    support = jax.vmap(family.support)(summaries).reshape(task.size, -1)
    known = jnp.where(enough, variance, jnp.inf)
    failed = jnp.any(enough & (jnp.isnan(value) | jnp.isnan(variance)))
    unfitted = jnp.any(enough[:, 0] & ~jax.vmap(family.fitted)(summaries))
    return Appraisal(
        dataclasses.replace(beliefs, doubt=doubt, pairing=pairing),
        Evidence.of(value, known, doubt, support, counts, pairing),
        finite(variance),
        stderr.astype(task.dtype),
        jnp.where(unfitted, Status.BAD_FIT.value, failed * Status.BAD_ESTIMATE.value),
    )


@functools.singledispatch
def summarise(task: Task, state: State, rule: Rule, key: PRNGKeyArray) -> ModelledResult:
    """Estimate every utility, and select by `rule`. A task with another goal registers its own."""
    found, counts = appraise(task, state), state.counts
    values, stderr, seen = found.evidence.value, found.stderr[:, 0], state.counts > 0
    estimated = state._replace(
        value=jnp.where(seen, values[:, 0], 0), variance=found.variance[:, 0]
    )
    scores = rule(task, estimated, key)
    if jnp.shape(scores) != (task.size,):
        raise ValueError(f"rule must return {task.size} scores, not shape {jnp.shape(scores)}.")
    undefined = jnp.any((counts >= task.family.least_samples) & jnp.isnan(scores))
    status = jnp.where(found.status == 0, undefined * Status.BAD_ESTIMATE.value, found.status)
    feasible = constraints.is_feasible(values) & seen if task.others else None
    best = _selected(task, scores, feasible, key)
    unseen: Array | float = jnp.nan
    if not needs_data(task, state.prior):
        unseen, spread = found.beliefs.moments()
        stderr = jnp.where(seen, stderr, jnp.sqrt(spread))
    result = SelectionResult(
        best=jnp.where(status == 0, best, -1),
        counts=counts,
        utilities=task.sign * jnp.where(seen, values[:, 0], unseen).astype(task.dtype),
        stderr=stderr.astype(task.dtype),
        _beliefs=found.beliefs,
        _evidence=found.evidence,
        model=task.family.name,
        _head=None if task.paired and task.family.distribution is None else first_runs(task, state),
        status=status,
    )
    if task.others:
        result = dataclasses.replace(
            result,
            feasible=feasible,
            constraints=jnp.where(seen[:, None], values[:, 1:], jnp.nan),
            constraint_stderr=found.stderr[:, 1:],
            constraint_names=task.other_names,
            nearest_miss=jnp.where(
                best < 0, constraints.nearest_miss(values, found.variance, seen), -1
            ),
        )
    return detached(task, result)


def _selected(
    task: Task, scores: Float[Array, " k"], feasible: Bool[Array, " k"] | None, key: PRNGKeyArray
) -> Int[Array, "*top"]:
    if feasible is not None:
        allowed = jnp.where(feasible, jnp.maximum(scores, jnp.finfo(task.dtype).min), -jnp.inf)
        return jnp.where(jnp.any(feasible), random.argmax(allowed, key), -1)
    return random.argmax(scores, key) if task.top == 1 else random.ranking(scores, key)[: task.top]


def detached(task: Task, result: ModelledResult) -> ModelledResult:
    """The result, without its posterior if the utility closes over values that are being traced.

    Such a utility would be unusable once the present transformation has ended.
    """

    def criteria(task: Task) -> Array:
        return task.estimates_of(task.family.empty(task.dtype), 0)[0]

    if (task.utility is None and not task.others) or not is_traced(
        jax.make_jaxpr(criteria)(task).consts
    ):
        return result
    return result.without_posterior()
