"""A smooth relative of OCBA, whose constants are meant to be tuned."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax.numerics.arrays import as_floats, lead
from rsjax.ranking.score_policy import ScorePolicy
from rsjax.ranking.state import State
from rsjax.ranking.task import Task


def _number(name: str, default: float) -> Float[Array, ""]:
    return eqx.field(default=default, kw_only=True, converter=lambda x: as_floats(x, name))


class SmoothOCBA(ScorePolicy):
    """Sample the alternative furthest below a target share that is continuous in the estimates.

    With `lead` an estimate minus the best of the others and `se` its standard error, the target is
    `variance**variance_power / (lead**2 + exp(log_softness) se**2)**gap_power`, times
    `exp(leader_bonus tanh(lead / se))`. The score is `log(target / count)`. The rule is rsjax's
    own. Its defaults are close to OCBA, and `rs.tune` improves them.

    Args:
        variance_power: How much noise attracts observations.
        gap_power: How much being a close call does.
        log_softness: How far an uncertain gap is discounted.
        leader_bonus: The extra share of a clear leader.
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.
    """

    variance_power: Float[Array, ""] = _number("variance_power", 1.0)
    gap_power: Float[Array, ""] = _number("gap_power", 1.0)
    log_softness: Float[Array, ""] = _number("log_softness", -2.0)
    leader_bonus: Float[Array, ""] = _number("leader_bonus", 0.0)

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        counts = jnp.maximum(state.counts, 1).astype(task.dtype)
        variance = state.working_variance
        error = variance / counts
        z = lead(state.value) / jnp.sqrt(error)
        log_gap = jnp.log(error) + jnp.log(z**2 + jnp.exp(self.log_softness))
        log_target = self.variance_power * jnp.log(variance) - self.gap_power * log_gap
        return log_target + self.leader_bonus * jnp.tanh(z) - jnp.log(counts)
