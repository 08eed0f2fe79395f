"""Policies that aim at expected opportunity cost: OEA, LL and OCBA_LL."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from rsjax.inference.data import Summary
from rsjax.inference.rates import rate_for
from rsjax.numerics import random
from rsjax.numerics.arrays import as_count
from rsjax.numerics.normal import log_loss, log_pdf, log_student_partial_mean
from rsjax.ranking.ratios import random_leader
from rsjax.ranking.score_policy import ScorePolicy
from rsjax.ranking.state import State
from rsjax.ranking.task import Task


class OEA(ScorePolicy):
    """Balance the large-deviations conditions for the least expected opportunity cost.

    The leader t and rival i swap places with a chance of about `exp(-G_i)`, where
    `G_i = min over x of n_t I_t(x) + n_i I_i(x)` for rate functions I. With `s_i = n_i I_i / G_i`
    the rival's part of that exponent, and j the rival of least G, the leader is sampled if

        sum of exp(-G_i) (1 - s_i) / n_t  >  exp(-G_j) s_j / n_j,

    and otherwise j is. The rates are the family's own for the mean, and the delta-method normal
    ones for any other utility. Both choices depart from the source, and keep its limiting shares:

    - It samples the leader while `sum of I_t / I_i > 1`, which is the condition for an optimum only
      once all rivals are balanced. A hopeless rival with a tiny variance, as a convex utility
      makes, keeps that sum above 1 for good, and only the leader is sampled.
    - It samples the rival with the largest `gap_i I_i exp(-G_i)`. That vanishes like the cube of
      the gap, so it starves the closest rival.

    Args:
        published: Make both choices as the source does.
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.

    References:
        Gao and Shi, "An Optimal Opportunity Cost Selection Procedure for a Fixed Number of
        Designs".
    """

    published: bool = eqx.field(default=False, kw_only=True, static=True)

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        counts = jnp.maximum(state.counts, 1).astype(task.dtype)
        variance = state.working_variance
        is_best = random_leader(state.value, key)
        best = jnp.argmax(is_best)
        # Half an observation keeps an estimate of 0 or 1 from having an infinite rate.
        rate = rate_for(task, state.value, variance, 0.5 / counts)
        # G is homogeneous in the counts, so its slope along the rival's count is n_i I_i.
        exponent, rival_part = jax.jvp(
            lambda n: rate.reversal(best, counts[best], n), (counts,), (counts,)
        )
        # n_t I_t / (n_i I_i). Near a tie rounding swamps this ratio, so its limit takes over.
        limit = variance[best] / variance * counts / counts[best]
        leader_odds = jnp.where(rival_part > 1e-4, (exponent - rival_part) / rival_part, limit)
        log_urgency = -jnp.maximum(exponent, 0)
        if self.published:
            gap = state.value[best] - state.value
            log_urgency += jnp.log(gap * jnp.maximum(rival_part, 0) / counts)
        # Every rival must outrank the minus infinity that passes the leader over.
        log_urgency = jnp.maximum(log_urgency, jnp.finfo(task.dtype).min)
        log_urgency = jnp.where(is_best, -jnp.inf, log_urgency)
        if self.published:
            favour_best = jnp.sum(jnp.where(is_best, 0, leader_odds * counts)) > counts[best]
        else:
            risk = jnp.exp(log_urgency - jnp.max(log_urgency))
            rival_share = 1 / (1 + jnp.maximum(leader_odds, 0))
            rival_claim = (rival_share / counts)[jnp.argmax(log_urgency)]
            leader_claim = jnp.sum(jnp.where(is_best, 0, risk * (1 - rival_share))) / counts[best]
            favour_best = leader_claim > rival_claim
        return jnp.where(is_best & favour_best, jnp.inf, log_urgency)


class _PlannedPolicy(ScorePolicy):
    """Shares each batch among several alternatives. Its memory is what the plan still owes."""

    @abc.abstractmethod
    def _plan(self, task: Task, state: State, is_best: Array) -> Float[Array, " k"]:
        """Fractional observations that sum to `batch`."""

    def start(self, task: Task, budget: Int[Array, ""], key: PRNGKeyArray) -> State:
        state = super().start(task, budget, key)
        return state._replace(memory=(state.value, jax.random.key_data(key)))

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        return state.memory[0]

    def ask(self, task: Task, state: State, key: PRNGKeyArray) -> Int[Array, ""]:
        # Always taking the most that is owed rounds the plan by largest remainder.
        return super().ask(task, state._replace(repeats=jnp.zeros_like(state.repeats)), key)

    def absorb(self, task: Task, state: State, action: Array, summary: Summary) -> State:
        state = super().absorb(task, state, action, summary)
        owed, words = state.memory
        key = random.substream(random.as_key(words), 0, state.observed)

        def replan() -> Array:
            return self._plan(task, state, random_leader(state.value, key))

        # As in `ask`, all replications agree on this test.
        due = (state.observed >= state.n0 * task.size) & (state.repeats == 0)
        plan = jax.lax.cond(due, replan, lambda: owed.at[action].set(owed[action] - 1))
        return state._replace(memory=(plan, words))


class LL(_PlannedPolicy):
    """The sequential linear-loss procedure, which maximises the value of a batch's information.

    With `e_i = sd_i^2 / n_i + sd_b^2 / n_b`, `z_i = gap_i / sqrt(e_i)` and Welch's degrees of
    freedom `nu_i`, the counts after the batch are proportional to `sd_i sqrt(g_i)`, where

        g_i = (nu_i + z_i^2) / (nu_i - 1) t_pdf(z_i; nu_i) / sqrt(e_i),    g_b = sum of g_i.

    Alternatives that would lose observations are left out, and the rest share again. Unlike the
    source, it takes `UOCBA`'s variances, and so any utility; it uses the normal density where the
    variances are known; and it counts at least 2 degrees of freedom, below which g is infinite.

    Args:
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.

    References:
        Chick and Inoue, "New Two-stage and Sequential Procedures for Selecting the Best Simulated
        System".
    """

    def _plan(self, task: Task, state: State, is_best: Array) -> Float[Array, " k"]:
        counts = state.counts.astype(task.dtype)
        variance = state.working_variance
        error, dof = variance / counts, jnp.maximum(counts - 1, 2)
        best_error, best_dof = (jnp.sum(jnp.where(is_best, x, 0)) for x in (error, dof))
        gap = jnp.max(state.value) - state.value

        def log_gain(leader_error: Array) -> Array:
            total = error + leader_error
            z = gap / jnp.sqrt(total)
            if "scale" in task.known:
                return log_pdf(z) - jnp.log(total) / 2
            welch = 1 / ((error / total) ** 2 / dof + (leader_error / total) ** 2 / best_dof)
            return log_student_partial_mean(z, welch) - jnp.log(total) / 2

        # A leader that is left out learns nothing, so its error then drops out of e.
        with_leader, alone = log_gain(best_error), log_gain(0 * best_error)

        def share_out(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            active = carry[0] & (carry[1] >= 0)
            gains = jnp.where(jnp.any(active & is_best), with_leader, alone)
            # The floors keep the softmax defined when every gain underflows.
            gains = jnp.where(active & ~is_best, jnp.maximum(gains, -1e30), -jnp.inf)
            gains = jnp.where(is_best & active, jnp.maximum(logsumexp(gains), -1e30), gains)
            pool = self.batch + jnp.sum(jnp.where(active, counts, 0))
            extra = pool * jax.nn.softmax((jnp.log(variance) + gains) / 2) - counts
            return active, jnp.where(active, extra, 0)

        first = share_out((jnp.ones_like(is_best), jnp.zeros_like(counts)))
        return jax.lax.while_loop(lambda carry: jnp.any(carry[1] < 0), share_out, first)[1]


class OCBALL(_PlannedPolicy):
    """Give each batch to the alternatives that most lower a bound on expected opportunity cost.

    With `e_i = sd_i^2 / n_i + sd_b^2 / n_b` and `L(z) = pdf(z) - z cdf(-z)`, the bound is

        sum over rivals of sqrt(e_i) L(gap_i / sqrt(e_i)).

    Each alternative is tried with `batch / recipients` more observations and the same estimates.
    The variances are `UOCBA`'s, so any utility works; their own uncertainty is ignored.

    Args:
        recipients: How many alternatives share each batch.
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.

    References:
        He, Chick and Chen, "Opportunity Cost and OCBA Selection Procedures in Ordinal Optimization
        for a Fixed Number of Alternative Systems".
    """

    recipients: Int[Array, ""] = eqx.field(
        default=1, kw_only=True, converter=lambda n: as_count(n, "recipients")
    )

    def _plan(self, task: Task, state: State, is_best: Array) -> Float[Array, " k"]:
        recipients = jnp.minimum(self.recipients, jnp.minimum(self.batch, task.size))
        extra = (self.batch / recipients).astype(task.dtype)
        variance = state.working_variance
        error, next_error = variance / state.counts, variance / (state.counts + extra)
        best_error, best_next = (jnp.sum(jnp.where(is_best, x, 0)) for x in (error, next_error))
        gap = jnp.max(state.value) - state.value
        sd = jnp.sqrt(jnp.stack([error + best_error, next_error + best_error, error + best_next]))
        log_costs = jnp.where(is_best, -jnp.inf, jnp.log(sd) + log_loss(gap / sd))
        # Relative to the largest term, since all of them underflow once the gaps are clear.
        now, rival_sampled, best_sampled = jnp.exp(log_costs - jnp.max(log_costs[0]))
        saving = jnp.where(is_best, jnp.sum(now - best_sampled), now - rival_sampled)
        key = random.substream(random.as_key(state.memory[1]), 1, state.observed)

        def pick(_: int, chosen: Array) -> Array:
            return chosen.at[random.argmax(jnp.where(chosen, -jnp.inf, saving), key)].set(True)

        return extra * jax.lax.fori_loop(0, recipients, pick, jnp.zeros_like(is_best))
