"""`Model`: what turns observations into estimates, their joint error and posterior draws."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from rsjax.inference.data import Data, Estimates, Fit, Rows, Scores, Summary
from rsjax.inference.marginals import Marginals, Ranked
from rsjax.inference.posteriors import UNKNOWNS, Posterior, Skewed
from rsjax.inference.priors import OnePrior
from rsjax.numerics import random
from rsjax.numerics.arrays import put, take
from rsjax.numerics.linalg import covariance_factor, dot
from rsjax.numerics.small_matrices import correlation_root, sandwich, times
from rsjax.numerics.tracing.promotion import StandardPromotion
from rsjax.stats.distributions import Parameters
from rsjax.stats.information import evaluate
from rsjax.stats.moments import Moments

if TYPE_CHECKING:
    from rsjax.inference.estimand import Estimand

Draw = Callable[[PRNGKeyArray], Float[Array, "k *c"]]
Index = Int[Array, ""]


class Follower(NamedTuple):
    """A policy that reads the estimates while it samples.

    Attributes:
        view: What it has computed from the summaries.
        revise: Computes that again, from new summaries and the old view.
        first_stage: The observations of each alternative after which it starts to read.
        last: Whether this observation is the run's last.
    """

    view: PyTree
    revise: Callable[[Summary, PyTree], PyTree]
    first_stage: Int[Array, ""]
    last: Bool[Array, ""]


class Model(StandardPromotion, eqx.Module):
    """What is known of all k alternatives from their observations. Pass one as `family=`.

    Write `infer`, which is often enough. Add `start` and `observe` to keep more than each
    alternative's count, mean and variance, and `sampler` if the posterior is not Student's t about
    the estimates. Policies, intervals, chances and stopping rules all follow from these.

    Every method must be jittable. Each gets the `task`: its `size`, its `dtype`, and
    `criteria_of(i)`, which maps a distribution to alternative i's utility and constraints.

    Example:
        >>> class Pooled(rs.Model):
        ...     "Means, with one variance for all."
        ...
        ...     def infer(self, task, data):
        ...         freedom = jnp.maximum(data.counts - 1, 0)
        ...         pooled = jnp.sum(freedom * data.variances) / jnp.sum(freedom)
        ...         return rs.Estimates(data.means, pooled / data.counts, None, jnp.sum(freedom))
        >>> table = {"a": [1.0, 2.0, 3.0], "b": [4.0, 4.0, 4.0]}
        >>> rs.analyze(table, layout="wide", family=Pooled()).stderr.round(3).tolist()
        [0.408, 0.408]
    """

    @property
    def name(self) -> str:
        """What results call the model."""
        return type(self).__name__

    @property
    def least_samples(self) -> int:
        """How many observations of an alternative an estimate needs."""
        return 2

    @property
    def adjustments(self) -> tuple[str, ...]:
        """The names of any options that keep the estimates from being the sample's own."""
        return ()

    def prepare(self, task: "Estimand") -> Self:
        """The model for this task, once checked that it can serve. It runs outside the loop."""
        return self

    def start(self, task: "Estimand") -> PyTree:
        """`data.memory` before any observation: a pytree of arrays whose shapes stay fixed."""
        return None

    def observe(self, task: "Estimand", memory: PyTree, index: Index, y: Array) -> PyTree:
        """`data.memory` after alternative `index` has given `y`."""
        return memory

    @abc.abstractmethod
    def infer(self, task: "Estimand", data: Data) -> Estimates:
        """The estimates and their joint error. It is called before there are enough data, too."""

    def sampler(self, task: "Estimand", data: Data) -> Draw:
        """A function from a key to one posterior draw of all alternatives' criteria."""
        found = self.estimates(task, data)
        at = _students(found).quantiles_for_draws()
        normals = correlated_normals(found.correlation, found.value)
        return lambda key: at(task.signs * normals(key))

    def accepts(self, y: Array, known: Parameters) -> Bool[Array, ""]:
        """Whether the model can explain a finite observation."""
        return jnp.asarray(True)

    def cautions(self, task: "Estimand", data: Data, labels: Sequence[object]) -> list[str]:
        """The model's own reasons to doubt a finished result. It runs outside `jit`."""
        return []

    # The rest follows from the above. The built-in models replace parts, to be exact or quick.

    def estimates(self, task: "Estimand", data: Data) -> Estimates:
        """`infer`, checked, with a column a criterion and no estimate from too few data."""
        found, shape = self.infer(task, data), (task.size, len(task.signs))

        def table(x: Array) -> Array:
            x = jnp.asarray(x, task.dtype)
            return jnp.broadcast_to(x[:, None] if x.ndim == 1 else x, shape)

        if not isinstance(found, Estimates) or jnp.size(found.value) != np.prod(shape):
            raise TypeError(
                f"{self.name}.infer must return rs.Estimates with a value of shape {shape}: a row "
                "an alternative, and a column for the utility and each further criterion."
            )
        value, variance = table(found.value), table(found.variance)
        enough = (data.counts >= self.least_samples)[:, None] | (not self.needs_data(task))
        known = enough & jnp.isfinite(value) & (variance >= 0)
        return Estimates(
            value,
            jnp.where(known, variance, jnp.inf),
            found.correlation,
            table(jnp.asarray(found.degrees_of_freedom)),
            value if found.centre is None else table(found.centre),
        )

    def marginal(self, task: "Estimand", data: Data, number: int) -> "Affine | None":
        """One criterion's posterior in closed form, if it has one. Otherwise draws stand in."""
        if type(self).sampler is not Model.sampler:
            return None
        return students_marginal(self.estimates(task, data), number)

    def ranked(self, data: Data) -> Ranked | None:
        """What the ranks of finished data say, if a criterion reads a quantile of them."""
        return None

    def scores(self, task: "Estimand", data: Data, index: Index) -> Scores | None:
        """An alternative's criteria as averages of bounded scores, if any can be."""
        return None

    def needs_data(self, task: "Estimand") -> bool:
        """Whether there is no posterior before `least_samples` observations."""
        return True

    def fit(self, task: "Estimand", rows: Rows) -> Data | None:
        """The data of a whole table at once; None to have its rows observed in turn."""
        return None

    def observe_block(
        self, task: "Estimand", memory: PyTree, indices: Array, y: Array, size: Index
    ) -> PyTree:
        """`observe` for the first `size` of many observations."""
        if memory is None:
            return None
        return jax.lax.fori_loop(
            0, size, lambda n, old: self.observe(task, old, indices[n], y[n]), memory
        )

    def blank(self, task: "Estimand") -> Summary:
        """The summary of an alternative with no observations."""
        zeros = jnp.zeros(self.dimension(task), task.dtype)
        return Summary(Moments.empty((), task.dtype), Fit(zeros, jnp.diag(zeros), *[zeros] * 3))

    def updated(self, task: "Estimand", summary: Summary, index: Index, y: Array) -> Summary:
        """An alternative's summary with one more observation."""
        return summary._replace(moments=summary.moments.add(y.ravel()[0]))

    def refit(
        self, task: "Estimand", data: Data, index: Index, y: Array, follower: Follower | None
    ) -> tuple[Data, PyTree]:
        """The refitted data and the follower's view, after `observe` and before `updated`."""
        if follower is None:
            return data, None
        summary = self.updated(task, take(data.summaries, index), index, y)
        fresh = self.finish(task, data._replace(summaries=put(data.summaries, index, summary)))
        summaries = data.summaries._replace(extra=fresh.summaries.extra)
        return data._replace(summaries=summaries), follower.revise(fresh.summaries, follower.view)

    def finish(self, task: "Estimand", data: Data) -> Data:
        """The data with estimates in the summaries that reflect every observation."""
        found, count = self.estimates(task, data), jnp.maximum(data.counts, 1)[:, None]
        sd = jnp.sqrt(jnp.where(found.variance < jnp.inf, found.variance * count, 0))
        covariance = sd[:, :, None] * sd[:, None] * within(found)
        fit = Fit(found.value, covariance, 0 * sd, 0 * sd, jnp.asarray(found.degrees_of_freedom))
        return data._replace(summaries=data.summaries._replace(extra=fit))

    def after_last(self, task: "Estimand", data: Data) -> Data:
        """The data after a follower's last observation, less what only further ones would need."""
        return data

    def refits_periodically(self, data: Data) -> bool:
        """Whether, late in a run, `refit` acts only once in `control.PERIOD` observations."""
        return False

    def fitted_counts(self, data: Data) -> Int[Array, " k"]:
        """How many observations each summary's estimates rest on."""
        return data.counts

    def dimension(self, task: "Estimand") -> int:
        """How many unknowns an alternative has."""
        return len(task.signs)

    @property
    def estimates_spread(self) -> bool:
        """Whether the spread is learnt from the data, and so can come out far too small."""
        return True

    def advised_first_stage(self, equal_share: Array, most: Array) -> Array:
        """The least first stage that a policy should take unless told otherwise, up to `most`."""
        return 0 * equal_share

    @property
    def least_to_certify(self) -> int:
        """The observations of each alternative that come before any guarantee."""
        return 30  # The usual size from which a mean is taken as normal.

    def unsettled(self, task: "Estimand", data: Data, leader: Index | None) -> Array | None:
        """Which alternatives need more observations, whatever their errors say; None if never.

        With a `leader`, those that do before it can be declared the best.
        """
        return None

    def batch_cautions(self, data: Data, decisive: Callable[[], np.ndarray]) -> list[str]:
        """`cautions` for stacked results, whose decisions rest on the `decisive()`."""
        return []

    def converged(self, summary: Summary) -> Bool[Array, ""]:
        """Whether the estimates can be trusted. A search for them may fail."""
        return jnp.asarray(True)

    def fit_of(self, summary: Summary) -> Fit:
        """The estimates of an alternative's unknowns, and their errors for one observation."""
        return summary.extra

    def freedom(self, summary: Summary) -> Float[Array, ""]:
        """The least degrees of freedom of an alternative's variances."""
        return jnp.min(self.fit_of(summary).freedom)

    def common_variance(self, summary: Summary) -> Float[Array, ""]:
        """That of an error which all alternatives share, for one observation."""
        return jnp.max(self.fit_of(summary).shared)

    def estimate(self, summary: Summary, known: Parameters) -> Parameters:
        """An alternative's estimated parameters."""
        normal = {"loc": summary.moments.mean, "scale": jnp.sqrt(summary.moments.variance)}
        return {UNKNOWNS: self.fit_of(summary).value, **normal}

    def evaluate(
        self, criterion: Callable[..., Array], number: int, parameters: Parameters
    ) -> Array:
        """The task's criterion of this number, a function of a distribution, at parameters."""
        if UNKNOWNS in parameters:
            return parameters[UNKNOWNS][number]
        # A policy that was written for the normal model may supply its own loc and scale.
        return evaluate(criterion, dist.Normal, parameters)

    def mean_and_variance(
        self, summary: Summary, known: Parameters, guard: bool
    ) -> tuple[Array, Array]:
        """The estimated mean, and the variance of one observation; off a boundary with `guard`."""
        return summary.moments.mean, summary.moments.variance

    def propagated(
        self,
        summary: Summary,
        known: Parameters,
        functions: Sequence[Callable[[Parameters], Array]],
        **options: bool,
    ) -> tuple[Float[Array, " c"], Float[Array, "c c"]]:
        """Functions at the estimate, and their covariance times `n` by the delta method."""

        def all_at(unknowns: Array) -> Array:
            return jnp.stack([function({UNKNOWNS: unknowns}) for function in functions])

        fit = self.fit_of(summary)
        return all_at(fit.value), sandwich(jax.jacfwd(all_at)(fit.value), fit.covariance)

    def posterior(
        self, summary: Summary, known: Parameters, priors: dict[str, OnePrior]
    ) -> Posterior:
        """One alternative's posterior, in the form that policies integrate."""
        return Skewed.around(self.fit_of(summary), summary.moments.count)


class Affine(NamedTuple):
    """A criterion that is `intercept + slope * unknown` for each alternative."""

    unknown: Marginals
    intercept: Float[Array, " k"]
    slope: Float[Array, " k"]


def within(found: Estimates) -> Float[Array, "k c c"]:
    """The correlation of each alternative's own criteria."""
    (size, width), correlation = found.value.shape, found.correlation
    if correlation is None or width == 1:
        return jnp.broadcast_to(jnp.eye(width, dtype=found.value.dtype), (size, width, width))
    if correlation.ndim == 3:
        return correlation
    return jnp.einsum("iaib->iab", correlation.reshape(size, width, size, width))


def correlated_normals(correlation: Array | None, like: Float[Array, "k m"]) -> Draw:
    """Standard normal deviates in the shape of `like`, correlated as `Estimates` describes."""

    def independent(key: PRNGKeyArray) -> Array:
        return random.normal(key, like.shape, like.dtype)

    if correlation is None or correlation.shape[-1] == 1:
        return independent
    if correlation.ndim == 3:
        roots = jax.vmap(correlation_root)(correlation)
        return lambda key: jax.vmap(times)(roots, independent(key))
    root = covariance_factor(correlation)
    return lambda key: dot(root, independent(key).ravel()).reshape(like.shape)


def students_marginal(found: Estimates, number: int) -> Affine:
    """Student's t about one criterion's estimates."""
    column = jax.tree.map(lambda x: x[:, number], _students(found))
    return Affine(column, jnp.zeros_like(column.value), jnp.ones_like(column.value))


def _students(found: Estimates) -> Marginals:
    stderr = jnp.sqrt(jnp.where(found.variance < jnp.inf, found.variance, 0))
    centre, freedom = jnp.asarray(found.centre), jnp.asarray(found.degrees_of_freedom)
    return Marginals(centre, stderr, 0 * stderr, freedom, 0 * stderr, None)
