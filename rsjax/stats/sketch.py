"""An alternative's observations in fixed memory.

Up to `KEPT` distinct observations are held exactly. Beyond that, neighbours merge into their
centre, most in the middle and least in the tails, as in Dunning and Ertl's t-digest. What a
merge does to a utility is measured and added back; see `inference/empirical/digests.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rsjax.numerics import random
from rsjax.numerics.sorting import order_of
from rsjax.stats.observed import JointObserved, Names, Observed

KEPT = 80


class Points(NamedTuple):
    """Runs, and how many observations each stands for. A single output is in increasing order.

    A point with no weight repeats a real run, so any function of the outputs is defined there.
    Several outputs may come with the `orders` that sort each, so that a fit sorts only once.
    """

    values: Float[Array, "d m"]
    sizes: Float[Array, " m"]
    coarse: Bool[Array, ""]
    orders: Int[Array, "d m"] | None = None

    @property
    def count(self) -> Float[Array, ""]:  # type: ignore[override]
        """The number of observations."""
        return jnp.sum(self.sizes)

    @classmethod
    def empty(cls, outputs: int, dtype: jnp.dtype) -> "Points":
        """No observations."""
        return cls(jnp.zeros((outputs, KEPT), dtype), jnp.zeros(KEPT, dtype), jnp.asarray(False))

    @classmethod
    def of(cls, values: Float[Array, "d m"], sizes: Float[Array, " m"]) -> "Points":
        """Runs in any order, as they are."""
        orders = [order_of(row) for row in jax.lax.stop_gradient(values)]
        if len(values) > 1:
            return cls(values, sizes, jnp.asarray(False), jnp.stack(orders))
        return cls(values[:, orders[0]], sizes[orders[0]], jnp.asarray(False))

    def order(self, output: int) -> Int[Array, " m"]:
        """The indices that sort one of several outputs."""
        return order_of(self.values[output]) if self.orders is None else self.orders[output]

    def weighted(
        self, names: Names, weights: Float[Array, " m"], count: Float[Array, ""]
    ) -> Observed | JointObserved:
        """The distribution of the runs under these weights, as a sample of `count`."""
        if names is None:
            return Observed(self.values[0], weights, count, self.coarse, order=slice(None))
        return JointObserved(names, self.values, weights, count, self.coarse, self.orders)

    def joined(self, runs: Float[Array, "d n"], used: Int[Array, ""]) -> "Points":
        """These points with the first `used` of `runs`."""
        fresh = (jnp.arange(runs.shape[1]) < used).astype(runs.dtype)
        values, sizes = jnp.hstack([self.values, runs]), jnp.append(self.sizes, fresh)
        real = jnp.where(used > 0, runs[:, 0], self.values[:, 0])
        values = jnp.where(sizes > 0, values, real[:, None])
        return Points.of(values, sizes)._replace(coarse=self.coarse)

    def merged(self, salt: Int[Array, ""]) -> "Points":
        """At most `KEPT` points with the same count and means, and nearly the same quantiles."""
        if len(self.values) > 1:
            return _merge_runs(self, salt)
        values, sizes = self.values[0], self.sizes
        starts = jnp.append(True, values[1:] > values[:-1])
        distinct = jnp.cumsum(starts.astype(sizes.dtype)).astype(jnp.int32) - 1
        # Equal values share a rank, so an atom is never split, and a heavy one stands alone.
        above = jnp.cumsum(sizes)
        low = jax.lax.cummax(jnp.where(starts, above - sizes, 0))
        ends = jnp.append(starts[1:], True)
        # Mirrored, the running minimum from the right compiles to the same kernels as `low`.
        high = -jax.lax.cummax(jnp.where(ends, -above, -jnp.inf)[::-1])[::-1]
        lossy = distinct[-1] >= KEPT
        groups = jnp.where(lossy, _slot((low + high) / (2 * above[-1]), KEPT), distinct)
        centres, totals = _centres(values, sizes, groups)
        # Empty slots repeat their neighbour, which keeps the order.
        centres = jax.lax.cummax(jnp.where(totals > 0, centres, values[0]))
        return Points(centres[None], totals, self.coarse | lossy)


def _slot(rank: Array, slots: int) -> Int[Array, "..."]:
    """Which of `slots` a rank in (0, 1) falls in. Slots narrow towards both ends."""
    low, high = jnp.sqrt(jnp.maximum(rank, 0)), jnp.sqrt(jnp.maximum(1 - rank, 0))
    position = 0.5 + (low + jnp.sqrt(low) - high - jnp.sqrt(high)) / 4
    return jnp.clip(position * slots, 0, slots - 1).astype(jnp.int32)


def _centres(values: Array, sizes: Array, groups: Array) -> tuple[Array, Array]:
    """Each group's mean and size. The mean of equal values is that value, to the last bit."""
    groups = jax.lax.optimization_barrier(
        groups
    )  # Or each scatter would compute them, unvectorised.
    highest = jax.ops.segment_max(values, groups, KEPT)
    totals = jax.ops.segment_sum(sizes, groups, KEPT)
    shortfall = jax.ops.segment_sum(sizes * (values - highest[groups]), groups, KEPT)
    return highest + shortfall / jnp.maximum(totals, 1), totals


def _merge_runs(points: Points, salt: Int[Array, ""]) -> Points:
    """Merge runs with several outputs.

    Runs are grouped by the output in which they are most extreme, and by how extreme. One run
    stands for each group, since centres would make the outputs look more related than they are.
    Then each output is moved to the centre of the ranks that its run covers, so every output by
    itself is as accurate as a single one.
    """
    values, sizes, total = points.values, points.sizes, points.count
    orders = jnp.stack([points.order(output) for output in range(len(values))])
    above = jnp.cumsum(sizes[orders], axis=1)
    unsort = jax.vmap(lambda order, x: jnp.zeros_like(x).at[order].set(x))
    ranks = unsort(orders, (above - sizes[orders] / 2) / total)
    axis = jnp.argmax(jnp.abs(ranks - 0.5), axis=0).astype(jnp.int32)
    slots = KEPT // len(values)
    # Among d outputs, the most extreme rank crowds towards the ends; the power undoes that.
    depth = 2 * jnp.take_along_axis(ranks, axis[None], axis=0)[0] - 1
    even = (1 + jnp.sign(depth) * jnp.abs(depth) ** len(values)) / 2
    lossy = jnp.sum(sizes > 0) > KEPT
    own = jnp.maximum(jnp.cumsum(sizes > 0, dtype=jnp.int32) - 1, 0)
    groups = jnp.where(lossy, axis * slots + _slot(even, slots), own)

    # An exponential race picks each group's run with a chance proportional to its size.
    index = jnp.arange(len(sizes), dtype=jnp.int32)
    noise = random.uniform(random.fold_in(random.as_key(0), salt), sizes.shape, sizes.dtype)
    speed = sizes / -jnp.log(noise)
    won = (speed >= jax.ops.segment_max(speed, groups, KEPT)[groups]) & (sizes > 0)
    chosen = jax.ops.segment_max(jnp.where(won, index, -1), groups, KEPT)
    totals = jax.ops.segment_sum(sizes, groups, KEPT)
    runs = values[:, jnp.where(totals > 0, chosen, jnp.argmax(sizes))]

    def recentred(picked: Array, ordered: Array, edges: Array) -> Array:
        order = order_of(picked)
        return picked.at[order].add(_shifts(picked[order], totals[order], ordered, edges))

    moved = jax.vmap(recentred)(runs, jnp.take_along_axis(values, orders, axis=1), above)
    return Points(jnp.where(lossy, moved, runs), totals, points.coarse | lossy)


def _shifts(
    picked: Float[Array, " g"],
    totals: Float[Array, " g"],
    values: Float[Array, " m"],
    edges: Float[Array, " m"],
) -> Float[Array, " g"]:
    """How far each group's pick is below the mean of the values at its ranks. Both are in order.

    The ranks fall into pieces, each of which ends with a value, at its edge, or with a group.
    Differences of one running sum would be shorter, but would lose the tails to rounding.
    """
    high = jnp.cumsum(totals)
    low, before = high - totals, jnp.append(0, edges)
    straddler = jnp.searchsorted(edges, high, side="right")
    ended = jnp.cumsum(jnp.zeros_like(before).at[straddler].add(1))[:-1]
    group = jnp.minimum(ended.astype(jnp.int32), len(totals) - 1)
    inner = (edges - jnp.maximum(before[:-1], low[group])) * (values - picked[group])
    last = jnp.minimum(straddler, len(values) - 1)
    outer = (high - jnp.maximum(before[straddler], low)) * (values[last] - picked)
    return outer.at[group].add(inner) / jnp.maximum(totals, 1)
