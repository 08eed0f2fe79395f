"""`Certify`'s claims about the real system, when the simulator's inputs are fitted.

The inputs' error is drawn once, so it pays nothing for being looked at often. It gets half of the
risk, as a fixed allowance against each claim, and the runs must show the rest with the other half.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Int

from rsjax.inference.constants import is_unvarying
from rsjax.inference.joint import JointPosterior
from rsjax.selection.guarantees.sequences import Claims, Demand, claims, settling_deviates

# Once the runs' allowance is this share of the inputs', only a claim on the very edge is left.
_NEGLIGIBLE = 0.1


class Verdict(NamedTuple):
    """The claims about a leader, and whether no number of runs would settle them."""

    found: Claims
    leader: Int[Array, ""]
    hopeless: Bool[Array, ""]


def verdict(posterior: JointPosterior, leader: Int[Array, ""], demand: Demand) -> Verdict:
    """To be safe, the allowance keeps the gradients' noise; to give up, it must hold without."""
    task, inputs, demand = posterior.task, posterior.inputs, demand._replace(alpha=demand.alpha / 2)
    assert task.inputs is not None and inputs is not None
    runs, (slopes, noise, *_) = inputs.runs, inputs.measured
    risk, freedom = demand.risk(task.size, len(task.others)), jnp.min(task.inputs.sizes) - 1
    t = jnp.sqrt(freedom * jnp.expm1(ndtri(risk) ** 2 / (freedom - 0.5)))  # Undoes `deviates`.
    # Column 0 is now the comparison with the leader.
    slopes, noise = slopes.at[:, 0].add(-slopes[leader, 0]), noise.at[:, 0].add(noise[leader, 0])
    allowance = t * jnp.sqrt(jnp.sum(slopes**2, axis=-1))
    leads = jnp.arange(task.size) == leader
    against = jnp.where(leads[:, None], -allowance, allowance)
    unvarying = is_unvarying(task, runs.error)
    found = claims(runs._replace(centre=runs.centre + against), leader, demand, None, unvarying)

    lead = runs.centre[leader, 0] - runs.centre[:, 0] + demand.delta
    margins = jnp.where(leads[:, None], runs.centre[:, 1:] + demand.tolerance, -runs.centre[:, 1:])
    margins = jnp.column_stack([lead, margins])
    reach = jnp.sqrt(runs.error.at[:, 0].set(runs.apart(leader)[0]))
    reach *= settling_deviates(runs.counts.astype(reach.dtype), risk)[:, None]
    least = jnp.maximum(allowance - 2 * t * jnp.sqrt(jnp.sum(noise, axis=-1)), 0)
    stuck = (margins + reach < least) | (
        (reach < _NEGLIGIBLE * allowance) & (margins - reach < allowance)
    )
    # A rival needs one way to be ruled out, and the leader must meet every constraint.
    every = jnp.all(stuck[:, 1:], axis=1) & (stuck[:, 0] | (leader < 0))
    stuck = jnp.where(leads, jnp.any(stuck[:, 1:], axis=1), every) & (found.progress < 1)
    # While the leader may yet prove infeasible, the runs go to what they can still settle.
    progress = jnp.where(stuck, 1 - jnp.finfo(reach.dtype).eps, found.progress)
    hopeless = jnp.any(stuck) & jnp.all(~leads | stuck | (progress >= 1))
    return Verdict(found._replace(progress=progress), leader, hopeless)
