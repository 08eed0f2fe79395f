"""Posteriors over one alternative's parameters.

Each is written in standard coordinates `z`, in which it is roughly standard normal, so that one
quadrature serves them all.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions.transforms import biject_to

from rsjax.inference.data import Fit
from rsjax.inference.parametric.newton import Likelihood, maximise
from rsjax.numerics import random
from rsjax.numerics.normal import gauss_legendre
from rsjax.numerics.small_matrices import correlation_root, diagonal, times
from rsjax.stats.distributions import Parameters

Scalar = Float[Array, ""]
UNKNOWNS = "unknowns"
"""The one parameter of a model with no family: the vector of all that it estimates."""

Coordinates = Float[Array, " d"] | Sequence[Scalar]


class Posterior(eqx.Module):
    """A distribution over the free parameters."""

    reach: ClassVar[float | None] = 4.0
    """The `|z|` beyond which utilities are extended linearly. Heavy tails would otherwise make
    most expected utilities infinite."""

    @property
    def dimension(self) -> int:
        """The number of free parameters."""
        return 1

    @property
    @abc.abstractmethod
    def weight(self) -> Scalar:
        """How many observations the posterior is worth."""

    @abc.abstractmethod
    def at(self, z: Coordinates) -> Parameters:
        """The parameters at `z`."""

    def middle(self) -> Parameters:
        """The parameters at `z = 0`."""
        return self.at(jnp.zeros(self.dimension, self.weight.dtype))

    def log_density(self, z: Float[Array, " d"]) -> Scalar:
        """The log density of `z`, up to a constant."""
        return -jnp.sum(z * z) / 2

    def sample(self, key: PRNGKeyArray, sign: Scalar) -> Parameters:
        """A draw. `sign` reflects a location, so that minimising -Y repeats maximising Y."""
        z = random.normal(key, (self.dimension,), self.weight.dtype)
        return self.at(z * jnp.where(jnp.arange(len(z)) == 0, sign, 1))

    def given(self, name: str, value: Scalar, z: Float[Array, " d-1"]) -> Parameters:
        """The parameters when one of them has this value, at normal deviates for the others."""
        return {name: value}


def student(z: Array, dof: Scalar) -> Array:
    """Student's t at the quantile of a normal `z`, by Wallace's approximation, which errs wide."""
    scaled = z * (8 * dof + 3) / (8 * dof + 1)
    # The floor avoids 0 / 0 at the centre, and the cap an overflow in the far tail.
    u = jnp.clip(scaled**2 / dof, 1e-6, 24)
    return scaled * jnp.sqrt(jnp.expm1(u) / u)


def _log_gamma_density(shape: Scalar, step: Scalar) -> Scalar:
    """The log density of `log(G / E[G])` at `step`, up to a constant."""
    return shape * (step - jnp.expm1(step))


class Laplace(Posterior):
    """A normal distribution over the unconstrained parameters, `center + root z`."""

    center: Float[Array, " d"]
    root: Float[Array, "d d"]
    observations: Scalar
    family: Any = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def around(
        cls, family: Any, free: tuple[str, ...], estimate: Parameters, root: Array, count: Array
    ) -> "Laplace":
        """The flat-prior approximation, from an estimate and one observation's covariance root."""
        pairs = [
            jax.jvp(biject_to(family.arg_constraints[name]).inv, (value,), (jnp.ones_like(value),))
            for name, value in ((name, estimate[name]) for name in free)
        ]
        center, slopes = (jnp.stack(column) for column in zip(*pairs, strict=True))
        count = jnp.maximum(count, 1).astype(center.dtype)
        return cls(center, slopes[:, None] * root * jax.lax.rsqrt(count), count, family, free)

    def with_prior(self, priors: Mapping[str, Any]) -> "Laplace":
        """The approximation at the mode of this likelihood times smooth, independent priors."""

        def log_prior(z: Array) -> Scalar:
            total = jnp.zeros((), z.dtype)
            for name, x in zip(self.free, self.center + times(self.root, z), strict=True):
                if name in priors:
                    transform = biject_to(self.family.arg_constraints[name])
                    total += priors[name].log_prob(transform(x))
                    total += transform.log_abs_det_jacobian(x, transform(x))
            return total

        def log_posterior(z: Array) -> Float[Array, "1"]:
            return (log_prior(z) - jnp.sum(z**2) / 2)[None]

        one, unitless = jnp.ones(1, self.center.dtype), np.zeros(self.dimension, bool)
        start = jnp.zeros_like(self.center)
        mode, shrink, found = maximise(Likelihood(log_posterior, one, one[0], unitless), start)
        # Priors with no curvature to find add none.
        shrink = jnp.where(found, shrink, jnp.eye(self.dimension, dtype=shrink.dtype))
        root = jax.vmap(times, (None, 1), 1)(self.root, shrink)
        weight = self.observations * self.dimension / jnp.sum(shrink**2)
        return Laplace(self.center + times(self.root, mode), root, weight, self.family, self.free)

    @property
    def dimension(self) -> int:
        return len(self.free)

    @property
    def weight(self) -> Scalar:
        return self.observations

    def at(self, z: Coordinates) -> Parameters:
        values = zip(self.free, self.center + times(self.root, jnp.asarray(z)), strict=True)
        return {name: biject_to(self.family.arg_constraints[name])(x) for name, x in values}

    def given(self, name: str, value: Scalar, z: Float[Array, " d-1"]) -> Parameters:
        order = np.argsort([other != name for other in self.free], stable=True)
        covariance = jnp.sum(self.root[order, None] * self.root[order], axis=-1)
        root = jnp.sqrt(diagonal(covariance))[:, None] * correlation_root(covariance)
        moved = times(root, jnp.append(self.deviations(name, value), z))[np.argsort(order)]
        shifted = Laplace(self.center + moved, self.root, self.observations, self.family, self.free)
        return {**shifted.at(0 * moved), name: value}

    def deviations(self, name: str, value: Array) -> Array:
        """How many standard deviations a parameter's value is from the centre."""
        row, transform = self.free.index(name), biject_to(self.family.arg_constraints[name])
        return (transform.inv(value) - self.center[row]) / jnp.linalg.norm(self.root[row])


class NormalMean(Posterior):
    """A normal mean when the variance is known."""

    mean: Scalar
    sd: Scalar
    observations: Scalar
    reach: ClassVar[float | None] = None

    @property
    def weight(self) -> Scalar:
        return self.observations

    def at(self, z: Coordinates) -> Parameters:
        return {"loc": self.mean + self.sd * z[0]}


class NormalGamma(Posterior):
    """A normal mean and standard deviation under the prior `1 / scale`: the mean is Student's t."""

    mean: Scalar
    sd: Scalar
    count: Scalar

    @property
    def dimension(self) -> int:
        return 2

    @property
    def weight(self) -> Scalar:
        return self.count

    def at(self, z: Coordinates) -> Parameters:
        # Given the mean, the precision times the squares about it is gamma, whatever that mean.
        squares = (self.count - 1 + z[0] ** 2) / self.count
        scale = self.sd * jnp.sqrt(squares) * jnp.exp(z[1] * jax.lax.rsqrt(2 * self.count))
        return {"loc": self.mean + z[0] * self.sd * jax.lax.rsqrt(self.count), "scale": scale}

    def log_density(self, z: Float[Array, "2"]) -> Scalar:
        student = -self.count / 2 * jnp.log1p(z[0] ** 2 / (self.count - 1))
        return student + _log_gamma_density(self.count / 2, -z[1] * jnp.sqrt(2 / self.count))

    def sample(self, key: PRNGKeyArray, sign: Scalar) -> Parameters:
        shape = (self.count - 1) / 2
        scale = self.sd * jnp.sqrt(shape) * jnp.exp(-random.log_gamma(key, shape) / 2)
        z = random.normal(random.sibling(key), (), self.mean.dtype)
        return {"loc": self.mean + sign * z * scale * jax.lax.rsqrt(self.count), "scale": scale}

    def given(self, name: str, value: Scalar, z: Float[Array, "1"]) -> Parameters:
        if name == "scale":
            return {"loc": self.mean + z[0] * value * jax.lax.rsqrt(self.count), "scale": value}
        # A chi-squared variable over its n degrees of freedom, by Wilson and Hilferty's cube.
        spread = 2 / (9 * self.count)
        ratio = jnp.maximum(1 - spread - z[0] * jnp.sqrt(spread), spread) ** 3
        squares = self.sd**2 * (1 - 1 / self.count) + (value - self.mean) ** 2
        return {"loc": value, "scale": jnp.sqrt(squares / ratio)}


class BetaProbability(Posterior):
    """A probability of success."""

    successes: Scalar
    failures: Scalar
    reach: ClassVar[float | None] = None

    @property
    def weight(self) -> Scalar:
        return self.successes + self.failures

    def _step(self, z: Coordinates) -> Scalar:
        return z[0] * jnp.sqrt(1 / self.successes + 1 / self.failures)

    def at(self, z: Coordinates) -> Parameters:
        return _probability(jnp.log(self.successes / self.failures) + self._step(z))

    def log_density(self, z: Float[Array, "1"]) -> Scalar:
        # Written about the mode and from the nearer side, so that large counts do not cancel.
        step = self._step(z)
        near = jnp.where(step < 0, self.successes, self.failures)
        distance = -jnp.abs(step)
        return near * distance - self.weight * jnp.log1p(near / self.weight * jnp.expm1(distance))

    def sample(self, key: PRNGKeyArray, sign: Scalar) -> Parameters:
        log_failures = random.log_gamma(random.sibling(key), self.failures)
        return _probability(random.log_gamma(key, self.successes) - log_failures)


def _probability(logit: Scalar) -> Parameters:
    limits = jnp.finfo(logit.dtype)  # A utility may be undefined at exactly 0 or 1.
    return {"probs": jnp.clip(jax.nn.sigmoid(logit), limits.tiny, 1 - limits.epsneg)}


class GammaPower(Posterior):
    """A parameter `typical * (G / E[G])**power`, where `G` is gamma: a rate, or a scale."""

    shape: Scalar
    typical: Scalar
    observations: Scalar
    name: str = eqx.field(static=True, default="rate")
    power: float = eqx.field(static=True, default=1.0)

    @property
    def weight(self) -> Scalar:
        return self.observations

    def _parameter(self, step: Scalar) -> Parameters:
        return {self.name: self.typical * jnp.exp(self.power * step)}

    def at(self, z: Coordinates) -> Parameters:
        return self._parameter(z[0] * jax.lax.rsqrt(self.shape))

    def log_density(self, z: Float[Array, "1"]) -> Scalar:
        return _log_gamma_density(self.shape, z[0] * jax.lax.rsqrt(self.shape))

    def sample(self, key: PRNGKeyArray, sign: Scalar) -> Parameters:
        return self._parameter(random.log_gamma(key, self.shape) - jnp.log(self.shape))


def either_side(
    successes: Float[Array, ""],
    failures: Float[Array, ""],
    threshold: Float[Array, ""],
    function: Callable[[Array], Array] = jnp.ones_like,
) -> Float[Array, "2"]:
    """`E[f(p - threshold); p < threshold]` and the same above it, for a beta `p`.

    One Gauss-Legendre panel lies on each side. Unlike `betainc`, it stays accurate in float32
    after many observations.
    """
    posterior = BetaProbability(successes, failures)
    reach = 16.0  # In standard coordinates, where the tails are exponential: e^-16 is left out.
    inside = jnp.clip(threshold, 0, 1)
    distance = jnp.log(inside) - jnp.log1p(-inside) - jnp.log(successes / failures)
    split = jnp.clip(distance * jax.lax.rsqrt(1 / successes + 1 / failures), -reach, reach)
    unit, weights = gauss_legendre(64, threshold.dtype)
    lengths = jnp.stack([-reach - split, reach - split])[:, None]
    z = (split + lengths * unit[None])[None]
    mass = jnp.abs(lengths) * weights[None] * jnp.exp(posterior.log_density(z))
    # Rounding must leave each node on its own side.
    offset = jnp.abs(posterior.at(z)["probs"] - threshold) + jnp.finfo(z.dtype).tiny
    sides = jnp.array([[-1], [1]], z.dtype)
    return jnp.sum(mass * function(sides * offset), axis=1) / jnp.sum(mass)


def leaning(t: Array, lean: Array) -> Array:
    """The `x` that solves `x**2 = t**2 (1 + lean x)`, with the sign of `t`."""
    half = lean * t / 2
    return t * (half + jnp.sqrt(1 + half * half))


class Skewed(Posterior):
    """Estimates whose errors grow with their values, tied together by a normal copula.

    A sample that has missed a long tail is too low and too sure at once. So each unknown `u`
    solves `(u - value)**2 = t**2 stderr**2 (1 + lean (u - value) / stderr)` for a Student's `t`,
    where `lean = skewness / sqrt(n)`. For a count, that is Wilson's score interval.
    """

    value: Float[Array, " m"]
    stderr: Float[Array, " m"]
    lean: Float[Array, " m"]
    root: Float[Array, "m m"]
    count: Scalar
    freedom: Float[Array, "*m"]

    @classmethod
    def around(cls, fit: Fit, count: Array) -> "Skewed":
        """The posterior from `count` observations with this fit."""
        count = jnp.maximum(count, 1).astype(fit.value.dtype)
        stderr, lean = jnp.sqrt(diagonal(fit.covariance) / count), fit.skewness / jnp.sqrt(count)
        freedom = jnp.clip(fit.freedom, 1, 1 / jnp.finfo(count.dtype).eps)
        return cls(fit.value, stderr, lean, correlation_root(fit.covariance), count, freedom)

    @property
    def dimension(self) -> int:
        return len(self.value)

    @property
    def weight(self) -> Scalar:
        return self.count

    def at(self, z: Coordinates) -> Parameters:
        t = student(times(self.root, jnp.asarray(z)), self.freedom)
        return {UNKNOWNS: self.value + self.stderr * leaning(t, self.lean)}

    def middle(self) -> Parameters:
        return {UNKNOWNS: self.value}
