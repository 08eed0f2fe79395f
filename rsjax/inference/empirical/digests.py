"""The observations of all alternatives under `Empirical`, and when each is fitted again.

Writing an observation down costs one store. Fitting costs as much as a hundred steps of a
policy, so one alternative is fitted at a time, at intervals that grow with the run.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from rsjax.inference.data import Fit, Rows, Summary
from rsjax.inference.empirical import sharing
from rsjax.inference.estimand import Estimand
from rsjax.inference.model import Follower
from rsjax.inference.records import as_points, by_alternative
from rsjax.numerics.arrays import power_of_two_within, put, quotient, select, take
from rsjax.numerics.small_matrices import diagonal
from rsjax.numerics.tracing.compiling import Compiled
from rsjax.numerics.tracing.control import PERIOD, renewed, set_apart, when
from rsjax.stats.influence import (
    Criteria,
    Influence,
    Shape,
    fitted_influence,
    plug_in,
    shape_of,
)
from rsjax.stats.observed import Names
from rsjax.stats.sketch import Points

# A refit leaves no more waiting. Of two contenders, one has had a period's worth, give or take.
_MOST_LEFT = PERIOD + PERIOD // 4
ROOM = _MOST_LEFT + PERIOD
"""How many observations of an alternative can wait to be merged."""


class Recipe(eqx.Module):
    """How to fit a model's unknowns.

    Attributes:
        outputs: The outputs' names, if there are several.
        jumps: Whether the gradient must be checked by resampling.
        tails: Which unknowns read a tail, which a small sample may not have reached.
        shares: Which of those borrow from the other alternatives.
        beyond: The chance beyond each one's level.
        quantiles: Which unknowns read a quantile.
        apart: Which of several outputs also get a digest of their own, in which ties stay ties.
    """

    outputs: Names = eqx.field(static=True)
    jumps: bool = eqx.field(static=True)
    tails: tuple[bool, ...] = eqx.field(static=True)
    shares: tuple[bool, ...] = eqx.field(static=True)
    beyond: Float[Array, " m"]
    quantiles: tuple[bool, ...] = eqx.field(default=(), static=True)
    apart: tuple[int, ...] = eqx.field(default=(), static=True)


class _MergeLoss(NamedTuple):
    """What merging has taken from the criteria and from their covariance, times the count then."""

    value: Float[Array, " c"]
    covariance: Float[Array, "c c"]


class Digest(NamedTuple):
    """One alternative's merged observations, and their fit."""

    points: Points
    lost: _MergeLoss
    own: Influence
    shape: Shape


class Digests(NamedTuple):
    """Every alternative's digest, and the observations that have come since its last fit."""

    each: Digest
    fitted: Int[Array, " k"]
    inbox: Float[Array, "k*room d"]
    waiting: Int[Array, " k"]
    total: Int[Array, ""]
    apart: dict[int, Points]

    @classmethod
    def empty(cls, recipe: Recipe, size: int, dtype: jnp.dtype) -> "Digests":
        """The digests before any observation."""
        zeros, outputs = jnp.zeros(len(recipe.tails), dtype), len(recipe.outputs or "y")
        square = jnp.diag(zeros)
        digest = Digest(
            Points.empty(outputs, dtype),
            _MergeLoss(zeros, square),
            Influence(zeros, square, zeros, zeros),
            Shape(*[jnp.stack([zeros, zeros])] * len(Shape._fields)),
        )
        one = digest, dict.fromkeys(recipe.apart, Points.empty(1, dtype))
        each, apart = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), one)
        none = jnp.zeros(size, jnp.int32)
        return cls(each, none, jnp.zeros((size * ROOM, outputs), dtype), none, none[0], apart)

    def noting(self, index: Int[Array, ""], y: Array) -> "Digests":
        """The digests with one more observation waiting."""
        waiting = take(self.waiting, index)
        return self._replace(
            inbox=self.inbox.at[index * ROOM + waiting].set(y.ravel()),
            waiting=put(self.waiting, index, waiting + 1),
            total=self.total + 1,
        )

    def staleness(self) -> Float[Array, " k"]:
        """What each fit has missed. Above 1, its data have doubled or its room is running out."""
        waiting, fitted = (x.astype(self.inbox.dtype) for x in (self.waiting, self.fitted))
        return waiting / jnp.clip(fitted, 1, _MOST_LEFT)

    def refitted(self, recipe: Recipe, criteria: Criteria, index: Int[Array, ""]) -> "Digests":
        """The digests with one alternative's waiting observations merged and fitted."""
        waiting = take(self.waiting, index)
        digest = merged(recipe, criteria, self._fitted(recipe, criteria, index))
        apart = {output: own.merged(waiting) for output, own in self.apart_of(index).items()}
        return self._replace(
            each=put(self.each, index, digest),
            apart=put(self.apart, index, apart),
            fitted=put(self.fitted, index, take(self.fitted, index) + waiting),
            waiting=put(self.waiting, index, 0 * waiting),
        )

    def refitted_if_due(
        self,
        recipe: Recipe,
        criteria_of: Callable[[Array], Criteria],
        summaries: Summary,
        index: Int[Array, ""],
        follower: Follower | None,
    ) -> tuple["Digests", Summary, PyTree]:
        """The digests, summaries and follower's view after `index` was observed.

        With no follower, observations are merged only to make room. With one, the schedule leaves
        room for a whole period, so that after the first stage nothing is urgent.
        """
        urgent = take(self.waiting, index) >= ROOM
        due = last = jnp.asarray(False)
        if follower is not None:
            urgent |= take(summaries.moments.count, index) + 1 == follower.first_stage
            due = (self.total > follower.first_stage * len(self.waiting)) & refit_is_due(self.total)
            last = follower.last

        # Only what a refit changes is carried, since a batch copies its carry at each one.
        def bare(kept: Digests) -> Digests:
            return kept._replace(inbox=None, total=None)  # type: ignore[arg-type]

        def whole(kept: Digests) -> Digests:
            return kept._replace(inbox=self.inbox, total=self.total)

        def refit(kept: Digests) -> Digests:
            stalest = jnp.argmax(whole(kept).staleness()).astype(jnp.int32)
            chosen = jnp.where(urgent & (take(kept.waiting, index) > 0), index, stalest)
            return bare(whole(kept).refitted(recipe, criteria_of(chosen), chosen))

        def is_behind(kept: Digests) -> Array:
            return (due | last) & (jnp.max(whole(kept).staleness()) > jnp.where(last, 0, 1))

        kept = whole(when(urgent | due | last, refit, bare(self), again=is_behind))
        if follower is None:
            return kept, summaries, None

        def revise(old: tuple[Fit, PyTree], found: tuple) -> tuple[Fit, PyTree]:
            fits = set_apart(functools.partial(_fits, recipe), *found[1:])
            return fits, follower.revise(Summary(found[0], fits), old[1])

        found = (summaries.moments, kept.each.own, kept.each.shape, kept.fitted)
        fits, view = renewed(urgent | due | last, revise, (summaries.extra, follower.view), found)
        return kept, summaries._replace(extra=fits), view

    def final_fits(self, recipe: Recipe, criteria_of: Callable[[Array], Criteria]) -> Fit:
        """Every alternative's fit to all of its observations."""

        def turn(carry: tuple[Array, Influence, Shape]) -> tuple[Array, Influence, Shape]:
            index, own, shape = carry
            digest = self._fitted(recipe, criteria_of(index), index)
            # A fit that has missed nothing stands, since it saw the points before they were merged.
            old = take((own, shape), index)
            new = select(take(self.waiting, index) > 0, (digest.own, digest.shape), old)
            return index + 1, *put((own, shape), index, new)

        first = (jnp.int32(0), self.each.own, self.each.shape)
        _, own, shape = jax.lax.while_loop(lambda carry: carry[0] < len(self.waiting), turn, first)
        return set_apart(functools.partial(_fits, recipe), own, shape, self.fitted + self.waiting)

    def points_of(self, index: Int[Array, ""]) -> Points:
        """All of one alternative's observations."""
        points, runs, waiting = take((self.each.points, self._inboxes, self.waiting), index)
        return points.joined(runs.T, waiting)

    def apart_of(self, index: Int[Array, ""]) -> dict[int, Points]:
        """Those of each output that is kept apart."""
        apart, runs, waiting = take((self.apart, self._inboxes, self.waiting), index)
        return {output: own.joined(runs.T[output, None], waiting) for output, own in apart.items()}

    def _fitted(self, recipe: Recipe, criteria: Criteria, index: Int[Array, ""]) -> Digest:
        """One alternative's digest, fitted with the observations that are waiting."""

        def refit(digest: Digest, runs: Array, waiting: Array) -> Digest:
            points = digest.points.joined(runs.T, waiting)
            return fit(recipe, criteria, digest._replace(points=points))

        return set_apart(refit, *take((self.each, self._inboxes, self.waiting), index))

    @property
    def _inboxes(self) -> Float[Array, "k room d"]:
        return self.inbox.reshape(len(self.waiting), ROOM, -1)


def refit_is_due(total: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether to fit the stalest alternative now: about every 6% of a run, up to a longest gap.

    All replications agree on this, so a batch pays for a fit only when all of them need one.
    """
    interval = power_of_two_within(jnp.clip(quotient(total, 12), 1, PERIOD))
    return total & (interval - 1) == 0


def fit(recipe: Recipe, criteria: Criteria, digest: Digest) -> Digest:
    """The digest with a new fit to its points, corrected for what merging has taken."""
    points, shape = digest.points, digest.shape
    own, psi = fitted_influence(criteria, recipe.outputs, points, recipe.jumps)
    if any(recipe.tails):
        shape = shape_of(criteria, recipe.outputs, points, own.value, psi)
    count = jnp.maximum(points.count, 1)
    change = digest.lost.value / count
    shape = shape._replace(excess=shape.excess + change / jnp.where(shape.unit > 0, shape.unit, 1))
    # Corrections from long ago must not turn a variance negative.
    covariance = own.covariance + digest.lost.covariance / count
    sound = jnp.all(diagonal(covariance) >= diagonal(own.covariance) / 4)
    own = own._replace(
        value=own.value + change, covariance=jnp.where(sound, covariance, own.covariance)
    )
    return digest._replace(own=own, shape=shape)


def merged(recipe: Recipe, criteria: Criteria, digest: Digest) -> Digest:
    """A newly fitted digest with its points merged, and with what that takes set aside.

    For a mean of any function of the outputs, the correction is exact. For any other smooth
    utility the error left is of second order, so it falls faster than the standard error.
    """
    count, own, lost = digest.points.count, digest.own, digest.lost
    points = digest.points.merged(count.astype(jnp.int32))
    if recipe.outputs is None:  # One output's variances come through a merge almost unchanged.
        value, covariance = plug_in(criteria, None, points, count), lost.covariance
    else:
        after = fitted_influence(criteria, recipe.outputs, points, recipe.jumps)[0]
        value, covariance = after.value, count * (own.covariance - after.covariance)
    taken = count * (own.value - value)
    # A change within rounding is no change. Summed over many merges, it would outgrow the error.
    real = jnp.abs(taken - lost.value) > 4 * jnp.finfo(value.dtype).eps * count * jnp.abs(value)
    lost = _MergeLoss(
        jnp.where(points.coarse & real & jnp.isfinite(taken), taken, lost.value),
        jnp.where(points.coarse & jnp.isfinite(covariance), covariance, lost.covariance),
    )
    return digest._replace(points=points, lost=lost)


def _fits(recipe: Recipe, own: Influence, shape: Shape, counts: Array) -> Fit:
    counts, beyond = (jnp.asarray(x, own.value.dtype) for x in (counts, recipe.beyond))
    return sharing.fits(own, shape, counts, beyond, recipe.tails, recipe.shares, recipe.quantiles)


def exact_fits(
    recipe: Recipe, unknowns_of: Callable[[Estimand, Array], Criteria], task: Estimand, rows: Rows
) -> Fit:
    """Every alternative's fit to all of its rows, with none merged."""
    found = []
    for index, own in enumerate(by_alternative(rows)):
        points = as_points(task, own)[0]
        found.append(jax.device_get(_exact_fit(recipe, unknowns_of, task, np.int32(index), points)))
    own, shape = jax.tree.map(lambda *leaves: np.stack(leaves), *found)
    return _all_fits(recipe, own, shape, np.bincount(rows.alternative, rows.weights))


@Compiled
def _exact_fit(
    recipe: Recipe,
    unknowns_of: Callable[..., Criteria],
    task: Estimand,
    index: Array,
    points: Points,
) -> tuple[Influence, Shape]:
    blank = take(Digests.empty(recipe, 1, task.dtype).each, 0)
    digest = fit(recipe, unknowns_of(task, index), blank._replace(points=points))
    return digest.own, digest.shape


_all_fits = Compiled(_fits)
