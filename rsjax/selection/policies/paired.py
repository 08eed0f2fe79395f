"""The default policy for shared cases and common random numbers."""

from types import ModuleType
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax.inference.pairing import unrun_share
from rsjax.numerics import random
from rsjax.numerics.arrays import as_positive
from rsjax.ranking.score_policy import ScorePolicy
from rsjax.ranking.state import State
from rsjax.ranking.task import Task

_FIRST_STAGE = 3


class PairedTopTwo(ScorePolicy):
    """The recommended policy for paired runs: bring the likeliest rival level with the leader.

    Every estimate is adjusted for the cases that it has missed, by regression on those that have
    had them, and the leader is the best. A rival that has shared m of the N cases with it trails by
    `gap`, and their difference has the variance `s^2` on one case. With `f = 1 - m / N`, and R runs
    left, the challenger has the least

        (1 + haste m f / R) G + exploration log m + log cost,    G = gap^2 m / (2 s^2 f).

    It gets the next run if it has had fewer than the leader, and otherwise the leader does. Without
    a budget, R is unlimited. The estimates are renewed about 16 times as the runs double.

    The rule is rsjax's own. Its constants were tuned on subsets of public tables of solvers,
    classifiers and chat models, and it has no proof of optimality.

    Args:
        exploration: The weight on second looks.
        haste: How soon it gives up on well-sampled rivals as the budget runs out.
        n0: The first stage, by default up to 3 each, or more for an empirical tail; see
            `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.
    """

    exploration: Float[Array, ""] = eqx.field(
        default=1.5, kw_only=True, converter=lambda x: as_positive(x, "exploration")
    )
    haste: Float[Array, ""] = eqx.field(
        default=2.0, kw_only=True, converter=lambda x: as_positive(x, "haste")
    )
    allows_common_random_numbers: ClassVar[bool] = True

    def prepare(self, task: Task, budget: Array) -> "PairedTopTwo":
        if not task.paired:
            raise ValueError(
                "PairedTopTwo needs runs that it can pair: a source with cases= or "
                "common_random_numbers=True, and no prior. Leave out the policy."
            )
        return super().prepare(task, budget)

    def reads_pairs(self, task: Task) -> bool:
        return task.paired

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        if state.pairs is None:
            raise ValueError("Replications of so many alternatives are paired only on cases=.")
        (value, spread, leader), counts = state.pairs, state.counts
        shared = jnp.maximum(jnp.minimum(counts, counts[leader]), 1)
        m, unrun = shared.astype(task.dtype), unrun_share(task, shared)
        exponent = (value[leader] - value) ** 2 / spread * m / (2 * jnp.where(unrun > 0, unrun, 1))
        claim = -exponent * (
            1 + self.haste * m * unrun / state.runs_left
        ) - self.exploration * jnp.log(m)
        if state.costs is not None:
            claim -= jnp.log(state.costs)
        leads, least = jnp.arange(task.size) == leader, jnp.finfo(task.dtype).min
        claim = jnp.where(leads | (unrun <= 0), -jnp.inf, jnp.where(claim > least, claim, least))
        rival = random.argmax(claim, random.sibling(key))
        chosen = jnp.where(counts[rival] < counts[leader], rival, leader)
        return (jnp.arange(task.size) == chosen).astype(task.dtype)

    def _usual_first_stage(self, task: Task, equal_share: Array, xp: ModuleType) -> Array:
        return xp.minimum(equal_share // 2, _FIRST_STAGE)
