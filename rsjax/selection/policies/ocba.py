"""Optimal computing budget allocation: on the mean, on a utility, and for a finite budget."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax.inference.data import Summary
from rsjax.ranking.ratios import (
    closeness,
    normalised,
    ocba_ratios,
    sole_leader,
    subset_ratios,
)
from rsjax.ranking.score_policy import ScorePolicy
from rsjax.ranking.state import State
from rsjax.ranking.task import Task


def _shortfall(task: Task, state: State, variance: Array, batch: Array, published: bool) -> Array:
    """How far each alternative is below its share of the observations."""
    if task.top == 1:
        shares = normalised(*ocba_ratios(state.value, variance, state.costs))
    else:
        counts = state.counts if published else None
        shares = normalised(subset_ratios(state.value, variance, task.top, counts, state.costs))
    # Sun, Li and Fu share out the whole budget; OCBA-m's authors, what the next batch will make.
    total = state.budget if published and task.top == 1 else state.observed + batch
    return shares * total - state.counts


class OCBA(ScorePolicy):
    """Most-starving OCBA: it allocates on the mean, whatever the utility, and selects by utility.

    With b the leader, the shares w sum to 1 and satisfy

        w_i proportional to (sd_i / gap_i)^2,    w_b = sd_b sqrt(sum of w_i^2 / sd_i^2).

    With costs c, the last is `sd_b sqrt(sum of (c_i / c_b) w_i^2 / sd_i^2)`. Where runs are paired,
    the gaps are adjusted for the cases, and `sd^2` is half of the variance of a difference.

    Each decision samples the largest `w_i (spent + batch) - count_i`. Chen et al. instead top up
    every alternative to its share at each stage.

    With `top=m` it is OCBA-m: `w_i` is proportional to `(sd_i / (mean_i - c))^2`, for a `c` between
    ranks m and m + 1. By default `c` divides their gap in the ratio of `sqrt(sd)`, so that the two
    are sampled in proportion to `sd`, which is best for a pair.

    Args:
        published: Take shares of the whole budget, as Sun, Li and Fu do. With `top=m`, place `c`
            as Chen, He, Fu and Lee do instead: it divides the gap as the two standard errors.
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.

    References:
        Chen, Lin, Yücesan and Chick, "Simulation Budget Allocation for Further Enhancing the
        Efficiency of Ordinal Optimization". Chen, He, Fu and Lee, "Efficient Simulation Budget
        Allocation for Selecting an Optimal Subset".
    """

    published: bool = eqx.field(default=False, kw_only=True, static=True)
    supports_top: ClassVar[bool] = True
    allows_common_random_numbers: ClassVar[bool] = True

    def measure(self, task: Task, summary: Summary, index: Array) -> tuple[Array, Array]:
        return task.mean_of(summary, index)

    def reads_pairs(self, task: Task) -> bool:
        return task.utility is None or task.outputs is not None  # The pairing is of the utility.

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        return _shortfall(task, state, state.variance, self.batch, self.published)


class UOCBA(ScorePolicy):
    """`OCBA` on any utility: the gaps are in utility, and `sd^2` is the delta-method variance.

        sd^2 = grad U' I^-1 grad U + trace((H I^-1)^2) / (2 count),

    where I is the Fisher information of one observation and H the Hessian of U. The source has the
    first term alone, at the raw estimate, so an estimate of 0 or 1 or a zero gradient starves an
    alternative for good. By default the variance is therefore taken at an estimate off the
    boundary, and one that is still zero borrows the mean variance divided by its count.

    Args:
        published: Use the first-order variance at the raw estimate, and `OCBA`'s published shares.
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.

    References:
        Sun, Li and Fu, "Utility-based Statistical Selection Procedures".
    """

    published: bool = eqx.field(default=False, kw_only=True, static=True)
    supports_top: ClassVar[bool] = True
    allows_common_random_numbers: ClassVar[bool] = True

    def measure(self, task: Task, summary: Summary, index: Array) -> tuple[Array, Array]:
        return task.estimate_of(summary, index, guard=not self.published)

    def reads_pairs(self, task: Task) -> bool:
        return True

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        variance = state.variance if self.published else state.working_variance
        return _shortfall(task, state, variance, self.batch, self.published)


class BudgetAdaptiveOCBA(ScorePolicy):
    """OCBA corrected for a finite budget: it discounts rivals that are too close to tell apart yet.

    With `I_i = (sd_i / gap_i)^2`, `I_b` the leader's ratio in `OCBA`, and S the sum of them all,

        w_i = I_i (L - 2 log I_i) / (S + T),    w_b = sd_b sqrt(sum of w_i^2 / sd_i^2),

    where L makes the shares sum to 1. `T = spent + batch`, raised in these formulas until no share
    is negative. Each decision samples the largest `w_i T - count_i`. This is the source's dynamic
    anytime allocation (DAA), with `UOCBA`'s variances so that it serves any utility.

    Args:
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.

    References:
        Cao et al., arXiv 2304.02377.
    """

    allows_common_random_numbers: ClassVar[bool] = True

    def reads_pairs(self, task: Task) -> bool:
        return True

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        horizon, best = state.observed + self.batch, sole_leader(state.value)
        weights = adaptive_weights(state.value, state.working_variance, best, horizon)
        return weights * horizon - state.counts


def adaptive_weights(value: Array, variance: Array, best: Array, budget: Array) -> Array:
    """The shares of `BudgetAdaptiveOCBA`, computed from ratios that are free of units."""
    gap = jnp.max(value) - value
    nearest = jnp.min(jnp.where(best, jnp.inf, gap))
    ratios, total = ocba_ratios(value, variance)  # I times nearest^2.
    share = normalised(ratios, total)
    rival = jnp.where(best, 0, share)
    # With damping = S / (S + T), a rival gets `rival * (level + bonus)` for one unknown level,
    # and the leader `sqrt(sum(coupling * (level + bonus)^2))`.
    damping = 1 / (1 + budget * (nearest / jnp.sqrt(total)) ** 2)
    bonus = jnp.where(rival > 0, 2 * damping * (jnp.log(jnp.max(rival)) - jnp.log(rival)), 0)
    coupling = rival * closeness(gap, ~best) * jnp.sum(jnp.where(best, variance, 0)) / total
    # The shares sum to 1 where a level^2 - 2 b level + c = 0. The smaller root is the true one,
    # and this form of it survives a = 0.
    rivals_total, unassigned = jnp.sum(rival), 1 - jnp.sum(rival * bonus)
    a = rivals_total**2 - jnp.sum(coupling)
    b = rivals_total * unassigned + jnp.sum(coupling * bonus)
    c = unassigned**2 - jnp.sum(coupling * bonus**2)
    level = c / (b + jnp.sqrt(jnp.maximum(b**2 - a * c, 0)))
    # Raising T until no share is negative comes to a level of zero.
    factor = jnp.where((unassigned > 0) & (c > 0), level, 0) + bonus
    weights = jnp.where(best, jnp.sqrt(jnp.sum(coupling * factor**2)), rival * factor)
    # In a tie, or with a single rival, there is nothing to trade off.
    return jnp.where((jnp.sum(weights) > 0) & (nearest > 0), normalised(weights), share)
