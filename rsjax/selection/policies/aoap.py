"""The approximately optimal allocation policy."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax.numerics import random
from rsjax.ranking.score_policy import ScorePolicy
from rsjax.ranking.state import State
from rsjax.ranking.task import Task


class AOAP(ScorePolicy):
    """Sample whatever most raises the separation of the hardest pair.

    The score of an alternative is, with its own count raised by `batch`,

        min over rivals i of gap_i^2 / (sd_b^2 / n_b + sd_i^2 / n_i).

    With `top=m` the pairs run between the best m and the rest. The source uses the posterior of
    normal means with known variances. Here the estimates and variances are `UOCBA`'s, which is the
    same under a flat prior and serves any utility.

    Args:
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.

    References:
        Peng, Chong, Chen and Fu, "Ranking and Selection as Stochastic Control".
    """

    supports_top: ClassVar[bool] = True
    allows_common_random_numbers: ClassVar[bool] = True

    def reads_pairs(self, task: Task) -> bool:
        return True

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        variance = state.working_variance
        counts = jnp.maximum(state.counts, 1)
        error, next_error = variance / counts, variance / (counts + self.batch)
        if task.top == 1:
            leaders = random.argmax(state.value, random.sibling(key))[None]
        else:
            leaders = random.ranking(state.value, random.sibling(key))[: task.top]
        is_leader = leaders[:, None] == jnp.arange(task.size)
        gap, total = state.value[leaders, None] - state.value, error[leaders, None] + error
        # A floor on the gap, so that in a tie the larger fall in variance still wins.
        squared = jnp.maximum(gap**2, total * 1e-12)
        squared = jnp.where(jnp.any(is_leader, axis=0), jnp.inf, squared)
        separation = squared / total
        # Only the hardest pair can raise the minimum. Pairs that tie with it count as one.
        hardest = separation == jnp.min(separation)
        rows, columns = jnp.any(hardest, axis=1, keepdims=True), jnp.any(hardest, axis=0)
        after_leader = jnp.where(rows, squared / (next_error[leaders, None] + error), separation)
        after_rival = jnp.where(columns, squared / (error[leaders, None] + next_error), separation)
        scores = jnp.where(columns, jnp.min(after_rival), -jnp.inf)
        return jnp.where(jnp.any(is_leader & rows, axis=0), jnp.min(after_leader), scores)
