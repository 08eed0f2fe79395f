"""Bayes-optimal feasibility determination."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from rsjax.engine.protocols import UNLIMITED, Problem
from rsjax.feasibility.model import bernoulli
from rsjax.feasibility.model.evidence import Gap, Readings, must_wait
from rsjax.feasibility.model.grid import PUBLISHED_HORIZON
from rsjax.feasibility.model.planning import (
    Boundary,
    Method,
    Systems,
    boundary_by_level,
    make_programs,
    solve_all,
)
from rsjax.feasibility.model.posterior import assessed
from rsjax.feasibility.model.rewards import CustomReward, Reward, SymmetricReward, ZeroOneReward
from rsjax.feasibility.model.solution import Solution
from rsjax.feasibility.policies.base import CellPolicy
from rsjax.feasibility.policies.beta_bfd import BetaBFD
from rsjax.feasibility.result import FeasibilityResult, Reason, summarise
from rsjax.feasibility.task import FeasibilityTask, least_sampled
from rsjax.inference.constants import RARE
from rsjax.inference.marginals import Marginals
from rsjax.numerics.arrays import (
    Numbers,
    Tree,
    as_count,
    as_positive,
    as_size,
    cast_floats,
    namespace,
    one_each,
)
from rsjax.stats import distributions


class _Prepared(NamedTuple):
    boundary: Boundary
    n0: Int[Array, ""]
    judge: Reward


class _Sampling(NamedTuple):
    readings: Readings
    wanted: Bool[Array, " k"]
    valid: Bool[Array, ""]


class BFD(CellPolicy[_Sampling]):
    """Sample each system for exactly as long as it pays.

    It maximises `E[sum of the verdicts' rewards - cost * observations]` for independent normal
    observations and priors. That splits into one optimal stopping problem a system,

        V(state) = max(0, gain of one observation - cost + E[V(next state)]),

    whose solution is an interval of posterior means at each number of observations. The programs
    are solved once, before any replication, and `solve` returns them for inspection.

    Where the variances are unknown, a first stage estimates them, later observations refine the
    estimates, and each step acts as if the current one were true. That is no longer optimal.
    Other models and utilities are treated so too, with their own estimates and variances, except
    for the mean of Bernoulli outputs: its program, over counts of successes, is solved exactly.

    Args:
        reward: `NormalReward`, `ZeroOneReward` (the default), `LinearReward`, or a pair of
            functions as `CustomReward` takes them.
        cost: The cost of an observation in the units of the reward; one, or one a system.
        prior: A `dist.Normal` for the means, with one entry or one a system. By default flat.
            For Bernoulli outputs a `dist.Beta`, by default uniform.
        n0: Observations that every system gets, worth it or not. By default 10 for unknown
            variances, 1 under a flat prior or with `grid_step`, and otherwise none. Other
            models take as many as `BK` does where its guarantee is approximate.
        horizon: The most observations of one system. By default one is chosen that a system
            reaches with negligible probability.
        grid_step: Solve on the paper's fixed grid of posterior means (it used 0.01), with its
            horizon. The result depends on the units, and samples more than is optimal.

    References:
        He and Kim, "A New Reward Function for Bayesian Feasibility Determination". Xie and
        Frazier, "Sequential Bayes-Optimal Policies for Multiple Comparisons with a Known
        Standard".
    """

    reward: Reward
    cost: Float[Array, "*k"]
    prior_mean: Float[Array, "*k"] | None
    prior_sd: Float[Array, "*k"] | None
    prior_counts: tuple[Float[Array, "*k"], Float[Array, "*k"]] | None
    n0: Int[Array, ""] | None
    horizon: Int[Array, ""]
    grid_step: Float[Array, ""] | None
    _prepared: Any

    def __init__(
        self,
        reward: Reward | Sequence[Callable[..., Array]] | None = None,
        cost: Numbers = 1e-3,
        prior: dist.Distribution | None = None,
        *,
        n0: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
        grid_step: Numbers | None = None,
    ) -> None:
        self.reward = _read_reward(reward)
        self.cost = as_positive(cost, "cost")
        self.prior_mean, self.prior_sd, self.prior_counts = _read_prior(prior)
        self.n0 = None if n0 is None else as_count(n0, "n0", minimum=1 if prior is None else 0)
        self.grid_step = self._prepared = None
        if grid_step is not None:
            self.grid_step = as_positive(grid_step, "grid_step")
            if self.grid_step.ndim or not isinstance(self.reward, SymmetricReward):
                raise ValueError("grid_step must be one number, and needs a built-in reward.")
            horizon = PUBLISHED_HORIZON if horizon is None else horizon
        self.horizon = as_count(UNLIMITED if horizon is None else horizon, "horizon")

    def solve(self, problem: Problem) -> Solution:
        """The continuation region and the value function, for a problem with known variances.

        They are those of the stopping problem alone, whatever `n0` is.
        """
        task = getattr(problem, "task", None)
        if not isinstance(task, FeasibilityTask):
            raise TypeError(f"solve takes an rs.Feasibility problem, not {problem!r}.")
        if task.sd is None or self.prior_counts is not None:
            raise ValueError(
                "solve shows the program of a normal mean and prior. "
                'The solution depends on the variances. Give the problem known=("scale",), or '
                'known={"scale": sds} with the values to inspect.'
            )
        systems = self._systems(task)
        prior_mean = self.prior_mean
        if prior_mean is not None:
            prior_mean = one_each(prior_mean, task.systems, "prior", "system")
        sd, prior_mean, step = _in_default_precision((task.sd, prior_mean, self.grid_step))
        return Solution.of(systems, sd, prior_mean, step, self._method(task.sd))

    def prepare(self, task: FeasibilityTask, budget: Int[Array, ""]) -> Self:
        if self._prepared is not None:
            return self
        binary = task.test.is_rate and not task.has_pivot
        if binary and self.prior_sd is None and self.grid_step is None:
            return self._for_bernoulli(task, budget)  # type: ignore[return-value]
        if self.prior_counts is not None:
            raise ValueError(
                "A dist.Beta prior is for the mean of Bernoulli outputs. Give the problem "
                "family=dist.Bernoulli, or BFD a dist.Normal prior."
            )
        forced = int(self.prior_sd is None or self.grid_step is not None)
        usual = self.n0 is None
        n0 = task.usual_first_stage(budget, forced) if usual else task.first_stage(self.n0, forced)
        systems = self._systems(task)
        task.check_budget(budget, n0)
        if task.sd is not None:
            method = self._method(task.sd)
            programs = make_programs(systems, *_in_default_precision((task.sd, self.grid_step)))
            boundary = Boundary.of(solve_all(method, programs, differentiable=False), method)
        elif self.grid_step is not None:
            raise ValueError('The published grid needs known variances: known=("scale",).')
        else:
            settings = jax.tree.leaves((self.reward, self.cost, self.prior_sd))
            boundary = boundary_by_level(systems, all(np.ndim(leaf) == 0 for leaf in settings))
        # What has gone into the boundary is dropped, so that all settings share one compiled loop.
        judge = ZeroOneReward() if isinstance(self.reward, SymmetricReward) else self.reward
        return eqx.tree_at(
            lambda bfd: (bfd._prepared, bfd.reward, bfd.cost, bfd.grid_step),
            self,
            (_Prepared(boundary, n0, judge), None, None, None),
            is_leaf=lambda leaf: leaf is None,
        )

    def start(self, task: FeasibilityTask, budget: Int[Array, ""], key: PRNGKeyArray) -> _Sampling:
        boundary, n0, _ = self._prepared
        readings, systems = Readings.empty(task), jnp.arange(task.systems)
        wanted = jax.vmap(functools.partial(self._goes_on, task, readings))(
            systems, readings.gaps(task)
        )
        return _Sampling(readings, wanted, boundary.ok & task.is_valid(budget, n0))

    def ask(self, task: FeasibilityTask, state: _Sampling, key: PRNGKeyArray) -> Array:
        return least_sampled(state.readings.data.counts, state.wanted)

    def tell_cell(
        self, task: FeasibilityTask, state: _Sampling, cell: Array, y: Array
    ) -> _Sampling:
        readings, row = state.readings.add(task, cell, y, self._prepared.n0)
        wanted = self._goes_on(task, readings, cell, row) & self._has_room(readings, cell)
        return _Sampling(readings, state.wanted.at[cell].set(wanted), state.valid)

    def reserve(self, task: FeasibilityTask, state: _Sampling, action: Array) -> _Sampling:
        readings = state.readings.reserve(task, action)
        wanted = state.wanted[action] & self._has_room(readings, action)
        return _Sampling(readings, state.wanted.at[action].set(wanted), state.valid)

    def done(self, task: FeasibilityTask, state: _Sampling) -> Bool[Array, ""]:
        return ~state.wanted.any() | ~state.valid

    def decide(
        self, task: FeasibilityTask, state: _Sampling, key: PRNGKeyArray
    ) -> FeasibilityResult:
        found, (boundary, n0, judge) = assessed(task, state.readings.data), self._prepared
        gaps, systems = state.readings.gaps(task)._replace(mean=found.gap), jnp.arange(task.systems)
        sd = state.readings.working_sds(task, gaps)
        if self.prior_sd is not None:
            gap, t = self._posterior(task, systems, gaps, sd)
            stderr = jnp.where(gaps.count >= task.least_samples, sd / jnp.sqrt(t), self.prior_sd)
            freedom = jnp.maximum(gaps.count - 1, 1).astype(t.dtype) if task.sd is None else None
            chance = Marginals(gap, stderr, 0 * gap, freedom, t, None).cdf(0 * gap)
            found = found._replace(
                gap=gap, stderr=stderr, chance=jnp.where(stderr > 0, chance, gap <= 0)
            )
        row = boundary.row(systems)
        at_limit = (gaps.count >= boundary.horizon[row]) & (gaps.count > n0)
        if boundary.levels is not None:
            at_limit |= sd > boundary.levels[row, 2]
        reason = jnp.where(at_limit, Reason.HORIZON.value, Reason.COST.value)
        return summarise(
            task,
            found,
            meets=judge._prefers_feasible(found.gap, found.stderr, task.threshold, task.sign),
            reason=jnp.where(state.wanted, Reason.BUDGET.value, reason),
            valid=state.valid,
        )

    def _for_bernoulli(self, task: FeasibilityTask, budget: Int[Array, ""]) -> BetaBFD:
        systems, usual = self._systems(task), np.asarray(self.prior_counts is None, np.int32)
        n0: Any = usual if self.n0 is None else self.n0
        task.check_budget(budget, n0)
        ones: Any = np.ones(())
        counts = [
            one_each(x, task.systems, "prior", "system") for x in self.prior_counts or [ones] * 2
        ]
        prior = _in_default_precision(namespace(counts).stack(counts, axis=1))
        return BetaBFD(systems, prior, bernoulli.solve(systems, prior), n0)

    def _has_room(self, readings: Readings, system: Array) -> Bool[Array, ""]:
        return readings.data.counts[system] < jnp.maximum(self.horizon, self._prepared.n0)

    def _posterior(
        self, task: FeasibilityTask, system: Array, row: Gap, noise: Array
    ) -> tuple[Array, Array]:
        """The posterior mean of the gap, and its weight in observations."""
        count = row.count.astype(row.mean.dtype)
        if self.prior_mean is None or self.prior_sd is None:
            return row.mean, count
        mean, sd = (
            jnp.broadcast_to(x, task.shape)[system] for x in (self.prior_mean, self.prior_sd)
        )
        weight = (noise / sd) ** 2
        share = jnp.where(count > 0, weight / (weight + count), 1)
        return share * task.gap(system, mean) + (1 - share) * row.mean, weight + count

    def _goes_on(
        self, task: FeasibilityTask, readings: Readings, system: Array, row: Gap
    ) -> Bool[Array, ""]:
        (boundary, n0, _), sd = self._prepared, readings.working_sd(task, row, system)
        gap, t = self._posterior(task, system, row, sd)
        lower, upper = boundary.at(system, row.count, sd)
        s = gap / sd * t
        return (row.count < n0) | must_wait(task, row, RARE) | ((lower < s) & (s < upper))

    def _method(self, sd: Array) -> Method:
        if self.grid_step is None:
            return Method()
        return Method.on_grid(self.grid_step, sd, as_size(self.horizon, "With grid_step, horizon"))

    def _systems(self, task: FeasibilityTask) -> Systems:
        if task.constraints > 1:
            raise ValueError("BFD handles one constraint. For several, use BK or GC.")

        def each(tree: Tree, name: str) -> Tree:
            def spread(leaf: Array) -> Array:
                return one_each(leaf, task.systems, name, "system") if eqx.is_array(leaf) else leaf

            return jax.tree.map(spread, tree)

        custom = isinstance(self.reward, CustomReward)
        systems = Systems(
            reward=self.reward if custom else each(self.reward, "The reward's parameter"),
            cost=each(self.cost, "cost"),
            prior_sd=each(self.prior_sd, "prior"),
            threshold=task.threshold,
            sign=task.sign,
            horizon=each(self.horizon, "horizon"),
        )
        return _in_default_precision(systems)


def _in_default_precision(tree: Tree) -> Tree:
    return cast_floats(tree, jnp.result_type(float))


def _read_reward(reward: object) -> Reward:
    if isinstance(reward, tuple | list) and len(reward) == 2:
        return CustomReward(*reward)
    if reward is not None and not isinstance(reward, Reward):
        raise TypeError(
            "reward must be a reward such as rs.feasibility.NormalReward(importance), or a pair "
            f"of functions of (mean, threshold), not {reward!r}."
        )
    return ZeroOneReward() if reward is None else reward


def _read_prior(
    prior: dist.Distribution | None,
) -> tuple[Array | None, Array | None, tuple[Array, Array] | None]:
    """A normal prior's mean and deviation, or a beta prior's successes and failures."""
    if prior is None:
        return None, None, None
    family, parameters = distributions.unpack(prior, "prior")
    if family is dist.Beta:
        return None, None, (parameters["concentration1"], parameters["concentration0"])
    if family is not dist.Normal:
        raise TypeError(f"prior must be a dist.Normal or a dist.Beta, not a {family.__name__}.")
    return parameters["loc"], as_positive(parameters["scale"], "The scale of prior"), None
