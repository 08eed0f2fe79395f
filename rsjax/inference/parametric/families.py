"""`Family`: a model that assumes a numpyro class, and estimates it from running statistics."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from rsjax.inference.data import Data, Estimates, Rows, Scores, Summary
from rsjax.inference.estimand import Estimand
from rsjax.inference.marginals import Marginals
from rsjax.inference.model import Affine, Draw, Follower, Index, Model
from rsjax.inference.parametric.tabulated import SPREAD, ByQuadrature, common_bounds
from rsjax.inference.posteriors import Laplace, Posterior
from rsjax.inference.priors import OnePrior, Prior
from rsjax.inference.profiles import utility_moments
from rsjax.numerics import random
from rsjax.numerics.arrays import take
from rsjax.numerics.small_matrices import correlation_of, diagonal
from rsjax.stats.distributions import Parameters, build
from rsjax.stats.information import correlated, covariance_root, evaluate, propagate
from rsjax.stats.moments import Moments

Priors = dict[str, OnePrior]


class Family(Model):
    """How to estimate the `free` parameters of a numpyro class, for each alternative by itself.

    `known` holds the values of the other parameters.
    """

    distribution: type[dist.Distribution] = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)

    conjugate: ClassVar[dict[str, type]] = {}
    """The prior on a sole free parameter under which the posterior has a closed form."""

    @property
    def least_samples(self) -> int:
        return len(self.free)

    @property
    def name(self) -> str:
        return self.distribution.__name__.removesuffix("Probs")

    @property
    def estimates_spread(self) -> bool:
        return len(self.free) > 1

    @property
    def has_boundary(self) -> bool:
        """Whether `interior_estimate` can differ from `estimate`."""
        return type(self).interior_estimate is not Family.interior_estimate

    @property
    def mean_is_sample_mean(self) -> bool:
        """Whether the estimated mean is the plain average, with the variance that implies."""
        natural = {dist.Normal: "loc", dist.BernoulliProbs: "probs"}
        natural |= dict.fromkeys((dist.Poisson, dist.Exponential, dist.Gamma), "rate")
        return natural.get(self.distribution) in self.free

    def empty(self, dtype: DTypeLike) -> Summary:
        """The summary of no observations."""
        return Summary(Moments.empty((), dtype))

    def accepts(self, y: Array, known: Parameters) -> Bool[Array, ""]:
        placeholders = dict.fromkeys(self.free, jnp.full_like(y, 0.5))
        return build(self.distribution, {**placeholders, **known}).support(y)

    def add(self, summary: Summary, y: Array, known: Parameters) -> Summary:
        """The summary with one more observation."""
        return Summary(summary.moments.add(y))

    @abc.abstractmethod
    def estimate(self, summary: Summary, known: Parameters) -> Parameters:
        """All parameters, the free ones by maximum likelihood."""

    def interior_estimate(self, summary: Summary, known: Parameters) -> Parameters:
        """`estimate`, moved off any boundary at which the variance would vanish."""
        return self.estimate(summary, known)

    def covariance_root(self, summary: Summary, estimate: Parameters) -> Float[Array, "d d"]:
        """`R`, where `R R' / n` is the covariance of an estimate from `n` observations."""
        return covariance_root(self.distribution, estimate, self.free)

    @property
    def keeps_only_moments(self) -> bool:
        """Whether a summary is the outputs' own mean and variance, and nothing else."""
        return self.mean_is_sample_mean and self.distribution is not dist.Gamma

    def infer(self, task: Estimand, data: Data) -> Estimates:
        count = jnp.maximum(data.counts, 1)[:, None]

        def estimated(guard: bool) -> tuple[Array, Array]:
            return task.each(
                lambda *row: task.estimates_of(*row, guard=guard, curvature=False), data.summaries
            )

        def moments(summary: Summary, index: Array) -> Array:
            posterior, numbers = task.posterior_of(summary, index), range(len(task.signs))
            each = [
                utility_moments(posterior, task.utility_of(index, n), fine=True) for n in numbers
            ]
            return jnp.array(each).T

        value, covariance = estimated(guard=False)
        variance, centre = diagonal(covariance) / count, None
        freedom = jax.vmap(self.freedom)(data.summaries)[:, None]
        if (mean := self.mean_marginals(task, data)) is not None:
            variance, centre = mean.variance[:, None], mean.centre
            value = jnp.where(data.counts > 0, task.sign * value[:, 0], centre)[:, None]
            if mean.is_rate is not None:
                freedom = jnp.where(mean.is_rate[:, None], jnp.inf, freedom)
            return Estimates(value, variance, None, freedom, centre)
        if self.has_boundary and not task.prior:  # There a variance of zero would claim too much.
            variance = jnp.where(variance > 0, variance, diagonal(estimated(guard=True)[1]) / count)
        if task.prior or not self.needs_data(task):
            by_posterior = (data.counts == 0)[:, None] | bool(task.prior)
            posterior = task.each(moments, data.summaries)
            value = jnp.where(by_posterior, posterior[:, 0], value)
            variance = jnp.where(by_posterior, posterior[:, 1], variance)
            freedom = jnp.where(by_posterior, jnp.inf, freedom)
        return Estimates(task.signs * value, variance, correlation_of(covariance), freedom)

    def sampler(self, task: Estimand, data: Data) -> Draw:
        mean = self.mean_marginals(task, data)
        if mean is not None and mean.is_rate is not None:
            at = mean.quantiles_for_draws()
            return lambda key: at(task.sign * random.normal(key, (task.size,), task.dtype))
        posteriors = task.each(task.posterior_of, data.summaries)

        def draw(key: PRNGKeyArray) -> Array:
            def one(posterior: Posterior, index: Array) -> Array:
                parameters = posterior.sample(random.substream(key, index + 1, 0), task.sign)
                return task.signs * task.utilities_of(index)(parameters)

            return task.each(one, posteriors)

        return draw

    def mean_marginals(self, task: Estimand, data: Data) -> Marginals | None:
        """The textbook posterior of the plain mean, if that is the one criterion and it has one."""
        return None

    def marginal(self, task: Estimand, data: Data, number: int) -> Affine | None:
        mean = self.mean_marginals(task, data)
        return None if mean is None else Affine(mean, 0 * mean.count, 0 * mean.count + 1)

    def scores(self, task: Estimand, data: Data, index: Index) -> Scores | None:
        is_rate, named = self.is_rate(task, data, index), self.distribution is dist.BernoulliProbs
        averaged = task.utility is None and not task.others
        if not averaged or self.distribution is dist.LogNormal:  # Its moments are those of logs.
            return None
        if is_rate is None and task.ranges is None:
            return None
        moments = take(data.summaries.moments, index)
        binary = jnp.asarray(False if is_rate is None else is_rate)
        declared = jnp.array([-jnp.inf, jnp.inf]) if task.ranges is None else task.ranges[0]
        seen = binary & (named | ~jnp.isfinite(declared[1] - declared[0]))
        low, high = jnp.where(seen, jnp.arange(2), declared).astype(task.dtype)
        found = (
            moments.mean,
            moments.variance,
            low,
            high,
            ~seen | named,
            binary & (low == 0) & (high == 1),
        )
        return Scores(*(x[None] for x in found))

    def is_rate(self, task: Estimand, data: Data, index: Array) -> Array | None:
        """Whether an alternative's outputs are taken as zeros and ones; None if never."""
        return None

    def needs_data(self, task: Estimand) -> bool:
        return not self.is_conjugate(task.prior)

    def is_conjugate(self, prior: object) -> bool:
        """Whether the posterior has a closed form under this prior, even before any data."""
        given = dict(prior.families) if isinstance(prior, Prior) else None
        return given == self.conjugate and self.free == tuple(self.conjugate)

    def fit(self, task: Estimand, rows: Rows) -> Data | None:
        if not self.keeps_only_moments:
            return None
        return Data(Summary(Moments.of_groups(rows.alternative, rows.values[:, 0], rows.weights)))

    def blank(self, task: Estimand) -> Summary:
        return self.empty(task.dtype)

    def updated(self, task: Estimand, summary: Summary, index: Index, y: Array) -> Summary:
        return self.add(summary, y, take(task.known, index))

    def refit(
        self, task: Estimand, data: Data, index: Index, y: Array, follower: Follower | None
    ) -> tuple[Data, PyTree]:
        return data, follower and follower.view  # No other alternative's estimate has moved.

    def finish(self, task: Estimand, data: Data) -> Data:
        return data

    def dimension(self, task: Estimand) -> int:
        return len(self.free)

    def freedom(self, summary: Summary) -> Float[Array, ""]:
        return jnp.maximum(summary.moments.count - 1, 1).astype(summary.moments.offset.dtype)

    def common_variance(self, summary: Summary) -> Float[Array, ""]:
        return jnp.zeros_like(summary.moments.offset)

    def evaluate(
        self, criterion: Callable[..., Array], number: int, parameters: Parameters
    ) -> Array:
        return evaluate(criterion, self.distribution, parameters)

    def mean_and_variance(
        self, summary: Summary, known: Parameters, guard: bool
    ) -> tuple[Array, Array]:
        estimate = self.estimate(summary, known)
        spread = self.interior_estimate(summary, known) if guard else estimate
        variance = self._unless_constant(summary, build(self.distribution, spread).variance)
        return build(self.distribution, estimate).mean, variance

    def propagated(
        self,
        summary: Summary,
        known: Parameters,
        functions: Sequence[Callable[[Parameters], Array]],
        **options: bool,
    ) -> tuple[Float[Array, " c"], Float[Array, "c c"]]:
        estimate, count = self.estimate(summary, known), jnp.maximum(summary.moments.count, 1)
        spread = self.interior_estimate(summary, known) if options["guard"] else estimate
        root = self.covariance_root(summary, spread)
        sizes = [count if options[option] else None for option in ("curvature", "checked")]
        variance = jnp.stack([propagate(f, spread, self.free, root, *sizes) for f in functions])

        def all_at(parameters: Parameters) -> Array:
            return jnp.stack([function(parameters) for function in functions])

        covariance = correlated(all_at, spread, self.free, root, variance)
        return all_at(estimate), self._unless_constant(summary, covariance)

    def _unless_constant(self, summary: Summary, variance: Array) -> Array:
        """A search's fit to equal outputs is left with a trace of variance, which means nothing."""
        if not self.estimates_spread or self.distribution is dist.Normal:
            return variance
        return jnp.where(summary.moments.squares == 0, 0, variance)

    def posterior(self, summary: Summary, known: Parameters, priors: Priors) -> Posterior:
        """In closed form, or by quadrature over the one parameter that has a prior.

        Priors on several parameters enter a Laplace approximation.
        """
        if not priors:
            return self.flat_posterior(summary, known)
        if len(priors) > 1:
            named = {name: prior for name, (prior, _) in priors.items()}
            return self.laplace(summary, known).with_prior(named)
        ((name, (prior, typical)),) = priors.items()
        if self.free == (name,) and self.conjugate == {name: type(prior)}:
            return self.conjugate_posterior(summary, known, prior)

        def log_density(value: Array) -> Array:
            return prior.log_prob(value) + self.log_likelihood(summary, known, name, value)

        estimate, row = self.interior_estimate(summary, known), self.free.index(name)
        unit_variance = jnp.sum(self.covariance_root(summary, estimate)[row] ** 2)
        stderr = jnp.sqrt(unit_variance / jnp.maximum(summary.moments.count, 1))
        guesses = (
            typical.astype(stderr.dtype),
            estimate[name] + stderr * jnp.asarray(SPREAD, stderr.dtype),
        )
        bounds = common_bounds(prior.support, self.distribution.arg_constraints[name])
        bounds = jax.tree.map(lambda end: end.astype(stderr.dtype), bounds)
        flat = self.flat_posterior(summary, known)
        return ByQuadrature.of(name, log_density, bounds, guesses, flat, unit_variance)

    def laplace(self, summary: Summary, known: Parameters) -> Laplace:
        """The normal approximation to the likelihood, over unconstrained parameters."""
        estimate = self.interior_estimate(summary, known)
        root, count = self.covariance_root(summary, estimate), summary.moments.count
        return Laplace.around(self.distribution, self.free, estimate, root, count)

    def flat_posterior(self, summary: Summary, known: Parameters) -> Posterior:
        """The posterior when the user gives no prior."""
        return self.laplace(summary, known)

    def conjugate_posterior(
        self, summary: Summary, known: Parameters, prior: dist.Distribution
    ) -> Posterior:
        """The posterior under the `conjugate` prior."""
        raise NotImplementedError

    def log_likelihood(self, summary: Summary, known: Parameters, name: str, value: Array) -> Array:
        """That of one parameter's values, with any others integrated out, up to a constant."""
        return -(self.laplace(summary, known).deviations(name, value) ** 2) / 2
