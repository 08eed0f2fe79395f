"""Batur and Kim's indifference-zone procedure."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from rsjax.engine.status import warn_of
from rsjax.feasibility.model.evidence import Gap, Readings, must_wait
from rsjax.feasibility.model.posterior import assessed
from rsjax.feasibility.policies.base import CellPolicy
from rsjax.feasibility.result import FeasibilityResult, Reason, summarise
from rsjax.feasibility.task import FeasibilityTask, least_sampled, one_a_cell
from rsjax.inference.parametric import wald
from rsjax.numerics.arrays import Numbers, as_count, as_fraction, as_positive, concrete, take

_UNDECIDED, _MEETS, _VIOLATES = 0, 1, 2


class _Verdicts(NamedTuple):
    readings: Readings
    first_sd: Float[Array, " cells"] | None
    verdict: Int[Array, " cells"]
    valid: Bool[Array, ""]


class BK(CellPolicy[_Verdicts]):
    """Sample until every verdict is right with a stated confidence, up to a tolerance.

    A constraint is settled at the first `r >= n0` with

        |sum of (Y - threshold)| >= max(0, h^2 S^2 / (2 tolerance) - tolerance r / 2),

    by the sign of the sum. `S^2` is the known variance, with `h^2 = -2 log(2 beta)`, or that of
    the first stage, with `h^2 = (n0 - 1) ((2 beta)^(-2 / (n0 - 1)) - 1)`. For k systems and s
    constraints `beta = (1 - (1 - alpha)^(1 / k)) / s`, or `alpha / (k s)` under common random
    numbers. A system is dropped once it violates one constraint.

    For normal observations, with probability at least `1 - alpha` all systems that meet every
    constraint by the tolerance are declared feasible, and none that misses one by the tolerance.

    The rest departs from the source. The mean of Bernoulli, exponential or Poisson outputs is
    settled when Wald's log likelihood ratio between `threshold - tolerance` and
    `threshold + tolerance` leaves `±log(1 / beta)`, which gives the same guarantee exactly. So is
    any share of successes, named as one or not. For other models and utilities the sum is `r` times
    the estimated gap, and `S` the larger of the model's first and latest deviations, widened for an
    estimate nearer to zero than its threshold; the guarantee is then approximate. The degrees of
    freedom of that deviation replace `n0 - 1` if they are fewer. Quantiles under `Empirical` share
    nothing between systems, unless `shared_tails=True`.

    An estimate with no spread is not settled before about `20 log(1 / beta)` observations, and its
    first stage goes on until it shows one.

    Args:
        tolerance: How near to the threshold a mean must be for either verdict to do. It
            broadcasts as the threshold does.
        alpha: The probability of error allowed over all systems.
        n0: The first stage: by default 10, or 1 if the variances are known. Where the guarantee is
            approximate it is 30, and under `Empirical` 100, or enough to put 10 in the tail.

    References:
        Batur and Kim, "Finding Feasible Systems in the Presence of Constraints on Multiple
        Performance Measures".
    """

    tolerance: Float[Array, "..."]
    alpha: Float[Array, ""]
    n0: Any
    _ratio: wald.Ratio | None
    allows_common_random_numbers: ClassVar[bool] = True

    def __init__(
        self, tolerance: Numbers, alpha: Numbers = 0.05, n0: ArrayLike | None = None
    ) -> None:
        self.tolerance = as_positive(tolerance, "tolerance")
        self.alpha = as_fraction(alpha, "alpha")
        if self.alpha.ndim:
            raise ValueError(f"alpha must be one number, not {alpha!r}.")
        self.n0 = None if n0 is None else as_count(n0, "n0")
        self._ratio = None

    def prepare(self, task: FeasibilityTask, budget: Int[Array, ""]) -> Self:
        exact = task.test.has_ratio
        usual = self.n0 is None and not exact
        n0 = task.usual_first_stage(budget, 1) if usual else task.first_stage(self.n0, if_known=1)
        task.check_budget(budget, n0)
        warn_of(_voids(task, n0))
        tolerance = one_a_cell(self.tolerance, task.shape, "tolerance")
        settings = task.test.family, task.threshold, task.sign, tolerance
        ratio = wald.ratio_for(*settings) if exact or task.may_mislead else None
        return eqx.tree_at(
            lambda bk: (bk.n0, bk.tolerance, bk._ratio),
            self,
            (n0, tolerance, ratio),
            is_leaf=lambda x: x is None,
        )

    def start(self, task: FeasibilityTask, budget: Int[Array, ""], key: PRNGKeyArray) -> _Verdicts:
        first_sd = jnp.zeros_like(task.threshold) if task.sd is None else None
        valid = jnp.all(self.tolerance > 0) & (self.alpha > 0) & (self.alpha < 1)
        valid &= task.is_valid(budget, self.n0)
        undecided = jnp.zeros(task.cells, jnp.int8)
        return _Verdicts(Readings.empty(task), first_sd, undecided, valid)

    def ask(self, task: FeasibilityTask, state: _Verdicts, key: PRNGKeyArray) -> Array:
        return task.action(least_sampled(state.readings.data.counts, _wanted(task, state)))

    def tell_cell(
        self, task: FeasibilityTask, state: _Verdicts, cell: Array, y: Array
    ) -> _Verdicts:
        readings, row = state.readings.add(task, cell, y, self.n0)
        sd, first_sd, count = row.sd, state.first_sd, row.count.astype(row.mean.dtype)
        freedom = self.n0 - 1
        if first_sd is not None:
            first = jnp.where((row.count <= self.n0) | (first_sd[cell] <= 0), sd, first_sd[cell])
            first_sd = first_sd.at[cell].set(first)
            if task.has_pivot:
                sd = first
            else:
                own = task.model.family.freedom(take(readings.data.summaries, cell))
                sd, freedom = _cautious_sd(task, cell, row, first), jnp.minimum(freedom, own)
        # The rule, divided by the tolerance so that no unit is squared.
        tolerance, beta = self.tolerance[cell], self._beta(task)
        reach = (self._h_squared(task, freedom) * (sd / tolerance) ** 2 - count) / 2
        settled, meets = count * jnp.abs(row.mean / tolerance) >= reach, row.mean <= 0
        if self._ratio is not None:
            slope, drift, applies = take(self._ratio, cell)
            if not task.test.has_ratio:
                applies = readings.is_proportion(task, cell)
            log_ratio = count * (slope * row.mean + drift)
            settled = jnp.where(applies, jnp.abs(log_ratio) >= -jnp.log(beta), settled)
            meets = jnp.where(applies, log_ratio <= 0, meets)
        settled &= (row.count >= self.n0) & ~must_wait(task, row, beta)
        verdict = jnp.where(settled, jnp.where(meets, _MEETS, _VIOLATES), _UNDECIDED)
        verdict = jnp.where(state.verdict[cell] == _UNDECIDED, verdict, state.verdict[cell])
        verdicts = state.verdict.at[cell].set(verdict)
        return _Verdicts(readings, first_sd, verdicts, state.valid)

    def reserve(self, task: FeasibilityTask, state: _Verdicts, action: Array) -> _Verdicts:
        return state._replace(readings=state.readings.reserve(task, action))

    def done(self, task: FeasibilityTask, state: _Verdicts) -> Bool[Array, ""]:
        return ~_wanted(task, state).any() | ~state.valid

    def decide(
        self, task: FeasibilityTask, state: _Verdicts, key: PRNGKeyArray
    ) -> FeasibilityResult:
        found, verdict = assessed(task, state.readings.data), state.verdict
        unfinished = task.by_system(_wanted(task, state)).any(axis=1)
        return summarise(
            task,
            found,
            meets=jnp.where(verdict == _UNDECIDED, found.gap <= 0, verdict == _MEETS),
            reason=jnp.where(unfinished, Reason.BUDGET.value, Reason.CONFIDENCE.value),
            valid=state.valid,
        )

    def _beta(self, task: FeasibilityTask) -> Float[Array, ""]:
        if task.independent:
            return -jnp.expm1(jnp.log1p(-self.alpha) / task.systems) / task.constraints
        return self.alpha / task.cells

    def _h_squared(self, task: FeasibilityTask, freedom: Array) -> Float[Array, ""]:
        known = -2 * jnp.log(2 * self._beta(task))
        freedom = jnp.maximum(freedom, 1).astype(known.dtype)
        return freedom * jnp.expm1(known / freedom) if task.sd is None else known


def _cautious_sd(task: FeasibilityTask, cell: Array, row: Gap, first: Array) -> Array:
    """The larger of a model's first and latest deviations, scaled up to the threshold.

    A sample that has missed a long tail is too low and too sure at once, so the spread is taken to
    grow in proportion to the utility, by at most a factor of 2.
    """
    threshold = task.threshold[cell]
    value = threshold + task.sign[cell] * row.mean
    growth = jnp.where(threshold * value > 0, jnp.clip(threshold / value, 1, 2), 1)
    return growth * jnp.maximum(first, row.sd)


def _voids(task: FeasibilityTask, n0: Array) -> list[str]:
    """Why the guarantee cannot hold, as far as the model alone shows."""
    if mismatch := task.test.mismatch:
        return [f"{mismatch}, so BK's confidence does not hold. Leave out family= and known=."]
    first, needed = concrete(n0), max(20, task.model.runs_for_tail)
    if task.has_pivot or task.test.has_ratio or first is None or first >= needed:
        return []
    return [
        f"Under this model BK's confidence rests on a long first stage, and n0 = {first} is too "
        f"short. Raise n0, and any budget, to give each system at least {needed:,} observations."
    ]


def _wanted(task: FeasibilityTask, state: _Verdicts) -> Bool[Array, " cells"]:
    """The unsettled constraints of the systems that have violated none."""
    if task.constraints == 1:
        return state.verdict == _UNDECIDED
    verdict = task.by_system(state.verdict)
    return ((verdict == _UNDECIDED) & (verdict != _VIOLATES).all(axis=1, keepdims=True)).ravel()
