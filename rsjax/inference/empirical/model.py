"""`Empirical`: the model that assumes no family."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from rsjax.inference import records
from rsjax.inference.data import Data, Estimates, Fit, Rows, Scores, Summary
from rsjax.inference.empirical import digests, sharing
from rsjax.inference.empirical.averages import Layout
from rsjax.inference.empirical.digests import Digests, Recipe
from rsjax.inference.estimand import Estimand
from rsjax.inference.marginals import Marginals, Ranked, is_binary
from rsjax.inference.model import Affine, Draw, Follower, Index, Model, correlated_normals
from rsjax.inference.order_statistics import ranked, reads_order_statistics
from rsjax.inference.posteriors import UNKNOWNS, Posterior, Skewed
from rsjax.inference.priors import OnePrior
from rsjax.numerics import random
from rsjax.numerics.arrays import changed, quotient, take
from rsjax.numerics.small_matrices import correlation_of, diagonal, sandwich, times
from rsjax.numerics.tracing.compiling import Compiled
from rsjax.stats.distributions import Parameters
from rsjax.stats.influence import plug_in, unsmoothed
from rsjax.stats.moments import Moments
from rsjax.stats.observed import Names
from rsjax.stats.sketch import Points
from rsjax.stats.usage import USUAL_TAIL, Usage

LEAST_FOR_SHAPE = 20
"""A tail or a variance says little until some tens of observations are in."""


class _Kept(NamedTuple):
    """The model's memory.

    Attributes:
        digests: The observations, if any criterion needs them and more may come.
        binary: Which averages are of zeros and ones.
        ranks: At the end, what the ranks say, if a criterion reads a quantile.
    """

    digests: Digests | None
    binary: Bool[Array, "quantities averages"]
    ranks: Ranked | None = None


class Empirical(Model):
    """Outputs of any distribution: `family=rs.Empirical`, or an instance with options.

    The estimate is the utility `U(w)` of the observations with equal weights `w`. Its influence
    function is `psi = jax.grad(U)(w)`, and its variance `mean(psi**2) / n`. The posterior is
    Student's t, which leans towards a long tail unless it is an output's mean. An average of zeros
    and ones has a beta posterior.

    It is the default for a simulator, `External` or `Recorded` unless the utility is the mean.

    Args:
        smoothing: Average a quantile over two standard errors of rank each way.
        shared_tails: Let quantiles and tail means borrow the shape of the other alternatives'
            tails, as far as their data agree. Both options lower the error of a small sample. By
            default they are on while sampling, and off in `analyze`.

    Example:
        >>> outputs = dist.LogNormal(np.array([0.0, 0.5]), np.array([1.0, 0.2]))
        >>> risk = rs.utilities.CVaR(0.9)
        >>> problem = rs.Selection(outputs, risk, minimize=True, family=rs.Empirical)
        >>> int(rs.run(problem, budget=1000, key=0).best)
        1
    """

    # `prepare` fills in all but the two options.
    distribution: None = eqx.field(default=None, static=True)
    free: tuple[str, ...] = eqx.field(default=("utility",), static=True)
    outputs: Names = eqx.field(default=None, static=True)
    surveys: tuple[Usage, ...] = eqx.field(default=(Usage(),), static=True)
    paired: bool = eqx.field(default=False, static=True)
    smoothing: bool | None = eqx.field(default=None, static=True, kw_only=True)
    shared_tails: bool | None = eqx.field(default=None, static=True, kw_only=True)
    layout: Layout = eqx.field(default=Layout(), static=True, kw_only=True)
    beyond: Float[Array, " m"] | None = eqx.field(default=None, kw_only=True)

    @property
    def adjustments(self) -> tuple[str, ...]:
        smooths = self.smoothing is not False and any("icdf" in u.asks for u in self.surveys)
        return ("smoothing",) * smooths + ("shared_tails",) * any(self._recipe.shares)

    @property
    def _recipe(self) -> Recipe:
        rest = [u for u, by in zip(self.surveys, self.layout.averaged, strict=True) if not by]
        plain = (False,) * self.layout.averages
        # Under common random numbers the shapes agree by chance as well, which proves nothing.
        shares = self.shared_tails is not False and not self.paired
        return Recipe(
            self.outputs,
            jumps=any(usage.jumps for usage in rest),
            tails=(*plain, *(usage.reads_ranks for usage in rest)),
            shares=(*plain, *(usage.reads_ranks and shares for usage in rest)),
            beyond=self.beyond,  # type: ignore[arg-type]
            quantiles=(*plain, *(bool(usage.quantiles) for usage in rest)),
            apart=tuple(sorted({n for usage in rest for n in usage.quantiles if self.outputs})),
        )

    def prepare(self, task: Estimand) -> Self:
        if obstacle := next((usage.obstacle for usage in task.surveys if usage.obstacle), None):
            with contextlib.suppress(AttributeError):  # Any other error speaks for itself.
                runs = Points.of(jnp.ones((task.width, 2)), jnp.ones(2))
                plug_in(task.criteria_of(0), task.outputs, runs, 2)
            raise TypeError(f"The utility cannot be computed from observations: {obstacle}.")
        layout = Layout.of(task)
        free = ("utility", *(f"unknown {n}" for n in range(1, layout.size)))
        # An array, so that another level compiles nothing. A traced level counts as usual.
        tails = [
            u.tail or USUAL_TAIL
            for u, by in zip(task.surveys, layout.averaged, strict=True)
            if not by
        ]
        beyond = np.array([1.0] * layout.averages + tails) if tails else None
        fields = {"outputs": task.outputs, "surveys": task.surveys, "layout": layout}
        return changed(self, free=free, paired=task.common_random_numbers, beyond=beyond, **fields)

    def start(self, task: Estimand) -> _Kept:
        needed = not all(self.layout.averaged)
        kept = Digests.empty(self._recipe, task.size, task.dtype) if needed else None
        return _Kept(kept, jnp.ones((task.quantities, self.layout.averages), bool))

    def observe(self, task: Estimand, memory: _Kept, index: Index, y: Array) -> _Kept:
        binary = is_binary(self.layout.scores(task, index, y))
        return _Kept(
            memory.digests and memory.digests.noting(index, y),
            records.by_quantity(task, jnp.logical_and, memory.binary, index, binary),
        )

    def infer(self, task: Estimand, data: Data) -> Estimates:
        marginals, fits = self._marginals(task, data), jax.vmap(self.fit_of)(data.summaries)
        sd = jnp.sqrt(marginals.variance)
        errors = sd[:, :, None] * sd[:, None] * correlation_of(fits.covariance)
        freedom = (
            fits.freedom
            if marginals.is_rate is None
            else jnp.where(marginals.is_rate, jnp.inf, fits.freedom)
        )

        def one(centre: Array, index: Array, unknowns: Array, errors: Array) -> tuple[Array, ...]:
            at = self._criteria_at(task, index)
            value, slopes = at(unknowns), jax.jacfwd(at)(centre)
            # Terms that cancel to within their rounding are zero, as a bound that is just met.
            rounding = 4 * jnp.finfo(task.dtype).eps * times(jnp.abs(slopes), jnp.abs(unknowns))
            value = jnp.where((jnp.abs(value) <= rounding) & (rounding < jnp.inf), 0, value)
            return (
                value,
                sandwich(slopes, errors),
                jnp.where(jnp.all(centre == unknowns), value, at(centre)),
            )

        value, covariance, centre = task.each(one, marginals.centre, marginals.value, errors)
        least = [
            jnp.min(freedom[:, np.array(own, int)], axis=1, initial=jnp.inf)
            for own in self.layout.reads
        ]
        correlation = correlation_of(covariance)
        return Estimates(value, diagonal(covariance), correlation, jnp.stack(least, 1), centre)

    def sampler(self, task: Estimand, data: Data) -> Draw:
        fits, count = jax.vmap(self.fit_of)(data.summaries), jnp.maximum(data.counts, 1)[:, None]
        at = self._marginals(task, data, shared=False).quantiles_for_draws()
        normals = correlated_normals(correlation_of(fits.covariance), fits.value)

        def draw(key: PRNGKeyArray) -> Array:
            common = random.normal(random.sibling(key), (self.layout.size,), task.dtype)
            z = task.sign * normals(key)
            unknowns = at(z) + jnp.sqrt(fits.shared / count) * common
            values = task.each(lambda own, index: self._criteria_at(task, index)(own), unknowns)
            if (ranks := self.ranked(data)) is None:
                return values
            return jnp.where(ranks.discrete, ranks.at(z[:, self.layout.places]), values)

        return draw

    def marginal(self, task: Estimand, data: Data, number: int) -> Affine | None:
        reads = self.layout.reads[number]
        zeros = jnp.zeros((task.size, self.layout.size), task.dtype)
        if len(reads) != 1 or not self.layout.affine[number]:
            return None
        intercept, slopes = task.each(lambda zero, i: self._line(task, i, zero), zeros)
        column = jax.tree.map(lambda x: x[:, reads[0]], self._marginals(task, data))
        return Affine(column, intercept[:, number], slopes[:, number, reads[0]])

    def scores(self, task: Estimand, data: Data, index: Index) -> Scores | None:
        layout, fit = self.layout, self.fit_of(take(data.summaries, index))
        is_score = np.logical_and(layout.averaged, layout.affine)
        if not is_score.any():
            return None
        everything = jnp.array([-jnp.inf, jnp.inf], task.dtype)
        unit = jnp.arange(2, dtype=task.dtype)
        known = [everything if task.ranges is None else task.ranges[j] for j in layout.means]
        known += [unit if event else everything for event in layout.events]
        declared = jnp.stack(known + [everything] * (layout.size - layout.averages))
        binary = self._is_rate(task, data, index)
        seen = binary & ~jnp.isfinite(declared[:, 1] - declared[:, 0])
        ends = jnp.where(seen[:, None], unit, declared)
        unit_range = jnp.all(ends == unit, axis=1)
        intercept, slopes = self._line(task, index, 0 * fit.covariance[0])
        used, reach = slopes != 0, slopes[:, :, None] * ends
        low, high = (
            intercept + jnp.sum(f(reach, axis=2), axis=1, where=used) for f in (jnp.min, jnp.max)
        )
        return Scores(
            intercept + jnp.sum(slopes * fit.value, axis=1, where=used),
            diagonal(sandwich(slopes, jnp.nan_to_num(fit.covariance))),
            jnp.where(is_score, low, -jnp.inf),
            jnp.where(is_score, high, jnp.inf),
            ~jnp.any(used & seen, axis=1),
            (jnp.sum(used, axis=1) == 1) & is_score & jnp.any(used & binary & unit_range, axis=1),
        )

    def fit(self, task: Estimand, rows: Rows) -> Data:
        scores = records.for_each_row(_scores, task, rows)
        moments = Moments.of_groups(rows.alternative, rows.values[:, 0], rows.weights)
        if all(self.layout.averaged):
            extra: Moments | Fit = Moments.of_groups(rows.alternative, scores, rows.weights)
        else:
            extra = digests.exact_fits(self._recipe, _unknowns_of, task, rows)
        binary = np.all(is_binary(scores), axis=0)[None]
        kept = _Kept(None, binary)
        if reads_order_statistics(task):
            each = [records.as_points(task, own)[0] for own in records.by_alternative(rows)]
            ranks = [_ranked_at_once(task, own, {}, np.int32(i)) for i, own in enumerate(each)]
            kept = kept._replace(ranks=jax.tree.map(lambda *rows: np.stack(rows), *ranks))
        return Data(Summary(moments, extra), kept)

    def blank(self, task: Estimand) -> Summary:
        blank = super().blank(task)
        averages = Moments.of_no_vectors(self.layout.size, task.dtype)
        return blank._replace(extra=averages) if all(self.layout.averaged) else blank

    def updated(self, task: Estimand, summary: Summary, index: Index, y: Array) -> Summary:
        if all(self.layout.averaged):
            summary = summary._replace(extra=summary.extra.add(self.layout.scores(task, index, y)))
        return super().updated(task, summary, index, y)

    def refit(
        self, task: Estimand, data: Data, index: Index, y: Array, follower: Follower | None
    ) -> tuple[Data, PyTree]:
        if data.memory.digests is None:
            return data, follower and follower.view
        kept, summaries, view = data.memory.digests.refitted_if_due(
            self._recipe, lambda i: _unknowns_of(task, i), data.summaries, index, follower
        )
        return data._replace(summaries=summaries, memory=data.memory._replace(digests=kept)), view

    def finish(self, task: Estimand, data: Data) -> Data:
        if (kept := data.memory.digests) is None:
            return data
        fits = kept.final_fits(self._recipe, lambda i: _unknowns_of(task, i))
        data = data._replace(summaries=data.summaries._replace(extra=fits))
        return _without_digests(task, data, lambda i: (kept.points_of(i), kept.apart_of(i)))

    def after_last(self, task: Estimand, data: Data) -> Data:
        # Without the digests, the decision compiles no second fit, which is a quarter of a program.
        if (kept := data.memory.digests) is None:
            return data
        # The last observation has left none waiting, so there is nothing to sort.
        return _without_digests(task, data, lambda i: take((kept.each.points, kept.apart), i))

    def ranked(self, data: Data) -> Ranked | None:
        return data.memory.ranks if isinstance(data.memory, _Kept) else None

    def _tails(self, task: Estimand) -> Float[Array, " c"]:
        """The chance beyond the level of each criterion that reads a quantile or a tail."""
        return jnp.asarray(self.beyond, task.dtype)[self.layout.places]

    def refits_periodically(self, data: Data) -> bool:
        return isinstance(data.memory, _Kept) and data.memory.digests is not None

    def fitted_counts(self, data: Data) -> Int[Array, " k"]:
        return data.counts if data.memory.digests is None else data.memory.digests.fitted

    def dimension(self, task: Estimand) -> int:
        return self.layout.size

    def advised_first_stage(self, equal_share: Array, most: Array) -> Array:
        if all(usage.asks <= {"mean"} for usage in self.surveys):
            return super().advised_first_stage(equal_share, most)
        return quotient(equal_share, 8).clip(LEAST_FOR_SHAPE, 200).clip(0, most)

    def unknowns(self, summary: Summary) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """The estimates of the unknowns, and their covariance for one observation."""
        return self.fit_of(summary)[:2]

    def fit_of(self, summary: Summary) -> Fit:
        if not all(self.layout.averaged):
            return summary.extra
        sums, count = summary.extra, summary.moments.count.astype(summary.extra.offset.dtype)
        # Without fourth powers, the kurtosis is taken as a normal's plus what the skew implies.
        freedom = sharing.degrees_of_freedom(count, 3 + (sums.skewness * self._leans) ** 2)
        return Fit(sums.mean, sums.variance, 0 * sums.offset, sums.skewness, freedom)

    def evaluate(
        self, criterion: Callable[..., Array], number: int, parameters: Parameters
    ) -> Array:
        if UNKNOWNS not in parameters:
            return super().evaluate(criterion, number, parameters)
        return self.layout.evaluate(criterion, number, self.outputs, parameters[UNKNOWNS])

    def propagated(
        self,
        summary: Summary,
        known: Parameters,
        functions: Sequence[Callable[[Parameters], Array]],
        **options: bool,
    ) -> tuple[Float[Array, " c"], Float[Array, "c c"]]:
        value, covariance = super().propagated(summary, known, functions)
        if options["curvature"] and len(functions) == 1 and not self.layout.affine[0]:
            # As in `propagate`: a flat utility still has an error.
            means, spread = self.unknowns(summary)
            hessian = jax.hessian(lambda x: functions[0]({UNKNOWNS: x}))(means)
            bent = jax.vmap(times, (None, 0))(hessian, spread)
            second = jnp.sum(bent * bent.T) / (2 * jnp.maximum(summary.moments.count, 1))
            covariance += jnp.where(jnp.isfinite(second), second, 0)
        return value, covariance

    def posterior(
        self, summary: Summary, known: Parameters, priors: dict[str, OnePrior]
    ) -> Posterior:
        count = summary.moments.count
        freedom = (count - 1).astype(summary.moments.offset.dtype)
        return Skewed.around(self.fit_of(summary)._replace(freedom=freedom), count)

    @property
    def _leans(self) -> Bool[np.ndarray, " m"]:
        """Which unknowns' intervals follow their skew: all but the outputs' means, which are t."""
        return np.arange(self.layout.size) >= len(self.layout.means)

    def _is_rate(self, task: Estimand, data: Data, index: Array) -> Bool[Array, "*k m"]:
        rest = [(0, 0), (0, self.layout.size - self.layout.averages)]
        return jnp.pad(data.memory.binary, rest)[index % task.quantities]

    def _marginals(self, task: Estimand, data: Data, shared: bool = True) -> Marginals:
        fits = jax.vmap(self.fit_of)(data.summaries)
        count = jnp.broadcast_to(data.counts[:, None], fits.value.shape).astype(task.dtype)
        n, variance = jnp.maximum(count, 1), diagonal(fits.covariance) + shared * fits.shared
        lean = fits.skewness * self._leans / jnp.sqrt(n)
        is_rate = self._is_rate(task, data, jnp.arange(task.size)) if self.layout.averages else None
        return Marginals(fits.value, jnp.sqrt(variance / n), lean, fits.freedom, count, is_rate)

    def _criteria_at(self, task: Estimand, index: Array) -> Callable[[Array], Array]:
        return lambda unknowns: task.signs * task.utilities_of(index)({UNKNOWNS: unknowns})

    def _line(self, task: Estimand, index: Array, like: Array) -> tuple[Array, Array]:
        """The intercepts and slopes of those criteria that are affine in the unknowns."""
        at, zeros = self._criteria_at(task, index), jnp.zeros_like(like)
        return at(zeros), jnp.nan_to_num(jax.jacfwd(at)(zeros), posinf=0, neginf=0)


def _without_digests(
    task: Estimand, data: Data, runs_of: Callable[[Array], tuple[Points, dict[int, Points]]]
) -> Data:
    """The data with only the ranks left of each alternative's runs."""
    _, binary, ranks = data.memory
    if reads_order_statistics(task):
        ranks = jax.lax.map(lambda i: _ranked(task, *runs_of(i), i), jnp.arange(task.size))
    return data._replace(memory=_Kept(None, binary, ranks))


def _ranked(task: Estimand, points: Points, apart: dict[int, Points], index: Array) -> Ranked:
    assert isinstance(task.family, Empirical)
    return ranked(task, points, apart, index, task.family._tails(task))


_ranked_at_once = Compiled(_ranked)


def _scores(task: Estimand, index: Array, y: Array) -> Array:
    assert isinstance(task.family, Empirical)
    return task.family.layout.scores(task, index, y)


def _unknowns_of(task: Estimand, index: Array) -> Callable[..., Array]:
    assert isinstance(task.family, Empirical)
    unknowns = task.family.layout.unknowns_of(task, index)
    return unknowns if task.family.smoothing is not False else unsmoothed(unknowns)
