"""What is to be estimated: criteria of each of k alternatives, under a model."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PyTree

from rsjax.inference.data import Summary
from rsjax.inference.inputs.layout import Inputs
from rsjax.inference.model import Model
from rsjax.inference.posteriors import Posterior
from rsjax.inference.priors import JointPrior, Prior
from rsjax.inference.profiles import utility_moments
from rsjax.numerics.arrays import take
from rsjax.numerics.small_matrices import correlation_of
from rsjax.numerics.tracing.functions import Function
from rsjax.numerics.tracing.promotion import StandardPromotion
from rsjax.stats.distributions import Parameters
from rsjax.stats.influence import Criteria, Outputs
from rsjax.stats.information import checked_call, forward_call
from rsjax.stats.usage import USUAL_TAIL, Usage

Index = int | Int[Array, ""]

LEAST_IN_TAIL = 10
"""The usual count of events above which a normal approximation is trusted."""
COCHRAN = 25
"""By Cochran's rule, a mean is near normal once n is above this times the squared skewness."""
_MOST_WATCHED, _WATCHED_OF_MANY = 1024, 128


class Estimand(StandardPromotion, eqx.Module):
    """The alternatives' criteria and their model. Methods give values signed, so larger is better.

    Attributes:
        size: The number of alternatives.
        top: How many to select.
        sign: 1 to maximise and -1 to minimise.
        family: The `Model` of the outputs.
        known: The parameters that are not estimated, with one entry an alternative.
        context: The utility's known data, with one row an alternative; or None.
        utility: None for the mean.
        jumps: Whether the utility's gradient must be checked against its secants.
        head: How many of each alternative's first observations are kept as they came.
        others: Further criteria, each a function like `utility`: the constraints.
        other_names: Their names.
        paired: Whether the first observations are paired by common random numbers.
        surveys: How each criterion uses its distribution.
        output_names: The names of an observation's outputs; None when it is one number.
        prior: The prior over the family's parameters.
        ranges: Each output's declared least and greatest value; None if there are none.
        quantities: How many different things are measured; alternative i measures `i % quantities`.
        assumption: Why the outputs are taken as normal, if the user did not say so and it matters.
        common_random_numbers: Whether the alternatives' observations share their randomness.
        all_watched: Whether every alternative's first runs are needed, and not only for cautions.
        cases: The size of the set of cases that the alternatives share; 0 if there is none.
        repeats: Whether those come round again, since a run is noisy even on one case.
        inputs: The simulator's fitted inputs, if it has any.
    """

    size: int = eqx.field(static=True)
    top: int = eqx.field(static=True)
    sign: Float[Array, ""]
    family: Model
    known: Parameters
    context: PyTree
    utility: Function | None
    jumps: bool = eqx.field(default=False, static=True)
    head: int = eqx.field(default=0, static=True)
    others: tuple[Function, ...] = ()
    other_names: tuple[str, ...] = eqx.field(default=(), static=True)
    paired: bool = eqx.field(default=False, static=True)
    surveys: tuple[Usage, ...] = eqx.field(default=(Usage(),), static=True)
    output_names: tuple[str, ...] | None = eqx.field(default=None, static=True)
    prior: Prior | JointPrior | None = None
    ranges: Float[Array, "d 2"] | None = None
    quantities: int = eqx.field(default=1, static=True)
    assumption: str = eqx.field(default="", static=True)
    common_random_numbers: bool = eqx.field(default=False, static=True)
    all_watched: bool = eqx.field(default=False, static=True)
    cases: int = eqx.field(default=0, static=True, kw_only=True)
    repeats: bool = eqx.field(default=False, static=True, kw_only=True)
    inputs: Inputs | None = eqx.field(default=None, kw_only=True)

    @property
    def dtype(self) -> jnp.dtype:
        """The precision of the run."""
        return jax.dtypes.canonicalize_dtype(self.sign.dtype)

    @property
    def signs(self) -> Float[Array, " c"]:
        """What makes each criterion better when it is larger."""
        return jnp.stack([self.sign] + [jnp.ones_like(self.sign)] * len(self.others))

    @property
    def has_constraints(self) -> bool:
        """Whether the further criteria are constraints, met at zero or above."""
        return bool(self.others)

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names of an observation's outputs; None when it is one number."""
        return self.output_names

    @property
    def width(self) -> int:
        """The number of outputs of one observation."""
        return len(self.outputs or "y")

    @property
    def watched(self) -> int:
        """How many alternatives, from the first on, have their first observations kept."""
        return (
            self.size
            if self.paired or self.all_watched or self.size <= _MOST_WATCHED
            else _WATCHED_OF_MANY
        )

    @property
    def most_runs(self) -> int | None:
        """How many runs of one alternative there can be, if its cases run out."""
        return self.cases if self.cases and not self.repeats else None

    @property
    def free_form(self) -> bool:
        """Whether the criteria can be computed from observations alone."""
        return not any(usage.needs_family for usage in self.surveys)

    @property
    def distribution(self) -> type[dist.Distribution] | None:
        """The numpyro class that the model takes the outputs to have, if it assumes one."""
        return getattr(self.family, "distribution", None)

    @property
    def assumes_family(self) -> bool:
        """Whether the model takes the outputs to have a family's shape."""
        return self.distribution is not None

    def assumes(self, family: type[dist.Distribution] | None) -> bool:
        """Whether the model takes the outputs to be of this numpyro class."""
        return self.assumes_family and self.distribution is family

    @property
    def mean_family(self) -> type[dist.Distribution] | None:
        """The assumed class, if the utility is its mean."""
        return self.distribution if self.utility is None else None

    @property
    def is_sample_mean(self) -> bool:
        """Whether the utility is a family's mean, whose estimate is the plain average."""
        plain = self.utility is None and not self.prior
        return plain and getattr(self.family, "mean_is_sample_mean", False)

    @property
    def is_normal_mean(self) -> bool:
        """Whether the utility is such a mean of normal outputs, so that its error is symmetric."""
        return self.is_sample_mean and self.distribution is dist.Normal

    @property
    def tail(self) -> float | None:
        """The least chance beyond a level that the criteria name, where no family is assumed."""
        tails = [usage.tail or USUAL_TAIL for usage in self.surveys if usage.reads_ranks]
        return None if self.assumes_family else min(tails, default=None)

    @property
    def runs_for_tail(self) -> int:
        """How many observations put `LEAST_IN_TAIL` beyond that level; 0 if there is none."""
        return math.ceil(min(LEAST_IN_TAIL / self.tail - 1e-3, 1e7)) if self.tail else 0

    def accepts(self, index: Index, y: Array) -> Bool[Array, ""]:
        """Whether an observation is within its declared range, and the model can explain it."""
        explained = self.family.accepts(y, take(self.known, index))
        if self.ranges is None:
            return explained
        return explained & jnp.all((y >= self.ranges[:, 0]) & (y <= self.ranges[:, 1]))

    def criterion_of(self, index: Index, number: int = 0) -> Callable[[Outputs], Array]:
        """An alternative's utility, or a further criterion, as a function of its distribution."""
        function = (self.utility, *self.others)[number]
        context = () if self.context is None else (take(self.context, index),)
        call = forward_call if any(usage.irreversible for usage in self.surveys) else checked_call
        return lambda y: y.mean if function is None else call(function, y, *context)

    def criteria_of(self, index: Index) -> Criteria:
        """All of an alternative's criteria, unsigned, as one vector."""
        each = [self.criterion_of(index, number) for number in range(1 + len(self.others))]
        return lambda y: jnp.stack([jnp.asarray(one(y)).astype(self.dtype) for one in each])

    def utility_of(self, index: Index, number: int = 0) -> Callable[[Parameters], Array]:
        """An alternative's signed utility, or further criterion, given its free parameters."""

        def signed(parameters: Parameters) -> Array:
            full = {**take(self.known, index), **parameters}
            sign = self.signs[number] if number else self.sign
            return sign * self.family.evaluate(self.criterion_of(index, number), number, full)

        return signed

    def utilities_of(self, index: Index) -> Callable[[Parameters], Float[Array, " c"]]:
        """`utility_of` for all criteria, as one vector."""
        each = [self.utility_of(index, number) for number in range(1 + len(self.others))]
        return lambda parameters: jnp.stack([one(parameters) for one in each])

    def mean_of(
        self, summary: Summary, index: Index, *, guard: bool = False
    ) -> tuple[Array, Array]:
        """An alternative's signed mean, and the variance of one observation, under the model.

        Several outputs have no one mean, so the utility stands in.
        """
        if self.outputs is not None or (self.utility is None and self.distribution is None):
            return self.estimate_of(summary, index, guard=guard)
        if self.prior:
            means = eqx.tree_at(lambda task: task.utility, self, None, is_leaf=lambda x: x is None)
            return means.estimate_of(summary, index)
        mean, variance = self.family.mean_and_variance(summary, take(self.known, index), guard)
        return self.sign * mean, variance

    def value_of(self, summary: Summary, index: Index) -> Array:
        """An alternative's signed plug-in utility; under a prior, its posterior mean."""
        if self.prior:
            return self.estimate_of(summary, index)[0]
        return self.utility_of(index)(self.family.estimate(summary, take(self.known, index)))

    def estimate_of(
        self, summary: Summary, index: Index, *, guard: bool = False, curvature: bool = True
    ) -> tuple[Array, Array]:
        """An alternative's signed plug-in utility, and its delta-method variance times `n`.

        With `guard`, the variance is taken off any boundary and includes the second-order term,
        so that neither an estimate of 0 or 1 nor a flat utility makes it vanish. `curvature=False`
        leaves that term out. Under a prior they are the posterior's mean and variance.
        """
        if self.is_sample_mean:
            return self.mean_of(summary, index, guard=guard)
        value, covariance = self._estimated(summary, index, 1, guard, curvature)
        return value[0], covariance[0, 0]

    def estimates_of(
        self, summary: Summary, index: Index, *, guard: bool = False, curvature: bool = True
    ) -> tuple[Float[Array, " c"], Float[Array, "c c"]]:
        """`estimate_of` for all criteria, with their covariance."""
        if not self.others:
            value, variance = self.estimate_of(summary, index, guard=guard, curvature=curvature)
            return value[None], variance[None, None]
        return self._estimated(summary, index, len(self.signs), guard, curvature)

    def posterior_of(self, summary: Summary, index: Index, prior: Prior | None = None) -> Posterior:
        """The posterior of an alternative's free parameters, by default under the task's prior."""
        chosen = prior or self.prior
        priors = chosen.of(index) if isinstance(chosen, Prior) else {}
        return self.family.posterior(summary, take(self.known, index), priors)

    def each(self, function: Callable[..., PyTree], summaries: PyTree, *rows: Array) -> PyTree:
        """`function(summary, index, *row)` for every alternative."""
        return jax.vmap(function)(summaries, jnp.arange(self.size, dtype=jnp.int32), *rows)

    def _estimated(
        self, summary: Summary, index: Index, criteria: int, guard: bool, curvature: bool
    ) -> tuple[Array, Array]:
        functions = [self.utility_of(index, number) for number in range(criteria)]
        has_prior = isinstance(self.prior, Prior)
        options = {
            "guard": guard or has_prior,
            "curvature": guard and curvature,
            "checked": self.jumps,
        }
        value, covariance = self.family.propagated(
            summary, take(self.known, index), functions, **options
        )
        if not has_prior:
            return value, covariance
        posterior = self.posterior_of(summary, index)
        value, variance = jnp.array([utility_moments(posterior, f) for f in functions]).T
        sd = jnp.sqrt(variance * jnp.maximum(summary.moments.count, 1))
        return value, sd[:, None] * sd * correlation_of(covariance)
