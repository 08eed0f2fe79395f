"""The default policy: a leader and a challenger, chosen with an eye on the budget that is left."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rsjax.inference.data import Summary
from rsjax.inference.posteriors import Posterior
from rsjax.inference.reliance import Pivot, pivot
from rsjax.numerics import random
from rsjax.numerics.arrays import as_positive, finite, put, quotient, take
from rsjax.numerics.levels import as_level
from rsjax.ranking import pacing
from rsjax.ranking.pairs import Pairs
from rsjax.ranking.policy import PlugIn
from rsjax.ranking.state import State
from rsjax.ranking.task import Task
from rsjax.selection.policies.bayesian.base import BayesianPolicy
from rsjax.selection.rules import PosteriorCenter

_PROBE = 1.7
# A bend or a skew goes on beyond the probes, so what they show of it counts this much.
_BEYOND = 1.5
_LEAST_RISE, _LEAST_GROWTH = 0.25, 0.05
# Nearer to 1, `log(x) / (x - 1)` would be rounding error.
_STRAIGHT = 0.001
_DOUBT_OF_A_SPREAD = 0.7
_LEADER_WEIGHT = 0.86


class Sensitivity(NamedTuple):
    """How far each utility may move. It changes only when that alternative is observed.

    At z posterior standard deviations up, a utility has risen by
    `(exp(slope bend z) - 1) / bend`, and at z down it has fallen by `fall z`. Its
    `attention` is `log(n / sd)`, where `sd` is the error from one observation. A normal mean
    rises as it falls, and has no `slope` or `bend`.
    """

    fall: Float[Array, "*k"]
    attention: Float[Array, "*k"]
    slope: Float[Array, "*k"] | None
    bend: Float[Array, "*k"] | None

    def squares(self, gap: Array, leader_fall: Array) -> tuple[Array, Array, Array]:
        """The squares of each gap, of the rival's error and of the leader's, times one factor."""
        if self.slope is None or self.bend is None:
            return gap**2, self.fall**2, leader_fall**2
        growth = _off_one(1 + self.bend * gap, jnp.finfo(gap.dtype).max)
        log = jnp.log(growth)  # The factor, which saves a division.
        return (gap * log) ** 2, (self.slope * (growth - 1)) ** 2, (leader_fall * log) ** 2


class PacedTopTwo(BayesianPolicy):
    """The recommended policy for up to 100 alternatives, under any utility.

    The leader b has the best utility at the centre of its posterior, and is the final choice. With
    n of the T observations taken and R left, the challenger is the rival with the least

        (1 + haste n_i / R) G_i + exploration (0.3 + 0.7 R / T) log min(n_i / sd_i, n_b / sd_b),
        G_i = g_i n_i / (n_i + patience n / k + c g_i),  g_i = gap_i^2 / (2 (e_b^2 + e_i^2)).

    The first factor gives up on a rival whose estimate the rest of the budget could hardly move.
    The last term buys second looks, mostly early and mostly where the noise `sd` is large. Evidence
    counts for less if it rests on a small part of an equal share, so that a poor start does not
    rule out the best. Where the spread is estimated, `c` is 0.7 and not 0, so that a few close
    outputs cannot either. The leader and the challenger then share the observations as
    `0.86 e_b / sqrt(n_b)` to `e_i / sqrt(n_i)`, by a golden-ratio sequence. With costs c they
    share them as `e_b^2 / c_b` to `e_i^2 / c_i`, which is best for a pair, and a rival's claim is
    for each unit of its cost.

    The errors `e` come from the utility at 1.7 posterior standard deviations either side of the
    centre. The leader's is its fall for each deviation. A rival's is its gap over the deviations
    that would close it, along an exponential curve through those three utilities. For a normal mean
    both are the standard error.

    The rule is rsjax's own. Its constants were tuned on problems like those of the manual's
    league, and it has no proof of optimality.

    Args:
        exploration: The weight on second looks.
        haste: How soon it gives up on well-sampled rivals as the budget runs out.
        patience: The part of an equal share at which a rival's evidence counts half.
        prior: As for `EUI`.
        n0: The first stage, by default up to 2 each, 5 where the spread is estimated, or more for
            an empirical tail; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.
    """

    exploration: Float[Array, ""] = eqx.field(
        default=0.7, kw_only=True, converter=lambda x: as_positive(x, "exploration")
    )
    haste: Float[Array, ""] = eqx.field(
        default=2.0, kw_only=True, converter=lambda x: as_positive(x, "haste")
    )
    patience: Float[Array, ""] = eqx.field(
        default=0.2, kw_only=True, converter=lambda x: as_level(x, "patience")
    )

    allows_common_random_numbers: ClassVar[bool] = True

    def reads_pairs(self, task: Task) -> bool:
        return True

    def as_paired(self, task: Task, state: State, pairs: Pairs) -> State:
        state = super().as_paired(task, state, pairs)
        sd, count = jnp.sqrt(state.variance), jnp.maximum(state.counts, 1).astype(task.dtype)
        return state._replace(
            memory=Sensitivity(sd / jnp.sqrt(count), jnp.log(count / sd), None, None)
        )

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        sensitivity, limits = state.memory, jnp.finfo(task.dtype)
        counts = jnp.maximum(state.counts, 1).astype(task.dtype)
        leader = random.argmax(state.value, random.sibling(key))
        row = (state.value, sensitivity.fall, sensitivity.attention, counts)
        top, fall, leader_attention, leader_count = take(row, leader)
        squared, own, leaders = sensitivity.squares(top - state.value, fall)
        padded = counts + self.patience / task.size * state.observed.astype(task.dtype)
        noise = 2 * (own + leaders) * padded + limits.tiny
        if task.family.estimates_spread:
            noise += _DOUBT_OF_A_SPREAD * squared
        # A rival that has had more attention than the leader will mostly cede its turn.
        attention = jnp.minimum(sensitivity.attention, leader_attention)
        exponent = squared * counts / noise
        claim = pacing.claims(exponent, attention, state, self.exploration, self.haste)
        leads = jnp.arange(task.size) == leader
        claim = jnp.where(leads, -jnp.inf, jnp.where(claim > limits.min, claim, limits.min))

        # Each rival keeps its claim or cedes it to the leader, so one argmax settles both choices.
        turn = pacing.golden(state.observed // self.batch).astype(task.dtype)
        cedes = (
            own * (turn**2 * leader_count) < leaders * (_LEADER_WEIGHT * (1 - turn)) ** 2 * counts
        )
        if (costs := state.costs) is not None:
            cedes = own * turn * costs[leader] < leaders * (1 - turn) * costs
        ceded = jnp.max(jnp.where(cedes, claim, -jnp.inf))
        return jnp.where(leads, ceded, jnp.where(cedes, -jnp.inf, claim))

    def measure(self, task: Task, summary: Summary, index: Array) -> tuple[Array, Array]:
        centre, rise, fall = self._probe(task, summary, index)
        return centre, (rise**2 + fall**2) / 2 * jnp.maximum(summary.moments.count, 1)

    def start(self, task: Task, budget: Int[Array, ""], key: PRNGKeyArray) -> State:
        task, state = self.informed(task), super().start(task, budget, key)
        if self._least(task) == 0:  # The prior alone may have to choose the first observation.
            return self.revise(task, state)
        zeros = jnp.zeros(task.size, task.dtype)
        curve = zeros if pivot(task) is Pivot.NONE else None
        return state._replace(memory=Sensitivity(zeros, zeros, curve, curve))

    def absorb(self, task: Task, state: State, action: Array, summary: Summary) -> State:
        memory = put(state.memory, action, self._sensitivity(task, summary, action))
        return super().absorb(task, state, action, summary)._replace(memory=memory)

    def revise(self, task: Task, state: State) -> State:
        memory = task.each(functools.partial(self._sensitivity, task), state.summaries)
        return super().revise(task, state)._replace(memory=memory)

    def final_rule(self, task: Task) -> Callable[..., Array]:
        return PlugIn() if task.paired else PosteriorCenter()

    @eqx.filter_jit  # `measure` and `_sensitivity` then share one trace.
    def _probe(self, task: Task, summary: Summary, index: Array) -> tuple[Array, Array, Array]:
        """The utility at the centre, and its steepest rise and fall for each deviation."""
        posterior, utility = task.posterior_of(summary, index), task.utility_of(index)
        axes = _PROBE * np.eye(posterior.dimension, dtype=task.dtype)
        points = np.concatenate([0 * axes[:1], axes, -axes])
        if task.utility is None:  # Copies of a mean fuse into the step.
            centre, *others = (utility(posterior.at(list(jnp.asarray(z)))) for z in points)
        else:  # Copies of a tail would each take a second to compile.
            centre, *others = jax.vmap(lambda z: utility(posterior.at(z)))(points)
        changes = [finite(other - centre) / _PROBE for other in others]
        if len(axes) == 1:
            changes = [x * _weight(posterior, z) for x, z in zip(changes, points[1:], strict=True)]
        pairs = list(zip(changes[: len(axes)], changes[len(axes) :], strict=True))
        # Their squares must exist, even where the utility overflows.
        limit = jnp.finfo(task.dtype).max ** 0.4
        rises = [jnp.clip(jnp.maximum(*pair), 0, limit) for pair in pairs]
        falls = [jnp.clip(-jnp.minimum(*pair), 0, limit) for pair in pairs]
        return centre, _length(rises), _length(falls)

    def _sensitivity(self, task: Task, summary: Summary, index: Array) -> Sensitivity:
        _, rise, fall = self._probe(task, summary, index)
        tiny = jnp.finfo(task.dtype).tiny
        # At a peak both probes fall, yet the estimate may be the one that is off.
        rise = jnp.maximum(rise, _LEAST_RISE * fall)
        count = jnp.maximum(summary.moments.count, 1).astype(task.dtype)
        attention = -jnp.log((rise**2 + fall**2) / count + tiny) / 2
        if pivot(task) is not Pivot.NONE:  # The posterior is symmetric, so there is no curve.
            return Sensitivity(fall, attention, None, None)
        ratio = rise / (fall + tiny)
        ratio = _off_one(jnp.minimum(ratio, 1 + _BEYOND * (ratio - 1)), 1e12)
        bend = finite((ratio - 1) / (_PROBE * rise + tiny))
        return Sensitivity(fall, attention, rise * (jnp.log(ratio) / (ratio - 1)), bend)

    def _usual_first_stage(self, task: Task, equal_share: Array, xp: ModuleType) -> Array:
        # A spread from very few observations may be far too small.
        return xp.clip(quotient(equal_share, 3), 1, 5 if task.family.estimates_spread else 2)


def _weight(posterior: Posterior, z: Float[np.ndarray, "1"]) -> Float[Array, ""]:
    """Below 1 where a probe is less likely than a normal's would be, as above a count of zero."""
    drop = posterior.log_density(jnp.asarray(0 * z)) - posterior.log_density(jnp.asarray(z))
    deviations = jnp.sqrt(jnp.maximum(2 * finite(drop), 0)) / _PROBE
    return 1 / jnp.clip(1 + _BEYOND * (deviations - 1), 0.5, 4)


def _off_one(growth: Array, most: ArrayLike) -> Array:
    """A factor whose log can be taken, and divided by."""
    straight = jnp.abs(growth - 1) < _STRAIGHT
    return jnp.where(straight, 1 + _STRAIGHT, jnp.clip(growth, _LEAST_GROWTH, most))


def _length(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else jnp.sqrt(sum(part**2 for part in parts))
