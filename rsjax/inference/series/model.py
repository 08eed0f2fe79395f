"""`Series`: the model of one long run of each alternative."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from rsjax.inference import records
from rsjax.inference.data import Data, Fit, Rows, Summary
from rsjax.inference.empirical.model import Empirical
from rsjax.inference.estimand import Estimand
from rsjax.inference.marginals import Marginals, Ranked
from rsjax.inference.model import Follower, Index, Model
from rsjax.inference.order_statistics import ranked, reads_order_statistics
from rsjax.inference.posteriors import UNKNOWNS, student
from rsjax.inference.series import errors
from rsjax.inference.series.batches import SLOTS, Batches
from rsjax.numerics.arrays import as_size, put, take
from rsjax.numerics.normal import Z_95
from rsjax.numerics.small_matrices import diagonal
from rsjax.numerics.sorting import order_of
from rsjax.numerics.tracing.compiling import Compiled
from rsjax.stats.influence import fitted_influence, plug_in, unsmoothed
from rsjax.stats.moments import Moments
from rsjax.stats.sketch import Points

LEAST_EFFECTIVE = 100
"""A window then spans a dozen correlation times, and misses about a twentieth of the variance."""
_HOPELESS = 4.0  # Standard errors behind, which would still be two if they were twice as large.
_MOST_NAMED = 3


class Run(NamedTuple):
    """What a run's batches say.

    Attributes:
        fit: The unknowns, with errors that the count of all outputs divides.
        warm_up: How many outputs were dropped.
        effective: For each criterion, how many independent outputs would give its error; the
            least among the unknowns that it reads.
        drift: How far each has moved since the warm-up; 0 where chance could explain that.
    """

    fit: Fit
    warm_up: Int[Array, ""]
    effective: Float[Array, " c"]
    drift: Float[Array, " m"]


class Series(Empirical):
    """Successive outputs of one run, of any distribution.

    The estimate is the utility of the outputs after the warm-up. Its error is that of the mean of
    their influence values, by overlapping batch means; see `errors.py`.

    Attributes:
        warm_up: How many outputs to drop from each run; None to find that by MSER.
        sampled: Whether a policy chose the lengths, and so left the hopeless short on purpose.
    """

    warm_up: int | None = eqx.field(default=None, static=True, kw_only=True)
    sampled: bool = eqx.field(default=True, static=True, kw_only=True)

    @property
    def least_samples(self) -> int:
        return 2 + (self.warm_up or 0)

    @property
    def least_to_certify(self) -> int:
        # Enough for `LEAST_EFFECTIVE` if the outputs are correlated over ten steps.
        return 10 * LEAST_EFFECTIVE + (self.warm_up or 0)

    @property
    def adjustments(self) -> tuple[str, ...]:
        return ()

    def start(self, task: Estimand) -> Batches:  # type: ignore[override]
        points = None if all(self.layout.averaged) else Points.empty(task.width, task.dtype)
        columns = task.width + len(self.layout.events)
        empty = Batches.empty(self.warm_up or 0, columns, points, task.dtype)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (task.size, *x.shape)), empty)

    def extended(
        self, task: Estimand, batches: Batches, index: Index, y: Array, size: Index
    ) -> Batches:
        """An alternative's batches with the first `size` of the outputs `y`."""
        return batches.extended(jax.vmap(lambda one: _columns(task, index, one))(y), size)

    def observe(self, task: Estimand, memory: Batches, index: Index, y: Array) -> Batches:  # type: ignore[override]
        own = self.extended(task, take(memory, index), index, y[None], jnp.int32(1))
        return put(memory, index, own)

    def refit(
        self, task: Estimand, data: Data, index: Index, y: Array, follower: Follower | None
    ) -> tuple[Data, PyTree]:
        run = self.summary_of(task, take(data.memory, index), index).extra
        summaries = data.summaries._replace(extra=put(data.summaries.extra, index, run))
        return data._replace(summaries=summaries), follower and follower.view

    def updated(self, task: Estimand, summary: Summary, index: Index, y: Array) -> Summary:
        return Model.updated(self, task, summary, index, y)

    def blank(self, task: Estimand) -> Summary:
        moments, fit = Model.blank(self, task)
        return Summary(moments, Run(fit, moments.count, 0 * task.signs, fit.value))

    def finish(self, task: Estimand, data: Data) -> Data:
        if not isinstance(data.memory, Batches):
            return data
        if not reads_order_statistics(task):
            return data._replace(memory=None)  # The summaries are up to date.
        rows = (data.memory, data.summaries.extra, jnp.arange(task.size))
        return data._replace(memory=jax.lax.map(lambda row: self.ranks_of(task, *row), rows))

    def ranks_of(self, task: Estimand, batches: Batches, run: Run, index: Array) -> Ranked:
        """The ranks of an independent sample that would give the same interval at 95%."""
        dropped = 0 if self.warm_up is not None else run.warm_up // batches.length
        pooled = batches.pooled(jnp.where(jnp.arange(SLOTS) < dropped, 0, batches.sizes))
        reads = np.array([bool(usage.quantiles) for usage in task.surveys])
        t = student(jnp.asarray(Z_95), run.fit.freedom[0])
        worth = jnp.min(run.effective[reads]) * (Z_95 / t) ** 2
        points = Points.of(pooled.values, pooled.sizes * worth / pooled.count)
        return ranked(task, points._replace(coarse=pooled.coarse), {}, index, self._tails(task))

    def ranked(self, data: Data) -> Ranked | None:
        return data.memory if isinstance(data.memory, Ranked) else None

    def after_last(self, task: Estimand, data: Data) -> Data:
        return data

    def fit(self, task: Estimand, rows: Rows) -> Data:
        columns = rows._replace(values=records.for_each_row(_columns, task, rows))
        sketched, found = 0 if all(self.layout.averaged) else task.width, []
        for index, own in enumerate(records.by_alternative(columns)):
            if self.warm_up and len(own.values) < self.least_samples:
                raise ValueError(
                    f"warm_up={self.warm_up:,} leaves too little of a run of "
                    f"{len(own.values):,} outputs. Lower it, or leave it out to have it found."
                )
            batches = Batches.of(own.values[self.warm_up :], sketched)
            summary, ranks = _summary_of(self, task, batches, np.int32(index)), None
            if reads_order_statistics(task):
                ranks = _ranks_of(self, task, batches, summary.extra, np.int32(index))
            found.append(jax.device_get(Data(summary, ranks)))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    def summary_of(self, task: Estimand, batches: Batches, index: Index) -> Summary:
        """What an alternative's batches say."""
        sizes, dropped = batches.sizes, jnp.int32(self.warm_up or 0)
        count = batches.held + dropped
        if self.warm_up is None:
            first = errors.warm_up(batches.means[:, self._watched(task)], sizes).astype(jnp.int32)
            sizes, dropped = jnp.where(jnp.arange(SLOTS) < first, 0, sizes), first * batches.length
        kept = jnp.maximum(jnp.sum(sizes), 1)
        shares = (sizes / kept)[:, None]
        anchor = batches.means[jnp.argmax(sizes)]  # So that a constant has no spread at all.
        mean = anchor + jnp.sum(shares * (batches.means - anchor), axis=0)
        deviations = batches.means - mean
        within = jnp.sum(batches.squares, axis=0, where=shares > 0) / kept
        variance = within + jnp.sum(shares * deviations**2, axis=0)
        columns = errors.spread(deviations, sizes)
        first_output = columns.covariance[0, 0] * count / kept * jnp.maximum(count - 1, 1)
        moments = Moments(count, batches.origin[0], mean[0], first_output)
        if batches.points is None:
            own = np.array([*self.layout.means, *range(task.width, len(mean))])
            value, variance = (batches.origin + mean)[own], variance[own]
            deviations = deviations[:, own]
            covariance = columns.covariance[np.ix_(own, own)]
            spread = errors.Spread(covariance, columns.skewness[own], columns.freedom)
        else:
            ratio = jnp.min(_efficiency(variance, columns)[self._watched(task)])
            value, variance, deviations, spread = self._by_influence(
                task, batches.pooled(sizes), sizes, index, jnp.minimum(ratio, 1)
            )
        scale = count / kept
        freedom = jnp.broadcast_to(spread.freedom, value.shape)
        # `leaning` moves an interval's ends by t**2 / 2 times the mean's skewness, and Johnson's
        # "Modified t Tests and Confidence Intervals for Asymmetrical Populations" by t**2 / 3.
        skewness = _lean_of_rates(value, variance, spread, 2 / 3 * spread.skewness) * scale**0.5
        fit = Fit(value, spread.covariance * scale, 0 * value, skewness, freedom)
        each = jnp.sum(sizes) * _efficiency(variance, spread)
        drift = errors.drift(deviations, sizes)
        effective = jnp.stack([jnp.min(each[np.array(own or (0,))]) for own in self.layout.reads])
        return Summary(moments, Run(fit, jnp.minimum(dropped, count), effective, drift))

    def _by_influence(
        self, task: Estimand, points: Points, sizes: Array, index: Index, efficiency: Array
    ) -> tuple[Array, Array, Array, errors.Spread]:
        """The unknowns, and their influence values' variances, batch means and spread."""
        unknowns, slots = self.layout.unknowns_of(task, index), jnp.arange(len(points.sizes))
        if task.outputs is None:
            slots = order_of(points.values[0])
            points = points._replace(values=points.values[:, slots], sizes=points.sizes[slots])
        else:
            points = Points.of(points.values, points.sizes)._replace(coarse=points.coarse)
        slots //= len(slots) // SLOTS
        value = plug_in(unsmoothed(unknowns), task.outputs, points, points.count)
        # A quantile's slope is taken across the ranks that it may really have, which are those of
        # a smaller, independent sample.
        fewer = points._replace(sizes=points.sizes * jnp.maximum(efficiency, 2 / points.count))
        own, psi = fitted_influence(unknowns, task.outputs, fewer, self._recipe.jumps)
        totals = jax.ops.segment_sum((psi * points.sizes).T, slots, SLOTS)
        deviations = totals / jnp.maximum(sizes, 1)[:, None]
        variance = jnp.sum(psi**2 * points.sizes, axis=1) / points.count
        spread = errors.spread(deviations, sizes)
        if self._recipe.jumps:  # What the gradient misses is taken to be as slow as the outputs.
            checked = diagonal(own.covariance)
            missed = jnp.where(checked > 2 * variance, checked - variance, 0)
            variance += missed
            spread = spread._replace(covariance=spread.covariance + jnp.diag(missed / efficiency))
        return value, variance, deviations, spread

    def _watched(self, task: Estimand) -> Int[np.ndarray, " n"]:
        """The columns that the criteria may read."""
        outputs = self.layout.means if all(self.layout.averaged) else range(task.width)
        return np.array([*outputs, *range(task.width, task.width + len(self.layout.events))])

    def fit_of(self, summary: Summary) -> Fit:
        return summary.extra.fit

    def fitted_counts(self, data: Data) -> Int[Array, " k"]:
        return data.counts

    def scores(self, task: Estimand, data: Data, index: Index) -> None:
        return None  # Bets and beta posteriors are for independent runs.

    posterior = Model.posterior

    def advised_first_stage(self, equal_share: Array, most: Array) -> Array:
        # A short run hides its own correlation, and may not have left its warm-up.
        return most + (self.warm_up or 0) * 3 // 4

    def _marginals(self, task: Estimand, data: Data, shared: bool = True) -> Marginals:
        fits = data.summaries.extra.fit
        n = jnp.broadcast_to(jnp.maximum(data.counts, 1)[:, None], fits.value.shape)
        n = n.astype(task.dtype)
        stderr, lean = jnp.sqrt(diagonal(fits.covariance) / n), fits.skewness / jnp.sqrt(n)
        return Marginals(fits.value, stderr, lean, jnp.maximum(fits.freedom, 1), n, None)

    def unsettled(self, task: Estimand, data: Data, leader: Index | None) -> Bool[Array, " k"]:
        def improves(run: Run, index: Array) -> Array:
            at = task.utilities_of(index)
            now, later = (at({UNKNOWNS: run.fit.value + x}) for x in (0, run.drift))
            return jnp.any(later > now)

        runs = data.summaries.extra
        improving = task.each(improves, runs)
        if leader is None:
            return improving
        doubtful = _is_short(runs) | _is_drifting(runs)
        return improving | (doubtful & jnp.isin(jnp.arange(task.size), leader))

    def cautions(self, task: Estimand, data: Data, labels: Sequence[object]) -> list[str]:
        runs, counts = jax.device_get((data.summaries.extra, data.counts))
        enough = counts >= self.least_samples
        drifting = _is_drifting(runs) & enough
        short = _is_short(runs) & enough & ~drifting
        if self.sampled and not task.others:
            found = jax.device_get(_estimates(self, task, data))
            value, error = np.asarray(task.sign) * found.value[:, 0], found.variance[:, 0]
            last = np.argsort(-value)[task.top - 1]
            short &= value[last] - value <= _HOPELESS * np.sqrt(error + error[last])
        reads = sorted({unknown for own in self.layout.reads for unknown in own})
        flat = (np.diagonal(runs.fit.covariance, 0, 1, 2)[:, reads] == 0).any(axis=1) & enough

        def named(which: np.ndarray) -> str:
            indices = np.flatnonzero(which)
            more = f" and {len(indices) - _MOST_NAMED:,} more" * (len(indices) > _MOST_NAMED)
            return ", ".join(str(labels[index]) for index in indices[:_MOST_NAMED]) + more

        worst = int(np.argmin(np.where(short, runs.effective.min(axis=1), np.inf)))
        worth = max(runs.effective[worst].min(), 1)
        cautions = {
            f"The run of {named(drifting)} is still drifting after its warm-up, so it has not "
            "reached a steady state. It may have none, as when a queue is overloaded. Its utility "
            "and interval describe only this run. Run it longer, or leave it out.": drifting,
            f"The run of {named(short)} is too short for its correlation, so intervals and chances "
            f"may be too sure. The {counts[worst]:,} outputs of {labels[worst]} are worth about "
            f"{worth:.0f} independent ones, and it takes {LEAST_EFFECTIVE}. Run it for at least "
            f"{counts[worst] * LEAST_EFFECTIVE / worth:,.0f} steps.": short,
            f"An estimate does not vary along the run of {named(flat)}, so its error is taken as "
            "0, and does not cover an event that has not come up. Run it longer, unless the "
            "output is known to be fixed.": flat,
        }
        return [caution for caution, which in cautions.items() if which.any()]

    def batch_cautions(self, data: Data, decisive: Callable[[], np.ndarray]) -> list[str]:
        runs = jax.device_get(data.summaries.extra)
        share = np.mean(np.any(decisive() & (_is_short(runs) | _is_drifting(runs)), axis=-1))
        return [
            f"In {100 * share:.3g}% of the replications, the decision rests on a run that is too "
            "short for its correlation or is still drifting, so their intervals and chances may "
            "be too sure. Raise the budget."
        ] * bool(share > 0.05)


def as_series(series: bool, warm_up: int | None) -> Series | None:
    """The model that a user's `series=` and `warm_up=` ask for."""
    if warm_up is not None and not series:
        raise ValueError("warm_up= is for one long run of each alternative. Pass series=True too.")
    dropped = None if warm_up is None else as_size(warm_up, "warm_up", minimum=0)
    return Series(warm_up=dropped) if series else None


_summary_of, _estimates = Compiled(Series.summary_of), Compiled(Series.estimates)
_ranks_of = Compiled(Series.ranks_of)


def _columns(task: Estimand, index: Array, y: Array) -> Float[Array, " a"]:
    assert isinstance(task.family, Series)
    layout = task.family.layout
    return jnp.concatenate([y.ravel(), layout.scores(task, index, y)[len(layout.means) :]])


def _efficiency(variance: Float[Array, " m"], spread: errors.Spread) -> Float[Array, " m"]:
    """What one output of the run is worth, in independent ones."""
    total = diagonal(spread.covariance)
    return jnp.where(total > 0, variance / jnp.where(total > 0, total, 1), 1)


def _lean_of_rates(value: Array, variance: Array, spread: errors.Spread, usual: Array) -> Array:
    """The `usual` skewness, but for a rate that which gives Wilson's interval.

    A few bursts of a rare event show little of their skew, but a rate's is known. Its effective
    count stands for the number of runs. Only zeros and ones have the variance `p (1 - p)`.
    """
    miss = jnp.abs(variance - value * (1 - value))
    is_rate = miss < jnp.finfo(value.dtype).eps ** 0.5 * variance
    slope = (1 - 2 * value) / jnp.where(is_rate, variance, 1)
    return jnp.where(is_rate, slope * jnp.sqrt(diagonal(spread.covariance)), usual)


def _is_short(runs: Run) -> Bool[Array, "*runs k"]:
    return (runs.effective < LEAST_EFFECTIVE).any(axis=-1)


def _is_drifting(runs: Run) -> Bool[Array, "*runs k"]:
    return (runs.drift != 0).any(axis=-1)
