"""The joint posterior of all alternatives' criteria, for any model. `chances.py` questions it."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from rsjax.inference import pairing, records
from rsjax.inference.choice import for_stack
from rsjax.inference.data import Data, Estimates, Scores
from rsjax.inference.empirical.model import Empirical
from rsjax.inference.estimand import Estimand
from rsjax.inference.evidence import Evidence, met, rounding, tied
from rsjax.inference.inputs.error import InputError, marginal, with_inputs
from rsjax.inference.marginals import Ranked
from rsjax.inference.model import Affine, Draw, Model, students_marginal, within
from rsjax.inference.order_statistics import unsmoothed_at_bounds
from rsjax.inference.parametric.sample_mean import SampleMean
from rsjax.inference.series.model import Run
from rsjax.numerics import random
from rsjax.numerics.arrays import computed_once, namespace, to_host
from rsjax.numerics.linalg import covariance_factor, dot
from rsjax.numerics.roots import safe_sqrt
from rsjax.numerics.tracing.functions import Flat


class JointPosterior(eqx.Module):
    """What a model concludes from finished data. Values are signed, so larger is better.

    Attributes:
        within: The correlation of each alternative's own criteria; None for one criterion.
        pairing: A root of that of all estimates, where shared cases cause it; see `pairing.py`.
        alone: Where that has moved them, each estimate from its own runs, and by what factor its
            standard error has changed.
        inputs: What fitted inputs have added to the errors. `pairing` then holds their part too.
    """

    _task: Flat | None
    data: Data
    evidence: Evidence
    within: Float[Array, "k c c"] | None
    pairing: Float[Array, "k*c m"] | None
    alone: tuple[Float[Array, "k c"], Float[Array, "k c"]] | None = None
    inputs: InputError | None = None

    @classmethod
    def of(cls, task: Estimand, data: Data, compared: bool = True) -> "JointPosterior":
        """The posterior. If the alternatives are `compared`, rounding decides no tie."""
        found, signs = _adjusted(data) or task.family.estimates(task, data), task.signs
        joint = found.correlation if np.ndim(found.correlation) == 2 else None  # type: ignore[arg-type]
        paired = alone = None
        if joint is None and data.paired is not None:
            paired = jnp.tile(signs, task.size)[:, None] * covariance_factor(
                data.paired.correlation
            )
        elif joint is None and task.paired and data.first_runs is not None:
            found, paired, alone = _paired(task, data, found)
        elif joint is None and task.inputs is None:
            found = unsmoothed_at_bounds(task, data, found, compared)
        raw, error, width = signs * found.value, found.variance, len(signs)

        def settled(number: int) -> Array:
            x, e = raw[:, number], error[:, number]
            return met(x, e) if number and task.has_constraints else tied(x, e)

        value = jnp.stack([settled(number) for number in range(width)], 1) if compared else raw
        centre = jnp.where(found.centre == found.value, value, signs * jnp.asarray(found.centre))
        root = paired if joint is None else covariance_factor(joint)
        objectives = None if root is None else root[::width]
        freedom = jnp.asarray(found.degrees_of_freedom)
        evidence = Evidence(value, centre, error, freedom, data.counts, objectives)
        own = within(found) * signs * signs[:, None] if width > 1 else None
        if task.inputs is None:
            return cls(Flat(task), data, evidence, own, paired, alone)
        evidence, root, own, inputs = with_inputs(task, data, evidence, own, root)
        return cls(Flat(task), data._replace(input_runs=None), evidence, own, root, None, inputs)

    @property
    def task(self) -> Estimand:
        """What was estimated."""
        if self._task is None:
            raise ValueError(
                "The utility closed over traced values, so its posterior is gone. Pass those "
                "values as context=, or as fields of an equinox module."
            )
        return self._task.tree

    @property
    def has_task(self) -> bool:
        """Whether more than the evidence is left."""
        return self._task is not None

    def without_task(self) -> "JointPosterior":
        """The evidence alone, which outlives any transformation."""
        return dataclasses.replace(self, _task=None)

    def for_stack(self) -> "JointPosterior":
        """The posterior without the table of runs that it has been paired on."""
        if not self.has_task or (task := for_stack(self.task)) is self.task:
            return self
        runs = jax.tree.map(
            lambda x: x[:, : task.head].reshape(-1, task.width),
            records.first_runs(self.task, self.data),
        )
        return dataclasses.replace(self, _task=Flat(task), data=self.data._replace(first_runs=runs))

    @property
    def complete(self) -> Bool[Array, " k"]:
        """Which alternatives have run every case, so that they are known exactly."""
        most = self.task.most_runs if self.has_task else None
        return self.evidence.counts >= (most or np.iinfo(np.int32).max)

    @property
    def proper(self) -> Bool[Array, " k"]:
        """Which alternatives have enough data, or enough of a prior, for a posterior."""
        return jnp.all(self.evidence.error < jnp.inf, axis=-1)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether every search for an estimate found it."""
        model = self.task.family
        if type(model).converged is Model.converged:
            return jnp.asarray(True)
        few = self.data.counts < model.least_samples
        return jnp.all(few | jax.vmap(model.converged)(self.data.summaries))

    @property
    def undefined(self) -> Bool[Array, "*runs k"]:
        """Which alternatives have enough data for an estimate, but overflow or give NaN."""
        xp, moments = namespace(self), self.data.summaries.moments
        model = self.task.family if self.has_task else None
        spoilt = xp.isnan(self.evidence.value).any(axis=-1)
        if model is None or model.estimates_spread:  # Otherwise a batch need not keep the squares.
            spoilt = spoilt | xp.isnan(moments.squares)
        return spoilt & (moments.count >= (2 if model is None else model.least_samples))

    @property
    def warm_up(self) -> Int[Array, " k"] | None:
        """For a series, how many outputs were dropped from the start of each run."""
        run = self.data.summaries.extra
        return run.warm_up if isinstance(run, Run) else None

    @property
    def effective_counts(self) -> Float[Array, " k"] | None:
        """For a series, how many independent observations would give each utility's error."""
        run = self.data.summaries.extra
        return run.effective[..., 0] if isinstance(run, Run) else None

    @property
    def interval_is_slight(self) -> bool:
        """Whether `interval` is little work. Most families draw, and a draw may be an integral."""
        task = self.task
        return not task.assumes_family or (task.is_normal_mean and not task.others)

    @property
    def draws_are_slight(self) -> bool:
        """Whether a draw is little more than one look in a table for each alternative."""
        is_tabulated = self.has_task and isinstance(self.task.family, Empirical | SampleMean)
        return is_tabulated and self.pairing is None and self.within is None

    def unsettled(self, leader: ArrayLike) -> Bool[Array, " k"] | None:
        """`Model.unsettled`, on the host unless it is traced."""
        if type(self.task.family).unsettled is Model.unsettled:
            return None
        with jax.enable_x64(self.evidence.value.dtype == np.float64):
            return to_host(_unsettled(self, jnp.asarray(leader)))

    def scores(self) -> Scores | None:
        """The criteria as averages of bounded scores, unsigned, if any can be."""
        scores = scores_of(self.task, self.data)
        if scores is None or (_adjusted(self.data) is None and self.inputs is None):
            return scores
        return scores._replace(is_rate=jnp.zeros_like(scores.is_rate))  # No longer a plain count.

    @property
    def ranked(self) -> Ranked | None:
        """What the ranks say, unless other runs have moved an estimate from that of its own."""
        ranks = self.task.family.ranked(self.data) if self.has_task else None
        if ranks is None or self.alone is not None or _adjusted(self.data) is not None:
            return None
        return ranks._replace(discrete=ranks.discrete & (self.inputs is None))

    @property
    def signed_ranks(self) -> Ranked | None:
        """The same, of the signed criteria."""
        return self.ranked and self.ranked.signed(self.task.signs)

    def marginal(self, number: int) -> Affine | None:
        """One unsigned criterion's own posterior, if it is known without draws."""
        if self.inputs is not None:
            return marginal(self.task, self.evidence, self.inputs, number)
        if (adjusted := _adjusted(self.data)) is not None:
            return students_marginal(adjusted, number)
        line = self.task.family.marginal(self.task, self.data, number)
        if line is None or self.alone is None:
            return line
        scale = jnp.maximum(self.alone[1][:, number], jnp.finfo(self.task.dtype).eps)
        return Affine(line.unknown, self.moved(line.intercept, number), scale * line.slope)

    def moved(self, values: Array, number: int | slice = slice(None)) -> Array:
        """Unsigned values from each alternative's own posterior, as the pairing changes it."""
        if self.alone is None:
            return values
        own, scale = (x[:, number] for x in self.alone)
        return (self.task.signs * self.evidence.value)[:, number] + scale * (values - own)

    def sampler(self) -> Draw:
        """A function from a key to one draw of every signed criterion."""
        task, found = self.task, self.evidence
        own = task.family.sampler(task, self.data)
        paired = None if self.pairing is None else self._paired_sampler(self.pairing)
        scores = self.scores() if paired and task.has_constraints else None
        discrete = False if self.ranked is None else self.ranked.discrete

        def draw(key: PRNGKeyArray) -> Array:
            values = jnp.asarray(own(key), task.dtype).reshape(found.value.shape)
            values = task.signs * self.moved(values)
            if paired is not None:  # Pairing does not help a rate against its bound, near 0 or 1.
                kept = (
                    False if scores is None else scores.is_rate & (np.arange(len(task.signs)) > 0)
                )
                values = jnp.where(kept, values, paired(random.sibling(key)))
            varies = found.error > rounding(found.value, 0 * found.value) ** 2
            return jnp.where(varies | discrete, values, found.value)

        return draw

    def _paired_sampler(self, root: Float[Array, "k*c m"]) -> Draw:
        """Student's t with the pairing's correlation. Skew cancels in a pair, so has no part."""
        found, dtype = self.evidence, root.dtype
        stderr = jnp.sqrt(jnp.where(found.error < jnp.inf, found.error, 0))
        leader = jnp.argmax(self.objectives(found.centre))
        adjusted = _adjusted(self.data) is not None or self.inputs is not None
        # Those of the paired t, unless few of the runs reach a tail.
        own, pairs = found.freedom[:, 0], (found.counts - 1).astype(dtype)
        freedom = own if adjusted else jnp.minimum(own, pairs) if self.task.tail else pairs
        half = jnp.maximum(jnp.minimum(freedom[leader], freedom), 1) / 2
        ranks = self.signed_ranks

        def draw(key: PRNGKeyArray) -> Array:
            z = dot(root, random.normal(key, root.shape[1:], dtype)).reshape(stderr.shape)
            errors = stderr * z
            # The leader's error is common to all, and each difference from it has its own freedom.
            log_squares = jax.vmap(random.log_gamma, (None, 0))(random.substream(key, 1, 0), half)
            scale = (jnp.sqrt(half) * jnp.exp(-log_squares / 2))[:, None]
            t = found.centre + scale[leader] * errors[leader] + scale * (errors - errors[leader])
            return t if ranks is None else jnp.where(ranks.discrete, ranks.at(z), t)

        return draw

    def objectives(self, values: Float[Array, "k c"]) -> Float[Array, " k"]:
        """A draw's objectives; minus infinity without a posterior, or where it is infeasible."""
        allowed = self.proper & ~jnp.isnan(values[:, 0]) & jnp.all(values[:, 1:] >= 0, axis=-1)
        return computed_once(jnp.where(allowed, values[:, 0], -jnp.inf))


@eqx.filter_jit
def _unsettled(posterior: JointPosterior, leader: PyTree) -> Array | None:
    return posterior.task.family.unsettled(posterior.task, posterior.data, leader)


def _paired(
    task: Estimand, data: Data, own: Estimates
) -> tuple[Estimates, Array, tuple[Array, Array]]:
    """A run's estimates under its pairing, a root of their correlation, and `alone`."""
    value, root = pairing.adjusted(task, data, own, scores := scores_of(task, data))
    value, variance = task.signs * value, jnp.sum(root**2, axis=1)
    root /= jnp.where(variance > 0, safe_sqrt(variance), 1)[:, None]
    if scores is not None:
        value = jnp.clip(value, scores.low, scores.high)
    known = (own.variance < jnp.inf) | (
        data.counts == task.most_runs if task.most_runs else jnp.zeros(task.size, bool)
    )[:, None]
    variance = jnp.where(known, variance.reshape(value.shape), jnp.inf)
    varies = (own.variance > 0) & (own.variance < jnp.inf)
    scale = safe_sqrt(jnp.where(varies, variance, 1) / jnp.where(varies, own.variance, 1))
    centre = value + scale * jnp.where(own.centre == own.value, 0, own.centre - own.value)  # type: ignore[operator]
    return own._replace(value=value, variance=variance, centre=centre), root, (own.value, scale)


def _adjusted(data: Data) -> Estimates | None:
    return None if data.paired is None else data.paired.adjusted


def scores_of(task: Estimand, data: Data) -> Scores | None:
    """`Model.scores` for every alternative."""
    return jax.vmap(lambda index: task.family.scores(task, data, index))(jnp.arange(task.size))
