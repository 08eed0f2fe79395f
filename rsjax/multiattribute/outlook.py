"""What one more measurement could do to the decision, exactly, under each decision rule.

A measurement changes the beliefs about one alternative only, so each outlook keeps tables with one
row an alternative and recomputes a single row a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rsjax.multiattribute.task import MultiAttributeTask
from rsjax.multiattribute.utilities import dot

Beliefs = Float[Array, "m k x"]


def noise_floor(values: Array) -> Array:
    """The differences that rounding alone can cause between numbers of this size."""
    return 16 * jnp.finfo(values.dtype).eps * jnp.abs(values)


def _is_leader(values: Float[Array, " m"]) -> Bool[Array, " m"]:
    return jnp.arange(len(values)) == jnp.argmax(values)


def _per_chance(values: Array, chance: Array) -> Array:
    return values / jnp.where(chance > 0, chance, 1)


class UtilityOutlook(NamedTuple):
    """Rule I: select the largest expected utility.

    Attributes:
        merit: Each alternative's expected merit.
        chance: The probability of each outcome of each measurement.
        shift: That probability times the change in expected merit that the outcome causes.
    """

    merit: Float[Array, " m"]
    chance: Float[Array, "m k w"]
    shift: Float[Array, "m k w"]

    @classmethod
    def row(cls, task: MultiAttributeTask, beliefs: Float[Array, "k x"]) -> "UtilityOutlook":
        """The tables of one alternative."""
        conditional = task.merits.conditional(beliefs)
        merits = jnp.sum(beliefs * conditional, axis=1, keepdims=True)
        shift = task.scales.by_outcome(beliefs * (conditional - merits))
        return cls(merits[0, 0], task.scales.by_outcome(beliefs), shift)

    def _gap(self) -> Float[Array, " m"]:
        """How far each alternative is from its strongest rival."""
        leader = _is_leader(self.merit)
        second = jnp.max(jnp.where(leader, -jnp.inf, self.merit))
        return jnp.abs(self.merit - jnp.where(leader, second, self.merit.max()))

    def gains(self, task: MultiAttributeTask, beliefs: Beliefs) -> tuple[Array, Array]:
        """The best expected merit now, and how much each measurement raises its expectation."""
        upset = jnp.where(_is_leader(self.merit)[:, None, None], -self.shift, self.shift)
        gain = upset - self.chance * self._gap()[:, None, None]
        real = gain > self.chance * noise_floor(self.merit)[:, None, None]
        return self.merit.max(), jnp.sum(jnp.where(real, gain, 0), axis=-1)

    def sway(self, task: MultiAttributeTask, beliefs: Beliefs) -> Float[Array, "m k"]:
        """The variance of the change in expected merit, over the squared gap to the rival."""
        variance = jnp.sum(_per_chance(self.shift, self.chance) * self.shift, axis=-1)
        # Without a floor, two equal alternatives would draw every sample for ever.
        floor = FLOOR * self.merit.max() ** 2 + jnp.finfo(variance.dtype).tiny ** 0.5
        return variance / (self._gap()[:, None] ** 2 + floor)


FLOOR = 1e-5


class BestOutlook(NamedTuple):
    """Rule II: select the alternative most likely to be best, the lower index winning ties.

    Attributes:
        below: `P(level < l)` of each alternative, given each magnitude of each attribute.
    """

    below: Float[Array, "m k x l"]

    @classmethod
    def row(cls, task: MultiAttributeTask, beliefs: Float[Array, "k x"]) -> "BestOutlook":
        """The tables of one alternative."""
        assert task.levels is not None
        return cls(jnp.stack([task.levels.below(beliefs, j) for j in range(len(beliefs))]))

    def _futures(self, task: MultiAttributeTask, beliefs: Beliefs) -> tuple[Array, Array]:
        """`P(h is best)`, and `P(h is best, outcome)` with axes `(i, attribute, outcome, h)`."""
        m, k, x, size = self.below.shape
        contest = _Contest.of(jnp.sum(beliefs[:, 0, :, None] * self.below[:, 0], axis=1))
        given = dot(self.below.reshape(m, k * x, size), contest.weights().swapaxes(1, 2))
        joint = beliefs[..., None] * given.reshape(m, k, x, m)
        return contest.wins.sum(axis=1), jax.vmap(task.scales.by_outcome)(joint)

    def gains(self, task: MultiAttributeTask, beliefs: Beliefs) -> tuple[Array, Array]:
        """The best probability now, and how much each measurement raises its expectation."""
        now, joint = self._futures(task, beliefs)
        best = joint.max(axis=-1)
        gain = best - jnp.sum(joint * _is_leader(now), axis=-1)
        return now.max(), jnp.sum(jnp.where(gain > noise_floor(best), gain, 0), axis=-1)

    def sway(self, task: MultiAttributeTask, beliefs: Beliefs) -> Float[Array, "m k"]:
        """The variances of the changes in all the probabilities of being best, summed."""
        now, joint = self._futures(task, beliefs)
        chance = joint.sum(axis=-1, keepdims=True)
        shift = joint - chance * now
        return jnp.sum(_per_chance(shift, chance) * shift, axis=(-2, -1))


class _Contest(NamedTuple):
    """Who wins at each level of utility.

    Attributes:
        beaten: The probability that i loses to an h at each level; 1 where i is h.
        unbeaten: The probability that an h at each level beats all others.
        wins: The probability that h is at each level and beats all others.
    """

    beaten: Float[Array, "i h l"]
    unbeaten: Float[Array, "h l"]
    wins: Float[Array, "h l"]

    @classmethod
    def of(cls, below: Float[Array, "m l+1"]) -> "_Contest":
        i, h = _index_pair(len(below))
        beaten = jnp.where(i == h, 1, jnp.where(i < h, below[:, None, :-1], below[:, None, 1:]))
        unbeaten = beaten.prod(axis=0)
        return cls(beaten, unbeaten, jnp.maximum(jnp.diff(below), 0) * unbeaten)

    def weights(self) -> Float[Array, "i h l+1"]:
        """`P(h is best)` as a linear function of i's own `P(level < l)`."""
        i, h = _index_pair(len(self.wins))
        # Where i is never beaten, no belief that a measurement can lead to is beaten either.
        possible = self.beaten > 1e-30
        without_i = jnp.where(possible, self.wins / jnp.where(possible, self.beaten, 1), 0)
        terms = jnp.where(i == h, self.unbeaten, without_i)
        strict, weak = (jnp.pad(terms, [(0, 0), (0, 0), side]) for side in ((0, 1), (1, 0)))
        return jnp.where(i == h, weak - strict, jnp.where(i < h, strict, weak))


def _index_pair(size: int) -> tuple[Array, Array]:
    return jnp.arange(size)[:, None, None], jnp.arange(size)[None, :, None]


def expected_merits(task: MultiAttributeTask, beliefs: Beliefs) -> Float[Array, " m"]:
    """Each alternative's expected merit."""
    return jax.vmap(lambda row: jnp.sum(row[0] * task.merits.conditional(row)[0]))(beliefs)


def prob_best(task: MultiAttributeTask, beliefs: Beliefs) -> Float[Array, " m"] | None:
    """Each alternative's probability of being best, if the utilities could be listed."""
    levels = task.levels
    if levels is None:
        return None
    below = jax.lax.map(lambda row: dot(row[0], levels.below(row, 0)), beliefs)
    return _Contest.of(below).wins.sum(axis=1)


OUTLOOKS: dict[str, type[UtilityOutlook] | type[BestOutlook]] = {
    "utility": UtilityOutlook,
    "best": BestOutlook,
}
