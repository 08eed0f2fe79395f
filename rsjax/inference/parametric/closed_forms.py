"""The families whose estimates and posteriors have closed forms."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import xlog1py, xlogy
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from rsjax.inference import posteriors
from rsjax.inference.data import Data, Summary
from rsjax.inference.estimand import Estimand
from rsjax.inference.marginals import Marginals
from rsjax.inference.parametric.families import Family
from rsjax.inference.posteriors import Laplace, Posterior
from rsjax.numerics.stirling import digamma_gap
from rsjax.stats.distributions import Parameters
from rsjax.stats.moments import Moments


def _count(summary: Summary, least: int = 0) -> Array:
    return jnp.maximum(summary.moments.count, least).astype(summary.moments.offset.dtype)


class NormalFamily(Family):
    """Normal and log-normal. An unknown variance is the unbiased one, as OCBA has it."""

    conjugate: ClassVar[dict[str, type]] = {"loc": dist.Normal}

    def accepts(self, y: Array, known: Parameters) -> Bool[Array, ""]:
        return jnp.asarray(True) if self.distribution is dist.Normal else y > 0

    def add(self, summary: Summary, y: Array, known: Parameters) -> Summary:
        return Summary(summary.moments.add(y if self.distribution is dist.Normal else jnp.log(y)))

    def estimate(self, summary: Summary, known: Parameters) -> Parameters:
        moments, variance = summary.moments, summary.moments.variance
        if "loc" in known:
            variance = moments.squares / _count(summary, 1) + (moments.mean - known["loc"]) ** 2
        return {"loc": moments.mean, "scale": jnp.sqrt(variance), **known}

    def freedom(self, summary: Summary) -> Float[Array, ""]:
        return super().freedom(summary) + (0 if "scale" in self.free else jnp.inf)

    def mean_marginals(self, task: Estimand, data: Data) -> Marginals | None:
        if "scale" in task.known:
            return _mean_marginals(self, task, data, task.known["scale"] ** 2, None)
        return _mean_marginals(self, task, data, data.variances, self.freedom(data.summaries))

    def laplace(self, summary: Summary, known: Parameters) -> Laplace:
        floor = jnp.finfo(summary.moments.offset.dtype).tiny ** 0.5  # Its log is taken.
        moments = summary.moments._replace(squares=jnp.maximum(summary.moments.squares, floor))
        return super().laplace(Summary(moments), known)

    def flat_posterior(self, summary: Summary, known: Parameters) -> Posterior:
        estimate = self.estimate(summary, known)
        mean, sd, count = estimate["loc"], estimate["scale"], _count(summary, self.least_samples)
        if self.free == ("loc",):
            return posteriors.NormalMean(mean, sd * jax.lax.rsqrt(count), count)
        if self.free == ("scale",):
            return posteriors.GammaPower(count / 2, sd, count, "scale", -0.5)
        return posteriors.NormalGamma(mean, sd, count)

    def conjugate_posterior(
        self, summary: Summary, known: Parameters, prior: dist.Distribution
    ) -> Posterior:
        mean = summary.moments.mean
        weight = jnp.maximum((known["scale"] / prior.scale) ** 2, jnp.finfo(mean.dtype).tiny)
        total = weight + _count(summary)
        center = mean + (prior.loc - mean) * (weight / total)
        return posteriors.NormalMean(center, prior.scale * jnp.sqrt(weight / total), total)

    def log_likelihood(self, summary: Summary, known: Parameters, name: str, value: Array) -> Array:
        estimate, count = self.estimate(summary, known), _count(summary)
        sd = jnp.maximum(estimate["scale"], jnp.finfo(count.dtype).tiny ** 0.25)
        if name == "scale":  # An unknown mean takes one degree of freedom.
            return _gamma_log_likelihood((count - len(self.free) + 1) / 2, (sd / value) ** 2)
        squared = count * ((value - estimate["loc"]) / sd) ** 2
        if "scale" in known:
            return -squared / 2
        return -count / 2 * jnp.log1p(squared / jnp.maximum(count - 1, 1))


def _mean_marginals(
    family: Family, task: Estimand, data: Data, variance: Array, freedom: Array | None
) -> Marginals | None:
    if not task.is_sample_mean or task.others:
        return None
    count, is_rate = _count(data.summaries), family.is_rate(task, data, jnp.arange(task.size))
    stderr = jnp.sqrt(variance / jnp.maximum(count, 1))
    return Marginals(data.means, stderr, 0 * count, freedom, count, is_rate)


def _gamma_log_likelihood(shape: Array, ratio: Array) -> Array:
    """`shape (log r - r)` about its peak at `r = 1`, so that many observations do not cancel."""
    return shape * (jnp.log(ratio) - (ratio - 1))


class BernoulliFamily(Family):
    """Outcomes of 0 or 1, by default under a uniform prior."""

    conjugate: ClassVar[dict[str, type]] = {"probs": dist.Beta}

    def _successes(self, summary: Summary) -> Array:
        return summary.moments.mean * _count(summary)

    def add(self, summary: Summary, y: Array, known: Parameters) -> Summary:
        # The exact ratio, so that equal counts give equal estimates and ties are seen as ties.
        successes, moments = jnp.round(self._successes(summary)) + y, summary.moments.add(y)
        zero = jnp.zeros_like(y)
        return Summary(moments._replace(origin=zero, offset=successes / moments.count))

    def estimate(self, summary: Summary, known: Parameters) -> Parameters:
        return {"probs": summary.moments.mean}

    def interior_estimate(self, summary: Summary, known: Parameters) -> Parameters:
        return {"probs": (self._successes(summary) + 0.5) / (_count(summary) + 1)}

    def freedom(self, summary: Summary) -> Float[Array, ""]:
        # As for a Poisson count of the rarer outcome.
        return 2 * jnp.minimum(self._successes(summary), self._failures(summary)) + 1

    def _failures(self, summary: Summary) -> Array:
        return _count(summary) - self._successes(summary)

    def needs_data(self, task: Estimand) -> bool:
        return bool(task.prior) and super().needs_data(task)

    def is_rate(self, task: Estimand, data: Data, index: Array) -> Array:
        return jnp.ones(jnp.shape(index), bool)

    def mean_marginals(self, task: Estimand, data: Data) -> Marginals | None:
        return _mean_marginals(self, task, data, data.variances, None)

    def flat_posterior(self, summary: Summary, known: Parameters) -> Posterior:
        return posteriors.BetaProbability(1 + self._successes(summary), 1 + self._failures(summary))

    def conjugate_posterior(
        self, summary: Summary, known: Parameters, prior: dist.Distribution
    ) -> Posterior:
        successes = prior.concentration1 + self._successes(summary)
        return posteriors.BetaProbability(successes, prior.concentration0 + self._failures(summary))

    def log_likelihood(self, summary: Summary, known: Parameters, name: str, value: Array) -> Array:
        return xlogy(self._successes(summary), value) + xlog1py(self._failures(summary), -value)


class _RateFamily(Family):
    """A family whose rate has a gamma posterior."""

    conjugate: ClassVar[dict[str, type]] = {"rate": dist.Gamma}

    @abc.abstractmethod
    def _evidence(self, summary: Summary, known: Parameters) -> tuple[Array, Array, float]:
        """What the data add to the gamma's shape and to its rate; and the default shape."""

    def flat_posterior(self, summary: Summary, known: Parameters) -> Posterior:
        if self.free != ("rate",):
            return super().flat_posterior(summary, known)
        events, exposure, default_shape = self._evidence(summary, known)
        shape = jnp.maximum(events + default_shape, jnp.finfo(events.dtype).eps)
        return self._gamma(shape, jnp.where(exposure > 0, exposure, 1), known)

    def conjugate_posterior(
        self, summary: Summary, known: Parameters, prior: dist.Distribution
    ) -> Posterior:
        events, exposure, _ = self._evidence(summary, known)
        return self._gamma(prior.concentration + events, prior.rate + exposure, known)

    def log_likelihood(self, summary: Summary, known: Parameters, name: str, value: Array) -> Array:
        if self.free != ("rate",):
            return super().log_likelihood(summary, known, name, value)
        events, exposure, _ = self._evidence(summary, known)
        ratio = value * exposure / jnp.where(events > 0, events, 1)
        return jnp.where(events > 0, _gamma_log_likelihood(events, ratio), -ratio)

    def _gamma(self, shape: Array, rate: Array, known: Parameters) -> Posterior:
        counts = self.distribution is dist.Poisson
        weight = rate if counts else shape / known.get("concentration", 1)
        return posteriors.GammaPower(shape, shape / rate, weight)


class PoissonFamily(_RateFamily):
    """Counts, by default under Jeffreys' prior."""

    def estimate(self, summary: Summary, known: Parameters) -> Parameters:
        return {"rate": jnp.maximum(summary.moments.mean, 0)}

    def freedom(self, summary: Summary) -> Float[Array, ""]:
        return 2 * summary.moments.mean * _count(summary) + 1  # The posterior is chi-squared.

    def interior_estimate(self, summary: Summary, known: Parameters) -> Parameters:
        return {"rate": jnp.maximum(summary.moments.mean, 0.5 / _count(summary, 1))}

    def _evidence(self, summary: Summary, known: Parameters) -> tuple[Array, Array, float]:
        return self.estimate(summary, known)["rate"] * _count(summary), _count(summary), 0.5


class ExponentialFamily(_RateFamily):
    """Waiting times, by default under the prior `1 / rate`."""

    def accepts(self, y: Array, known: Parameters) -> Bool[Array, ""]:
        return y >= 0

    def estimate(self, summary: Summary, known: Parameters) -> Parameters:
        floor = jnp.finfo(summary.moments.offset.dtype).tiny ** 0.45  # Its square must exist.
        return {"rate": 1 / jnp.maximum(summary.moments.mean, floor)}

    def _evidence(self, summary: Summary, known: Parameters) -> tuple[Array, Array, float]:
        return _count(summary), _count(summary) / self.estimate(summary, known)["rate"], 0


class GammaFamily(_RateFamily):
    """Gamma. The summary adds the mean of `log(y / first observation)`."""

    def empty(self, dtype: DTypeLike) -> Summary:
        return Summary(Moments.empty((), dtype), jnp.zeros((), dtype))

    def accepts(self, y: Array, known: Parameters) -> Bool[Array, ""]:
        return y > 0

    def add(self, summary: Summary, y: Array, known: Parameters) -> Summary:
        moments = summary.moments.add(y)
        # A tiny first observation would overflow the ratio, so the origin follows the mean early.
        origin = jnp.where(moments.count <= 8, moments.mean, moments.origin)
        earlier = summary.extra + _log_ratio(moments.origin, origin)
        log_mean = earlier + (_log_ratio(y, origin) - earlier) / moments.count
        offset = moments.offset + (moments.origin - origin)
        return Summary(moments._replace(origin=origin, offset=offset), log_mean)

    def estimate(self, summary: Summary, known: Parameters) -> Parameters:
        moments = summary.moments
        origin = jnp.where(moments.count > 0, moments.origin, 1)
        if "concentration" in known:
            shape = known["concentration"]
        elif "rate" in known:
            shape = _inverse_digamma(summary.extra + jnp.log(origin * known["rate"]))
        else:
            shape = _gamma_shape(jnp.log1p(moments.offset / origin) - summary.extra)
        return {"concentration": shape, "rate": shape / (origin + moments.offset), **known}

    def covariance_root(self, summary: Summary, estimate: Parameters) -> Array:
        if len(self.free) == 1:
            return super().covariance_root(summary, estimate)
        # The shape is independent of the mean. Inverting the information would cancel that away.
        shape, rate = estimate["concentration"], estimate["rate"]
        error = jax.lax.rsqrt(-jax.jvp(digamma_gap, (shape,), (jnp.ones_like(shape),))[1])
        rows = {
            "concentration": [error, 0 * error],
            "rate": [error * rate / shape, rate / jnp.sqrt(shape)],
        }
        return jnp.array([rows[name] for name in self.free])

    def _evidence(self, summary: Summary, known: Parameters) -> tuple[Array, Array, float]:
        return known["concentration"] * _count(summary), summary.moments.mean * _count(summary), 0


def _log_ratio(y: Array, origin: Array) -> Array:
    close = jnp.abs(y - origin) < origin / 2
    return jnp.where(close, jnp.log1p((y - origin) / origin), jnp.log(y) - jnp.log(origin))


def _gamma_shape(spread: Array) -> Array:
    """Solve `log a - digamma(a) = spread`, by Minka's start and Newton's method on `1 / a`."""
    spread = jnp.maximum(spread, 100 * jnp.finfo(spread.dtype).eps)  # Constant data.
    start = (3 - spread + jnp.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)

    def refine(_: int, shape: Array) -> Array:
        gap, slope = jax.jvp(digamma_gap, (shape,), (jnp.ones_like(shape),))
        return 1 / (1 / shape + (gap - spread) / (shape**2 * slope))

    return jax.lax.fori_loop(0, 3, refine, start)


def _inverse_digamma(target: Array) -> Array:
    def refine(_: int, x: Array) -> Array:
        digamma, slope = jax.jvp(lambda x: jnp.log(x) - digamma_gap(x), (x,), (jnp.ones_like(x),))
        return x - (digamma - target) / slope

    start = jnp.where(target >= -2.22, jnp.exp(target) + 0.5, -1 / (target + jnp.euler_gamma))
    return jax.lax.fori_loop(0, 5, refine, start)


CLOSED_FORMS: dict[type, type[Family]] = {
    dist.Normal: NormalFamily,
    dist.LogNormal: NormalFamily,
    dist.BernoulliProbs: BernoulliFamily,
    dist.Poisson: PoissonFamily,
    dist.Exponential: ExponentialFamily,
    dist.Gamma: GammaFamily,
}
