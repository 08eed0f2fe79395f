"""Top-two Thompson sampling."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax.numerics import random
from rsjax.numerics.arrays import as_fraction
from rsjax.selection.beliefs import Beliefs
from rsjax.selection.policy import BayesianPolicy
from rsjax.selection.rates import positive
from rsjax.selection.ratios import guarded_variance
from rsjax.selection.rules import ProbabilityBest
from rsjax.selection.state import State
from rsjax.selection.task import Task


class TopTwoThompson(BayesianPolicy):
    """Sample the winner of a posterior draw, or with chance `1 - beta` a challenger to it.

    In Russo's method (2016) the challenger is the winner of the first redraw that differs, which
    takes ever longer as the evidence grows. Here there is one redraw. If it agrees with the first,
    the challenger is the rival with the least `gap**2 / (2 variance) + log(count)`. The final
    choice is the alternative likeliest to be best.

    Args:
        beta: The chance of sampling the leader.
        prior: As for `EUI`.
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.
    """

    beta: Float[Array, ""] = eqx.field(
        default=0.5, kw_only=True, converter=lambda beta: as_fraction(beta, "beta")
    )

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        # `key` counts steps in its second word, and draws count alternatives in the first.
        beliefs, redraw_key = Beliefs(task, state.summaries, state.prior), random.substream(key, task.size + 1, 0)
        draws = jax.vmap(beliefs.draw)(jnp.stack([key, redraw_key]))
        leader = random.argmax(draws[0], random.sibling(key))
        is_leader = jnp.arange(task.size) == leader
        counts = jnp.maximum(state.counts, 1).astype(task.dtype)
        error = positive(guarded_variance(state), state.value) / counts
        gap = jnp.maximum(state.value[leader] - state.value, 0)
        cost = gap**2 / (2 * (error[leader] + error)) + jnp.log(counts)
        challenge = jnp.where(jnp.max(draws[1]) > draws[1, leader], draws[1], -cost)
        challenge = jnp.maximum(challenge, jnp.finfo(task.dtype).min)
        stay = random.uniform(key, (), task.dtype) < self.beta
        return jnp.where(is_leader, jnp.where(stay, jnp.inf, -jnp.inf), challenge)

    def final_rule(self, task: Task) -> Callable[..., Array]:
        return ProbabilityBest()
