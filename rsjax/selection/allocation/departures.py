"""The ways in which an alternative's runs can mislead, for the rate of any utility."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from rsjax.engine.sources.base import Source
from rsjax.engine.sources.distributions import DistributionSource
from rsjax.engine.sources.recorded import Recorded
from rsjax.inference.posteriors import Laplace
from rsjax.inference.truth import is_well_specified
from rsjax.numerics.arrays import take
from rsjax.ranking.task import Task
from rsjax.stats.divergences import cheapest_tie, family_divergence, mean_log_ratio
from rsjax.stats.influence import influence_function
from rsjax.stats.information import covariance_root, evaluate, free_parameters

Scalar = Float[Array, ""]


class Departures(NamedTuple):
    """`at(index, z)` is the divergence and the signed utility at coordinates z from the truth."""

    at: Callable[[Int[Array, ""], Float[Array, " d"]], tuple[Scalar, Scalar]]
    dimension: int
    name: str

    def reversal(self, pair: Int[Array, "2"], sizes: Float[Array, "2"], unit: Scalar) -> Scalar:
        """Minus the log chance that the pair swap places; see `cheapest_tie`."""
        return cheapest_tie(lambda z: jax.vmap(self.at)(pair, z), self.dimension, sizes, unit)


def departures_of(task: Task, source: Source) -> Departures | None:
    """The problem's departures; None if its utility jumps, or its source gives no divergence."""
    if task.jumps or any(survey.jumps for survey in task.surveys):
        return None
    if isinstance(source, DistributionSource) and is_well_specified(task, source):
        return _within_the_family(task, source)
    return _by_tilting(task, source) if isinstance(source, Recorded) else None


def _within_the_family(task: Task, source: DistributionSource) -> Departures:
    family, free = source.family, free_parameters(source.family, task.known)

    def chart(true: dict[str, Array]) -> Laplace:
        return Laplace.around(family, free, true, covariance_root(family, true, free), jnp.int32(1))

    # Any coordinates give the same minimum, so they need not follow a change in the truth.
    charts = jax.vmap(chart)(jax.lax.stop_gradient(source.parameters))

    def at(index: Array, z: Array) -> tuple[Array, Array]:
        true = take(source.parameters, index)
        moved = {**true, **take(charts, index).at(z)}
        utility = evaluate(task.criterion_of(index), family, moved)
        return family_divergence(family, moved, true), task.sign * utility

    return Departures(at, len(free), "divergence within the family")


def _by_tilting(task: Task, source: Recorded) -> Departures:
    """Weights in proportion to `exp(z . directions)`.

    The best tilt is along the utility's influence function at the tilted weights. The directions
    span that at the truth and a little away from it, which holds the best tilt exactly if the
    utility is a function of two expectations.
    """
    names = task.outputs
    indices = jnp.arange(task.size, dtype=jnp.int32)
    runs, least = jax.vmap(source.population)(indices), jnp.finfo(task.dtype).eps ** 0.75

    def directions(index: Array) -> tuple[Float[Array, "2 n"], Float[Array, "2"]]:
        points, criteria = take(runs, index), task.criteria_of(index)
        shares = points.sizes / points.count

        def standardised(psi: Array, floor: Array | float) -> tuple[Array, Array]:
            variance = jnp.sum(shares * psi**2)
            alive = variance > floor
            return alive * psi * jax.lax.rsqrt(jnp.where(alive, variance, 1)), alive

        def influence(weights: Array) -> tuple[Array, Array]:
            psi = influence_function(criteria, names, points._replace(sizes=weights))[1][0]
            return standardised(psi - jnp.sum(shares * psi), 0)

        first, varies = influence(points.sizes)
        second = influence(points.sizes * jnp.exp(jnp.tanh(first / 4)))[0]
        second, bends = standardised(second - first * jnp.sum(shares * first * second), least)
        return jnp.stack([first, second]), jnp.stack([varies, bends])

    bases, alive = jax.vmap(directions)(indices)

    def at(index: Array, z: Array) -> tuple[Array, Array]:
        points, tilt = take(runs, index), jnp.sum(z[:, None] * bases[index], axis=0)
        shares = points.sizes / points.count
        log_ratio = tilt - logsumexp(tilt, b=shares)
        weights = shares * jnp.exp(log_ratio)
        y = points.weighted(names, weights, points.count)
        # A direction that tilts nothing is held at zero.
        idle = jnp.sum(jnp.where(alive[index], 0, z**2)) / 2
        return mean_log_ratio(weights, log_ratio) + idle, task.sign * task.criterion_of(index)(y)

    return Departures(at, 2, "divergence by tilting the recorded runs")
