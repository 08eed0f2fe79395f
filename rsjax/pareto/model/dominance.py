"""The front of signed objectives, where larger is better, and the ways to mistake it."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rsjax.numerics.roots import safe_sqrt
from rsjax.selection.model.ratios import normalised

Values = Float[Array, "k c"]


def _dominated_by(value: Values) -> Bool[Array, "k k"]:
    # One (k, k) array an objective: a short last axis would keep XLA from vectorising.
    leads = [column[:, None] - column for column in value.T]
    no_better, worse = leads[0] <= 0, leads[0] < 0
    for lead in leads[1:]:
        no_better, worse = no_better & (lead <= 0), worse | (lead < 0)
    # XLA may round one expression two ways, and an alternative would then dominate itself.
    return no_better & worse & ~jnp.eye(len(value), dtype=bool)


def on_front(value: Values) -> Bool[Array, " k"]:
    """Whether no other alternative is as good in every objective, and better in one."""
    return ~jnp.any(_dominated_by(jnp.asarray(value)), axis=1)


def _likeliest_dominator(value: Values, error: Values) -> Int[Array, " k"]:
    """For each alternative, the rival against which its best z-score is least."""
    pairs = zip(value.T, error.T, strict=True)
    best = functools.reduce(
        jnp.maximum, [(u[:, None] - u) / jnp.sqrt(e[:, None] + e) for u, e in pairs]
    )
    return jnp.argmin(jnp.where(jnp.eye(len(best), dtype=bool), jnp.inf, best), axis=1)


def _standing(
    value: Values, error: Values, rivals: Values, rival_error: Values
) -> Float[Array, "k m"]:
    """For each rival against each row, the exponent of a change in whether the rival dominates.

    A row that is not dominated must lose every lead that it has. One that is must make up its
    narrowest deficit, and its exponent is given a minus sign.
    """
    # Rivals go on the first axis, which XLA reduces fastest.
    halves = []
    for m in range(value.shape[1]):
        lead = value[:, m] - rivals[:, m, None]
        halves.append(lead * jnp.abs(lead) / (2 * (error[:, m] + rival_error[:, m, None])))
    return sum(jnp.maximum(x, 0) for x in halves) + jnp.minimum(
        functools.reduce(jnp.maximum, halves), 0
    )


def exponents(value: Values, error: Values) -> Float[Array, " k"]:
    """Minus the log chance that each alternative is misplaced, when `error` holds the variances."""
    standing = _standing(value, error, value, error)
    return jnp.abs(jnp.min(jnp.where(jnp.eye(len(value), dtype=bool), jnp.inf, standing), axis=0))


def _row(table: Values, index: Int[Array, ""]) -> Float[Array, " c"]:
    # In a batch, a masked sum is quicker than a gather.
    return jnp.sum(jnp.where(jnp.arange(len(table))[:, None] == index, table, 0), axis=0)


def partner_of(value: Values, error: Values, index: Int[Array, ""]) -> tuple[Int[Array, ""], Array]:
    """The rival behind an alternative's exponent, and the share of it that rests on that rival."""
    own, own_error = _row(value, index), _row(error, index)
    standing = _standing(own[None], own_error[None], value, error)[:, 0]
    partner = jnp.argmin(jnp.where(jnp.arange(len(value)) == index, jnp.inf, standing))
    lead, total = own - _row(value, partner), own_error + _row(error, partner)
    z = lead / jnp.sqrt(total)
    # In an exact tie the terms vanish, and the errors alone say whose observation is worth more.
    weights = jnp.where((z > 0) | (z == jnp.max(z)), z**2 + jnp.finfo(z.dtype).eps, 0)
    return partner, jnp.sum(weights * _row(error, partner) / total) / jnp.sum(weights)


def mocba_shares(
    value: Values, variance: Values, present: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The shares of `MOCBA`, when the observations so far have the shares `present`."""
    error, index = variance / present[:, None], jnp.arange(len(value))
    partner = _likeliest_dominator(value, error)
    z = (value - value[partner]) / jnp.sqrt(error + error[partner])
    objective = jnp.argmax(z, axis=1)
    closeness = z[index, objective] ** 2
    is_partner_of = index[:, None] == partner
    # A design is in group A if its own comparison is closer than any in which it is the partner.
    in_a = closeness <= jnp.min(jnp.where(is_partner_of, closeness, jnp.inf), axis=1)
    own, other = variance[index, objective], variance[partner, objective]
    signal = (value - value[partner])[index, objective] ** 2 / own
    floor = jnp.maximum(jnp.min(signal), jnp.finfo(value.dtype).tiny ** 0.5)
    ratios = floor / jnp.maximum(signal, floor)
    pressure = jnp.sum(jnp.where(is_partner_of & in_a, other / own * ratios**2, 0), axis=1)
    # The source's sum is empty for a design that only those of group B are compared with.
    return normalised(jnp.where(in_a | (pressure == 0), ratios, safe_sqrt(pressure)))
