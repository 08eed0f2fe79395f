"""Learning the noise surface together with the mean.

As in Binois, Gramacy and Ludkovski, "Practical Heteroscedastic Gaussian Process Modeling for Large
Simulation Experiments", the likelihood of all rows is written with each point's mean and sum of
squares, so its cost follows the distinct points, and the log noise is a Gaussian process. They
climb in one latent variance a point. Here a scoring step for the noise alternates with a climb in
the kernel, the trend is integrated out, and the hyperparameters have weak priors.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from rsjax.kriging.compiling import least, total
from rsjax.kriging.kernels import Kernel, KernelChoice
from rsjax.kriging.model.data import DesignData, Trend
from rsjax.kriging.model.likelihood import KrigingLikelihood, Sample, misfit
from rsjax.kriging.model.loosening import loosened
from rsjax.kriging.model.noise import NoiseSurface, log_evidence, smoothed, tilt
from rsjax.kriging.model.posterior import Whitened, design_matrix, scaled_matrix
from rsjax.numerics.arrays import namespace, select
from rsjax.numerics.descent import descend
from rsjax.numerics.linalg import cholesky
from rsjax.numerics.tracing.compiling import is_for_cpu

Tree = TypeVar("Tree")

TRUSTED = 50
"""From this many replications on, a point's sample variance is taken as it is."""

_MOST_FREEDOM = 400
_MOST_ROUNDS = 6
_TAILS = 4
"""The degrees of freedom of the priors, which are Student's t, so that data can overrule them."""


class PointRuns(NamedTuple):
    """The observations at each design point. A point with a count of zero is absent.

    Attributes:
        variances: Those of one observation.
        freedom: The degrees of freedom of each variance.
        exact: Where the variance is taken as it is.
    """

    x: Float[Array, "n d"]
    counts: Float[Array, " n"]
    means: Float[Array, " n"]
    variances: Float[Array, " n"]
    freedom: Float[Array, " n"]
    exact: Bool[Array, " n"]

    @classmethod
    def sampled(cls, x: Array, counts: Array, means: Array, variances: Array) -> "PointRuns":
        """From sample variances."""
        counts = counts.astype(means.dtype)
        freedom = namespace(counts).maximum(counts - 1, 0)
        return cls(x, counts, means, variances, freedom, counts >= TRUSTED)

    @classmethod
    def known(cls, x: Array, counts: Array, means: Array, variances: Array) -> "PointRuns":
        """From true variances."""
        counts = counts.astype(means.dtype)
        return cls(x, counts, means, variances + 0 * counts, 0 * counts, counts >= 0)

    def share(self, shape: Array | float) -> tuple[Array, Array]:
        """Each mean's variance under a log noise `shape`, as multiples of their average; and it."""
        xp = namespace(self, shape)
        share = xp.where(self.counts > 0, xp.exp(shape) / xp.maximum(self.counts, 1), 0)
        points = total(self.counts > 0)
        average = xp.where(points > 0, total(share) / xp.maximum(points, 1), 1)
        average = average.astype(self.means.dtype)
        return (share / average).astype(self.means.dtype), average

    def sample(self, shape: Array | float = 0.0) -> Sample:
        """The data with noise of a given shape, whose level is the nugget."""
        xp, (share, average) = namespace(self, shape), self.share(shape)
        fixed = xp.where(self.exact, self.variances / xp.maximum(self.counts, 1), 0)
        data = DesignData(self.x, self.means, xp.where(self.counts > 0, fixed, np.inf))
        freedom = total(self.freedom)
        pooled = total(self.freedom * self.variances * xp.exp(-shape)) / xp.maximum(freedom, 1e-6)
        freedom = xp.minimum(freedom, _MOST_FREEDOM)
        return Sample(data, xp.where(self.exact, 0, share), pooled * average, freedom)


class JointSurface(eqx.Module):
    """The posterior of `phi`: `KrigingLikelihood`'s `theta`, and then the power of `Tilted`."""

    likelihood: KrigingLikelihood
    shape: Float[Array, " n"]

    @property
    def prior(self) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The median and the spread of each entry of `phi`."""
        median = jnp.append(self.likelihood.starts(1)[0].at[-1].set(np.log(0.05).item()), 0)
        spread = jnp.full_like(median, 1.5).at[-2].set(3).at[-1].set(0.4)
        if self.likelihood.family:
            # The scale comes from the outputs' own scatter, which a few points often understate.
            spare = jnp.maximum(self.likelihood.sample.data.size - 1, 1)
            median = median.at[:-3].add(0.5).at[-3].add(1 + 3 / spare.astype(median.dtype))
            # A smooth surface needs a long lengthscale with a variance far above its scatter.
            spread = spread.at[:-3].set(1).at[-3].set(3)
        return median, spread

    def stiffness(self, phi: Float[Array, " m"]) -> Float[Array, " m"]:
        """The precision of the normal prior that pulls on `phi` as the real one does."""
        median, spread = self.prior
        return (_TAILS + 1) / (_TAILS * spread**2 + (phi - median) ** 2)

    def power(self, phi: Float[Array, " m"]) -> Float[Array, ""]:
        """The tilt. A user's own kernel has none."""
        return phi[-1] * bool(self.likelihood.family)

    def hyperparameters(self, phi: Float[Array, " m"]) -> tuple[Kernel, DesignData]:
        """The kernel, and the data with its noise."""
        kernel, nugget = self.likelihood.hyperparameters(phi[:-1])
        return kernel, self.likelihood.sample.with_nugget(nugget)

    def matrix(self, phi: Float[Array, " m"], slack: Array | None = None) -> tuple[Array, Array]:
        """The outputs' covariance, over the likelihood's `variance`, and its least eigenvalue.

        With `slack`, the kernel is `Loosened`.
        """
        kernel, data = self.hyperparameters(phi)
        kernel = kernel if slack is None else loosened(kernel, slack, data)
        scale = tilt(self.shape, self.power(phi))
        return scaled_matrix(kernel, data, self.likelihood.variance, scale)

    def regression(self) -> tuple[Array, Array]:
        """The trend's features, and the outputs in the units of `matrix`."""
        data = self.likelihood.sample.data
        y = data.y / jnp.sqrt(self.likelihood.variance)
        return design_matrix(self.likelihood.trend, data), y

    def whitened(self, phi: Float[Array, " m"]) -> Whitened:
        """The factorised model."""
        return Whitened.of(cholesky(*self.matrix(phi)), *self.regression())

    def penalty(self, phi: Float[Array, " m"]) -> Float[Array, ""]:
        """The terms of `loss` that need no factorisation: the prior and the sums of squares."""
        median, spread = self.prior
        prior = (_TAILS + 1) / 2 * jnp.sum(jnp.log1p(((phi - median) / spread) ** 2 / _TAILS))
        return prior + self.likelihood.scatter(phi[-2])

    def loss(self, phi: Float[Array, " m"]) -> Float[Array, ""]:
        """The negative log posterior."""
        return misfit(True, *self.matrix(phi), *self.regression()) + self.penalty(phi)

    def bounds(self) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The least and the greatest `phi`."""
        return jnp.append(self.likelihood.low, -1), jnp.append(self.likelihood.high, 1.5)


class Learnt(NamedTuple):
    """A posterior, a point of it, and the noise surface there."""

    joint: JointSurface
    phi: Float[Array, " m"]
    noise: NoiseSurface


def with_even_noise(
    runs: PointRuns, likelihood: KrigingLikelihood, theta: Array, ranges: Array
) -> Learnt:
    """The model at `theta`, where the noise that is not exact is the same everywhere."""
    level = likelihood.hyperparameters(theta)[1] / runs.share(0.0)[1]
    noise = NoiseSurface.even(level, len(runs.x), ranges)
    return Learnt(JointSurface(likelihood, jnp.zeros_like(runs.means)), jnp.append(theta, 0), noise)


def is_uneven(learnt: Learnt) -> Bool[Array, ""]:
    """Whether the data favour uneven noise by three to one."""
    return (learnt.noise.log_bayes_factor > np.log(3).item()) & jnp.isfinite(learnt.phi).all()


def uneven_or(learnt: Learnt, even: Learnt) -> Learnt:
    """`learnt` if its noise is uneven, and else `even`."""
    numbers, rest = eqx.partition((learnt, even), eqx.is_array)
    return eqx.combine(select(is_uneven(learnt), *numbers), rest[1])


def learn(
    runs: PointRuns,
    kernel: KernelChoice,
    trend: Trend,
    ranges: Float[Array, " d"],
    *,
    start: Float[Array, " m"] | None = None,
    fixed: bool = False,
    known: bool = False,
    level: Array | float = 0.0,
) -> Learnt:
    """The posterior mode of the hyperparameters, and the noise surface.

    Args:
        runs: The data.
        kernel: A family, or a kernel whose leaves are rescaled.
        trend: The mean's features.
        ranges: The extent of each input.
        start: `KrigingLikelihood`'s `theta` under even noise, if it has been found.
        fixed: Leave the kernel as it is.
        known: All variances are true, so there is no noise to learn.
        level: What has been taken from the outputs to centre them.
    """
    return in_turn(_learn, runs, kernel, trend, ranges, start, fixed, known, level)


def in_turn(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Call a search that has no gradient. Under `vmap`, a CPU takes one member at a time.

    Batched, every member waits for the slowest at each level of its nested loops. An accelerator
    has the room for that, and would otherwise wait for the host in every member's loops.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    found_rest = []

    def flat(arrays: PyTree) -> PyTree:
        found, other = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        found_rest.append(other)
        return found

    search = jax.custom_batching.sequential_vmap(flat) if is_for_cpu() else flat
    found = search(jax.lax.stop_gradient(arrays))
    return eqx.combine(found, found_rest[0])


def _learn(
    runs: PointRuns,
    kernel: KernelChoice,
    trend: Trend,
    ranges: Float[Array, " d"],
    start: Float[Array, " m"] | None,
    fixed: bool,
    known: bool,
    level: Array | float,
) -> Learnt:
    likelihood = KrigingLikelihood(runs.sample(), kernel, trend, ranges, fixed=fixed, level=level)
    starts = likelihood.starts(4) if start is None else start[None]
    first = with_even_noise(runs, likelihood, starts[0], ranges)
    if start is None:
        starts = jnp.pad(starts, ((0, 0), (0, 1)))
        losses = jnp.fmin(jax.lax.map(first.joint.loss, starts), jnp.inf)
        first = first._replace(phi=starts[jnp.argmin(losses)])

    def shaped(shape: Array) -> JointSurface:
        sample = runs.sample(shape)._replace(data=likelihood.sample.data)
        return JointSurface(eqx.tree_at(lambda tree: tree.sample, likelihood, sample), shape)

    def climbed(joint: JointSurface, phi: Array) -> Array:
        options = {"evaluations": 40, "tolerance": 0.01, "first_move": 0.5}
        found, loss = descend(joint.loss, phi, *joint.bounds(), **options)  # type: ignore[arg-type]
        return jnp.where(jnp.isfinite(loss), found, jnp.nan)

    if known:
        return first._replace(phi=climbed(first.joint, first.phi))

    def turn(carry: tuple) -> tuple:
        number, _, phi, noise, shape = carry
        joint = shaped(shape)
        phi = climbed(joint, phi)
        average = runs.share(shape)[1]
        noise = noise._replace(level=likelihood.hyperparameters(phi[:-1])[1] / average)
        revised = _rescored(runs, joint, phi, noise)
        noise = revised._replace(level=noise.level, offset=noise.offset, weights=noise.weights)
        moved = revised.shape(runs.x, runs.x)
        change = -least(jnp.where(runs.counts > 0, -jnp.abs(moved - shape), 0))
        more = (change > 0.15) & (number < _MOST_ROUNDS)
        nugget = revised.level * runs.share(moved)[1] / likelihood.variance
        onward = (phi.at[-2].set(jnp.log(nugget)), revised, moved)
        kept = jax.tree.map(lambda a, b: jnp.where(more, a, b), onward, (phi, noise, shape))
        return number + 1, more, *kept

    carry = (jnp.int32(1), jnp.asarray(True), first.phi, first.noise, first.joint.shape)
    _, _, phi, noise, shape = jax.lax.while_loop(lambda carry: carry[1], turn, carry)
    return Learnt(shaped(shape), phi, noise)


def _rescored(
    runs: PointRuns, joint: JointSurface, phi: Array, noise: NoiseSurface
) -> NoiseSurface:
    """One scoring step for the log noise.

    A point's evidence is its sum of squares and its leave-one-out error. That error counts by the
    share of its variance that is noise, which is how single rows take part.
    """
    whitened, variance = joint.whitened(phi), joint.likelihood.variance
    precision = total(whitened.inverse_root(detrended=True).T ** 2)
    surprise = whitened.weights() ** 2 / jnp.maximum(precision, 1e-12)
    present, each = runs.counts > 0, noise.level * jnp.exp(joint.shape)
    part = jnp.clip(each / jnp.maximum(runs.counts, 1) / variance * precision, 0.02, 1)
    weight, information = runs.freedom + part, runs.freedom + part**2
    ratio = (runs.freedom * runs.variances / each + part * surprise) / weight
    error, spread = log_evidence(ratio, weight**2 / information)
    slope = information / weight
    logs = joint.shape + jnp.clip(error / slope, -6, 8)
    spread = jnp.where(present, spread / slope**2 + 0.01, jnp.inf)
    revised = smoothed(DesignData(runs.x, logs, spread), noise.ranges)
    return revised._replace(level=revised.level * noise.level)
