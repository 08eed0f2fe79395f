"""Every interval and chance, from the joint posterior of any model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rsjax.inference.data import Summary
from rsjax.inference.evidence import rounding
from rsjax.inference.joint import JointPosterior
from rsjax.inference.parametric.families import Family
from rsjax.inference.profiles import utility_quantiles
from rsjax.numerics import random
from rsjax.numerics.arrays import take
from rsjax.numerics.normal import orthant
from rsjax.numerics.small_matrices import correlation_root
from rsjax.numerics.tracing.functions import widest_array

_FEWEST_DRAWS, _MOST_NODES, _MOST_VALUES = 1024, 2**24, 2**23


def interval(
    posterior: JointPosterior, level: Float[Array, ""], draws: int
) -> Float[Array, "2 k c"]:
    """The ends of each criterion's central posterior interval, unsigned."""
    task, found = posterior.task, posterior.evidence
    levels = jnp.stack([1 - level, 1 + level]).astype(task.dtype) / 2
    each = [_quantiles(posterior, levels, number, draws // 2) for number in range(len(task.signs))]
    ends = jnp.sort(jnp.stack(each, axis=-1), axis=0)
    ends = jnp.where(found.error > 0, ends, task.signs * found.value)
    if (ranks := posterior.ranked) is not None:
        own = ranks.ends(ndtri(levels[1]))
        both = jnp.stack([jnp.minimum(ends[0], own[0]), jnp.maximum(ends[1], own[1])])
        ends = jnp.where(ranks.discrete, own, jnp.where(ranks.tied, both, ends))
    if (scores := posterior.scores()) is not None:
        ends = jnp.clip(ends, scores.low, scores.high)
    return jnp.where(found.error < jnp.inf, ends, jnp.array([-jnp.inf, jnp.inf])[:, None, None])


def _quantiles(
    posterior: JointPosterior, levels: Array, number: int, points: int
) -> Float[Array, "2 k"]:
    task = posterior.task
    if (exact := posterior.marginal(number)) is not None:
        z = jnp.broadcast_to(ndtri(levels)[:, None], (2, task.size))
        return exact.intercept + exact.slope * jax.vmap(exact.unknown.quantile_function())(z)
    points = min(_affordable(posterior, 2 * points) // 2, max(128, _MOST_VALUES // task.size))
    if not isinstance(task.family, Family):
        draw = task.family.sampler(task, posterior.data)
        values = jax.vmap(lambda n: draw(random.substream(_key(), 0, n)))(jnp.arange(points))
        values = values.reshape(points, task.size, -1)[..., number]
        return posterior.moved(jnp.nanquantile(values, levels, 0), number)

    def one(row: tuple[Summary, Array]) -> Array:
        utility = task.utility_of(row[1], number)
        return utility_quantiles(task.posterior_of(*row), utility, levels, points)

    rows = (posterior.data.summaries, jnp.arange(task.size, dtype=jnp.int32))
    ends = jax.lax.map(one, rows, batch_size=task.size if task.size < 4096 else 1024)
    return posterior.moved(task.signs[number] * ends.T, number)


def prob_best(
    posterior: JointPosterior, draws: int, key: PRNGKeyArray | None = None
) -> Float[Array, " k"]:
    """The probability that each alternative is the best, or among the `top` best."""
    size, top = posterior.task.size, posterior.task.top

    def wins(values: Array) -> Array:
        values = posterior.objectives(values)
        cut = jnp.max(values) if top == 1 else jax.lax.top_k(values, top)[0][-1]
        above, level = values > cut, values == cut
        share = above + level * (top - jnp.sum(above)) / jnp.sum(level).astype(values.dtype)
        # With constraints, a draw in which nothing is feasible has no winner.
        return jnp.where(cut > -jnp.inf, share, 0) if posterior.task.others else share

    share = average(posterior, wins, draws, key) * posterior.proper
    # An alternative that nothing is known about is as likely to win as any other.
    remaining = top * jnp.mean(posterior.proper.astype(share.dtype))
    scaled = share * remaining / jnp.maximum(jnp.sum(share), 1)
    return jnp.where(posterior.proper, jnp.minimum(scaled, 1), top / size)


def prob_good(posterior: JointPosterior, chosen: Array, delta: ArrayLike, draws: int) -> Array:
    """The probability that nothing left out beats anything `chosen` by more than `delta`."""

    def is_good(values: Array) -> Array:
        values = posterior.objectives(values)
        rest, worst = jnp.max(values.at[chosen].set(-jnp.inf)), jnp.min(values[chosen])
        good = (worst >= rest - delta) & (worst > -jnp.inf)
        # To choose nothing is right when nothing is feasible.
        return jnp.where(jnp.min(chosen) < 0, jnp.all(values == -jnp.inf), good)

    return jnp.where(jnp.all(posterior.proper), average(posterior, is_good, draws), 0)


def prob_meets(
    posterior: JointPosterior,
    numbers: range,
    bound: Float[Array, " k"],
    side: Float[Array, " k"],
    draws: int,
) -> Float[Array, "k n"]:
    """The chance that `side (criterion - bound) >= 0`, for these unsigned criteria."""
    task, found = posterior.task, posterior.evidence
    exact = [posterior.marginal(number) for number in numbers]

    def margins(values: Array) -> Array:
        return side[:, None] * (values - bound[:, None])[:, np.array(numbers)]

    if any(line is None for line in exact):
        # Half a draw is added to each side, since draws cannot show certainty.
        drawn = average(posterior, lambda values: margins(task.signs * values) >= 0, draws)
        drawn = (draws * drawn + 0.5) / (draws + 1)
    chances = []
    for column, line in enumerate(exact):
        if line is None:
            chances.append(drawn[:, column])
            continue
        below = line.unknown.cdf((bound - line.intercept) / line.slope)
        chances.append(jnp.where(side * line.slope > 0, 1 - below, below))
    error, value = found.error[:, np.array(numbers)], task.signs * found.value
    slack = rounding(value[:, np.array(numbers)], 0 * error)
    chance = jnp.where(error > slack**2, jnp.stack(chances, axis=1), margins(value) >= -slack)
    if posterior.ranked is not None:
        ranks = jax.tree.map(lambda x: x[:, np.array(numbers)], posterior.ranked)
        over = side[:, None, None] * (ranks.values - bound[:, None, None])
        chance = jnp.where(ranks.discrete, ranks.average(over >= -slack[..., None]), chance)
    # An alternative that nothing is known about is as likely to be feasible as not.
    return jnp.where(error < jnp.inf, chance, 0.5)


def feasibility(posterior: JointPosterior, draws: int) -> Float[Array, " k+1"]:
    """The probability that each alternative meets every constraint, and then that none does."""
    ones = jnp.ones_like(posterior.evidence.value[:, 0])
    if posterior.within is None:
        return jnp.append(ones, 0)
    each = prob_meets(posterior, range(1, posterior.within.shape[-1]), 0 * ones, ones, draws)
    feasible = all_met(each, posterior.within[:, 1:, 1:])
    if posterior.evidence.root is None:
        return jnp.append(feasible, jnp.prod(1 - feasible))
    none = average(
        posterior, lambda values: jnp.all(posterior.objectives(values) == -jnp.inf), draws
    )
    return jnp.append(feasible, none * jnp.prod(jnp.where(posterior.proper, 1, 1 - feasible)))


def average(
    posterior: JointPosterior,
    function: Callable[[Array], Array],
    draws: int,
    key: PRNGKeyArray | None = None,
) -> Array:
    """The posterior mean of a function of a draw, in bounded memory and with bounded work."""
    size, draw, key = posterior.task.size, posterior.sampler(), _key() if key is None else key
    draws = min(_affordable(posterior, draws), max(64, _MOST_VALUES // size))
    block = max(1, min(draws, 4096 // size))
    blocks, dtype = -(-draws // block), posterior.evidence.value.dtype

    def mean_of_block(number: Array) -> Array:
        def one(position: Array) -> Array:
            return function(draw(random.substream(key, 0, position))).astype(dtype)

        return jnp.mean(jax.vmap(one)(number * block + jnp.arange(block)), axis=0)

    return jnp.mean(jax.lax.map(mean_of_block, jnp.arange(blocks)), axis=0)


def _affordable(posterior: JointPosterior, draws: int) -> int:
    """Fewer draws, though not under 1,024, if each takes an integral over many nodes."""
    task, first = posterior.task, jnp.int32(0)
    if draws <= _FEWEST_DRAWS or not isinstance(task.family, Family):
        return draws
    estimate = task.family.estimate(take(posterior.data.summaries, first), take(task.known, first))
    nodes = widest_array(task.utilities_of(first), estimate)
    return min(draws, max(_FEWEST_DRAWS, _MOST_NODES // (task.size * nodes)))


def all_met(each: Float[Array, "k s"], correlation: Float[Array, "k s s"]) -> Float[Array, " k"]:
    """The chance of meeting all constraints, from that of each, joined by a normal copula."""
    if each.shape[1] == 1:
        return each[:, 0]
    joint = orthant(ndtri(each), jax.vmap(correlation_root)(correlation))
    # Whatever the copula, the truth lies within Frechet's bounds.
    return jnp.clip(joint, jnp.maximum(1 - jnp.sum(1 - each, axis=1), 0), jnp.min(each, axis=1))


def _key() -> PRNGKeyArray:
    """The same for every result, so that the same data give the same chances."""
    return jax.random.key(0)
