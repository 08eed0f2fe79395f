"""The base class of policies that sample the alternative with the largest score."""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rsjax.engine.protocols import UNLIMITED
from rsjax.inference.constants import is_owed_runs
from rsjax.inference.data import Data, Summary
from rsjax.inference.inputs.layout import FIRST_STAGE
from rsjax.numerics.arrays import as_count, as_fraction, finite, namespace, quotient
from rsjax.numerics.random import as_key, comparable, largest, substream
from rsjax.numerics.tracing.control import PERIOD, either, renewed
from rsjax.ranking.pairs import Pairs
from rsjax.ranking.policy import SelectionPolicy, among_unfinished
from rsjax.ranking.state import State
from rsjax.ranking.task import Task

_PAIRINGS_A_DOUBLING = 16
_UNPLANNED_SHARE = 25  # Without a budget, a first stage is as for so many runs of each.


def _optional(convert: Callable[[Any], Any]) -> Any:
    """A keyword field that is None by default."""
    return eqx.field(
        default=None, kw_only=True, converter=lambda x: None if x is None else convert(x)
    )


class ScorePolicy(SelectionPolicy):
    """After a first stage, samples the alternative with the largest `score`; ties at random.

    An alternative whose `state.variance` is exactly zero comes first until it has had a modest
    share of the budget, since a few equal outputs are weak evidence. So does one whose utility is
    not yet defined on its sample, for up to half of the observations.

    Subclass it and write `score` to get a policy that works with every driver.

    Args:
        n0: The first stage's observations of each alternative. By default a fifth of the budget
            is shared out, but at least 5 each where half the budget allows it. A tail or a variance
            under `Empirical` gets an eighth of the budget, or 20 to 200 each if a quarter of it
            allows that.
        n0_fraction: The first stage as a share of the budget, in place of `n0`.
        batch: Observations a decision.
        rule: Replaces the policy's own final choice.

    Example:
        >>> import jax.numpy as jnp, numpyro.distributions as dist, rsjax as rs
        >>> class Optimist(rs.selection.ScorePolicy):
        ...     def score(self, task, state, key):
        ...         return state.value + 3 * jnp.sqrt(state.variance / state.counts)
        >>> problem = rs.Selection(dist.Normal(jnp.arange(4.0), 1.0))
        >>> int(rs.run(problem, Optimist(n0=5), budget=200, key=0).best)
        3
    """

    n0: Int[Array, ""] | None = _optional(lambda n: as_count(n, "n0", minimum=0))
    n0_fraction: Float[Array, ""] | None = _optional(lambda x: as_fraction(x, "n0_fraction"))
    batch: Int[Array, ""] = eqx.field(
        default=1, kw_only=True, converter=lambda n: as_count(n, "batch")
    )

    minds_cases: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.n0 is not None and self.n0_fraction is not None:
            raise ValueError("Give n0 or n0_fraction, not both.")

    @abc.abstractmethod
    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        """How much each alternative deserves the next observation."""

    def first_stage(self, task: Task, budget: Int[Array, ""]) -> Int[Array, ""]:
        if self.n0 is not None:
            return self.n0
        xp = namespace(budget, self.n0_fraction)
        budget = xp.where(budget == UNLIMITED, min(_UNPLANNED_SHARE * task.size, UNLIMITED), budget)
        if self.n0_fraction is None:
            equal = quotient(budget, task.size)
            quarter = quotient(equal, 4)
            advised = task.family.advised_first_stage(equal, quarter)
            advised = xp.maximum(advised, xp.minimum(FIRST_STAGE * bool(task.inputs), quarter))
            share = xp.maximum(self._usual_first_stage(task, equal, xp), advised)
        else:  # The small excess keeps a whole product from rounding down.
            share = xp.floor(self.n0_fraction * budget / task.size * (1 + 1e-6)).astype(np.int32)
        return xp.maximum(share, self._least(task))

    def reads_pairs(self, task: Task) -> bool:
        """Whether `score` gets the state `as_paired`. Only a policy that allows pairs is asked."""
        return False

    def as_paired(self, task: Task, state: State, pairs: Pairs) -> State:
        """The state with adjusted estimates, each with half of the variance of a difference."""
        return state._replace(value=pairs.value, variance=pairs.spread / 2)

    def start(self, task: Task, budget: Int[Array, ""], key: PRNGKeyArray) -> State:
        state = super().start(task, budget, key)
        reads = self.informed(task).paired and self.reads_pairs(task)
        return state._replace(pairs=Pairs.blank(task)) if reads else state

    def tell(self, task: Task, state: State, action: Array, y: Float[Array, ""]) -> State:
        state = super().tell(task, state, action, y)
        if state.pairs is None:
            return state

        def renew(old: Pairs, inputs: tuple[Data, Array]) -> Pairs:
            return Pairs.of(task, *inputs, substream(as_key(0), 0, state.observed))

        due, inputs = state.is_due(_PAIRINGS_A_DOUBLING), (state.data, state.value)
        return state._replace(pairs=renewed(due, renew, state.pairs, inputs))

    @property
    def _records_all(self) -> bool:
        return type(self).tell is ScorePolicy.tell or super()._records_all

    def _quiet_from(self, task: Task, state: State) -> Int[Array, ""] | None:
        if not self._records_all or not self.reads_estimates:
            return None
        renews = state.pairs is not None or self.informed(task).family.refits_periodically(
            state.data
        )
        return jnp.maximum(state.n0 * task.size, _PAIRINGS_A_DOUBLING * PERIOD) if renews else None

    def _tell_quietly(self, task: Task, state: State, action: Array, y: Array) -> State:
        return self._learnt(task, state, action, y, quiet=True)

    def ask(self, task: Task, state: State, key: PRNGKeyArray) -> Int[Array, ""]:
        def neediest() -> Array:
            return -state.counts.astype(task.dtype)

        def scores() -> Array:
            seen = state if state.pairs is None else self.as_paired(task, state, state.pairs)
            score = self.score(self.informed(task), seen, key).astype(task.dtype)
            if not getattr(self, "published", False):
                score = jnp.where(self._owed(task, state), jnp.inf, score)
            score = among_unfinished(task, state, score)
            return comparable(jnp.where(state.missing > 0, neediest(), score))

        # All replications agree on this test, so it stays a real branch under vmap.
        idle = (state.observed < state.n0 * task.size) | (state.repeats > 0)
        chosen, again = largest(either(idle, neediest, scores), key), state.repeats > 0
        if task.most_runs:
            again &= state.counts[state.last] < task.most_runs
        return jnp.where(again & (state.missing <= 0), state.last, chosen)

    def absorb(self, task: Task, state: State, action: Array, summary: Summary) -> State:
        repeats = jnp.where(state.repeats > 0, state.repeats - 1, self.batch - 1)
        repeats = jnp.where(state.observed < state.n0 * task.size, 0, repeats)
        return super().absorb(task, state, action, summary)._replace(repeats=repeats)

    def _owed(self, task: Task, state: State) -> Bool[Array, " k"]:
        owed = is_owed_runs(state.variance, state.counts, state.observed)
        if (unsettled := task.family.unsettled(task, state.data, None)) is not None:
            owed |= unsettled & (2 * state.counts <= state.observed)
        if task.utility is None:
            return owed
        undefined = jnp.abs(state.value) >= finite(jnp.asarray(jnp.inf, task.dtype))
        return owed | (undefined & (2 * state.counts <= state.observed))

    def _usual_first_stage(self, task: Task, equal_share: Array, xp: ModuleType) -> Array:
        return xp.maximum(equal_share // 5, xp.minimum(5, equal_share // 2))
