"""A differentiable relaxation of a policy's runs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rsjax.engine.plan import Sampler, make_plan
from rsjax.engine.protocols import Problem
from rsjax.inference.truth import divisible, knows_truth, true_moments
from rsjax.numerics import random
from rsjax.numerics.arrays import as_positive, as_size, cast_floats
from rsjax.numerics.tracing.promotion import standard_promotion
from rsjax.ranking.score_policy import ScorePolicy
from rsjax.ranking.state import State
from rsjax.ranking.static import Static
from rsjax.ranking.task import Task
from rsjax.selection.policies.bayesian.base import BayesianPolicy
from rsjax.selection.problem import Selection


@standard_promotion
def relaxed_loss(
    problem: Selection | Sampler,
    policy: Any,
    *,
    budget: Any,
    key: Any,
    metric: str = "eoc",
    replications: int = 1024,
    stages: int = 20,
    temperature: ArrayLike = 1.0,
) -> Float[Array, ""]:
    """A differentiable stand-in for a policy's expected opportunity cost, or for `1 - PCS`.

    After the first stage, the budget goes out in `stages` parts of fractional observations. `n`
    of them add `n U + v sqrt(n) Z` to an alternative's sum, where `v` is the delta-method
    standard deviation. Each stage's shares are proportional to `count * exp(score / temperature)`,
    for standardised scores; like an argmax, that comes to rest when the scores are equal. The
    final choice is a softmax. Use `eqx.filter_grad` for the gradient in the whole policy.

    Args:
        problem: A `Selection` over a numpyro distribution, or a function from a key to one.
        policy: `Static`, or a `ScorePolicy` whose score reads only the state's `value`,
            `variance`, `counts`, `spent` and `budget`.
        budget: The number of observations in a run.
        key: An int seed or a JAX key.
        metric: "eoc" or "pcs".
        replications: The number of relaxed runs to average.
        stages: The number of decisions in each.
        temperature: Lower is closer to the real policy, and gives noisier gradients.
    """
    if metric not in ("eoc", "pcs"):
        raise ValueError(f"metric must be 'eoc' or 'pcs', not {metric!r}.")
    plan, example = make_plan(problem, policy, budget)
    check_relaxable(example, policy)
    sizes = as_size(replications, "replications"), as_size(stages, "stages")
    settings: Any = (plan.budget, as_positive(temperature, "temperature"), metric, *sizes)
    return _mean_loss(problem, policy, random.as_key(key), *settings)


def check_relaxable(example: Problem, policy: Any) -> None:
    if (
        not isinstance(example, Selection)
        or example.task.top > 1
        or example.task.others
        or example.task.size < 2
    ):
        raise TypeError("Tuning serves an rs.Selection of the one best among several alternatives.")
    if not knows_truth(example.task, example.source):
        raise ValueError(
            "Tuning needs the truth: build the problem on a numpyro distribution or rs.Recorded."
        )
    relaxable = isinstance(policy, Static | ScorePolicy) and not isinstance(policy, BayesianPolicy)
    arrays = [leaf for leaf in jax.tree.leaves(policy) if eqx.is_inexact_array(leaf)]
    if not relaxable or not [a for a in arrays if a is not getattr(policy, "n0_fraction", None)]:
        raise ValueError(
            f"{type(policy).__name__} has nothing to tune: no floating-point array enters its "
            "score smoothly. Use SmoothOCBA, Static, or a ScorePolicy with array fields; "
            "or pass method='real' to rs.tune."
        )


@eqx.filter_jit
def _mean_loss(
    problem: Any, policy: Any, key: Array, budget: Array, temperature: Array,
    metric: str, replications: int, stages: int,
) -> Array:  # fmt: skip
    def one(key: PRNGKeyArray) -> Array:
        instance_key, noise_key, ask_key = jax.random.split(key, 3)
        instance: Any = problem if isinstance(problem, Problem) else problem(instance_key)
        instance, rule, softness = cast_floats((instance, policy, temperature), instance.dtype)
        task = instance.task
        truth, variance = true_moments(task, instance.source)
        variance, regret = divisible(variance, truth), jnp.max(truth) - truth
        start = rule.start(task, budget, ask_key)
        noise = jnp.sqrt(variance) * random.normal(noise_key, (stages + 1, task.size), task.dtype)
        first = jnp.full(task.size, start.n0, task.dtype)
        portion = (budget - jnp.sum(first)) / stages

        def stage(carry: tuple[Array, Array], draw: tuple[Array, Array]) -> tuple[Any, None]:
            counts, errors = carry
            moments = start.summaries.moments._replace(count=counts)
            state = start._replace(
                value=truth + errors / counts,
                variance=variance,
                spent=jnp.sum(counts),
                summaries=start.summaries._replace(moments=moments),
            )
            shares = _shares(rule, task, state, random.substream(ask_key, 0, draw[0]), softness)
            extra = portion * shares + 1e-4  # The root below has no slope at zero.
            return (counts + extra, errors + jnp.sqrt(extra) * draw[1]), None

        begun = (first, jnp.sqrt(first) * noise[0])
        (counts, errors), _ = jax.lax.scan(stage, begun, (jnp.arange(stages), noise[1:]))
        blur = 0.1 * jnp.sqrt(
            variance[jnp.argmax(truth)] * task.size / budget + jnp.min(variance) / budget
        )
        choice = jax.nn.softmax((errors / counts - regret) / blur)
        return jnp.sum(choice * (regret if metric == "eoc" else regret > 0))

    return jnp.mean(jax.vmap(one)(jax.random.split(key, replications)))


def _shares(policy: Any, task: Task, state: State, key: PRNGKeyArray, temperature: Array) -> Array:
    if isinstance(policy, Static):
        return policy.weights / jnp.sum(policy.weights)
    scores, present = policy.score(task, state, key), state.counts / state.observed
    deviation = scores - jnp.sum(present * scores)
    spread = jnp.sqrt(jnp.sum(present * deviation**2) + jnp.finfo(task.dtype).tiny ** 0.5)
    return jax.nn.softmax(jnp.log(present) + deviation / (spread * temperature))
