"""`Certify`: sample until the selection is good, with a stated confidence, for any utility."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from rsjax.inference.constants import is_unvarying
from rsjax.inference.data import Data, Scores
from rsjax.inference.evidence import Evidence
from rsjax.inference.inputs.layout import FIRST_STAGE
from rsjax.inference.joint import JointPosterior, scores_of
from rsjax.inference.pairing import Influences, controls, unrun_share
from rsjax.inference.reliance import Pivot, pivot
from rsjax.numerics import random
from rsjax.numerics.arrays import (
    as_count,
    as_positive,
    namespace,
    to_host,
)
from rsjax.numerics.levels import as_error_rate, as_level
from rsjax.numerics.small_matrices import diagonal
from rsjax.numerics.tracing.compiling import Compiled
from rsjax.numerics.tracing.control import renewed
from rsjax.ranking import constraints
from rsjax.ranking.several import CriteriaPolicy, one_of_two, remembering
from rsjax.ranking.state import State
from rsjax.ranking.task import Task
from rsjax.selection.guarantees.fitted import Verdict, verdict
from rsjax.selection.guarantees.sequences import (
    Bets,
    Claims,
    Demand,
    bets,
    claims,
    guide,
    held_back,
    paired_progress,
    still_needed,
)
from rsjax.selection.result import SelectionResult

_LOOKS_A_DOUBLING = 32


class _Looks(NamedTuple):
    """What changes slowly and is costly, so is renewed only now and then."""

    bets: Bets | None
    paired: Float[Array, " k"] | None  # The `paired_progress` against the leader.
    leader: Int[Array, ""]


class Certify(CriteriaPolicy):
    """Sample until the selection is within `delta` of the best, with probability `1 - alpha`.

    Nothing is assumed about the gaps. With estimates `u` of variance `e`, it stops when for the
    leader b and every rival i

        (u_b - u_i + delta)^2 / (2 (e_b + e_i) (1 + r / n))
            >= log((k - 1) / alpha) + p(n_b) + p(n_i),

    where `r = 20`, `n` is the smaller count and `p(n) = log(1 + n / r) / 2`. Until then it samples
    the rival that is furthest from that, or the leader with the chance `e_b / (e_b + e_i)`, or
    with costs, for each unit of cost. With `subject_to`, the leader must also be shown feasible,
    and a rival may be shown infeasible.

    Where runs are paired, each rival is tested on its differences from the leader, and those not
    yet settled are run in rounds. On a finite set of cases it ends, at the latest, when they do.

    A rate, or a mean with `output_range=`, is tested by betting instead, in the goal and in
    constraints alike. The guarantee is proved for those, and for normal means with known variances.
    For anything else it holds as `delta` tends to 0; the first stage and Student's t are what make
    it hold in practice, and the manual counts how well. `result.proved` says which it is.

    On a series the guarantee is asymptotic. It waits until the leader's run is long enough for its
    correlation and has stopped drifting, and for any rival that is still drifting for the better.

    With fitted inputs the guarantee is about the real system. If their error is too large for any
    number of runs to give it, it stops, and `result.still_needed` is infinite.

    An instance also serves as `stop=` beside any other policy.

    Args:
        delta: The shortfall in utility that does not matter.
        alpha: The allowed chance of a selection that falls short by more.
        n0: The observations that every alternative needs first: by default 30, or with no family,
            enough for 10 to lie beyond the utility's level; with fitted inputs 100, and of a
            series 1,000.
        tolerance: The violation of a constraint that does not matter. With 0, an alternative that
            lies exactly on a constraint is never settled, so give a budget.

    References:
        Robbins, "Statistical Methods Related to the Law of the Iterated Logarithm". Kaufmann and
        Koolen, "Mixture Martingales Revisited with Applications to Sequential Tests and
        Confidence Intervals". Waudby-Smith and Ramdas, "Estimating Means of Bounded Random
        Variables by Betting".
    """

    delta: Float[Array, ""] = eqx.field(kw_only=True)
    alpha: Float[Array, ""] = eqx.field(kw_only=True)
    tolerance: Float[Array, ""] = eqx.field(kw_only=True)
    n0: Int[Array, ""] = eqx.field(kw_only=True)
    goals: ClassVar[tuple[str, ...]] = ("best", "best feasible")
    takes_series: ClassVar[bool] = True
    spacing: ClassVar[float] = 0.03
    """As `stop=`, a study looks each time it has grown by at most this share."""

    def __init__(
        self,
        delta: ArrayLike,
        alpha: ArrayLike = 0.05,
        n0: int | None = None,
        *,
        tolerance: ArrayLike = 0.0,
    ) -> None:
        self.delta, self.alpha = as_positive(delta, "delta"), as_error_rate(alpha)
        self.n0 = None if n0 is None else as_count(n0, "n0", minimum=2)  # type: ignore[assignment]
        self.tolerance = as_level(tolerance, "tolerance")
        self.n0_fraction, self.batch, self.rule = None, as_count(1, "batch"), None

    def for_task(self, task: Task) -> Self:
        """The procedure with its first stage settled."""
        if not isinstance(task, Task) or task.top > 1 or task.goal not in self.goals:
            raise ValueError("Certify serves an rs.Selection of one alternative.")
        usual = task.family.least_to_certify, task.runs_for_tail, FIRST_STAGE * bool(task.inputs)
        n0 = max(usual) if self.n0 is None else self.n0
        n0 = n0 if task.most_runs is None else namespace(n0).minimum(n0, task.most_runs)
        return eqx.tree_at(lambda c: c.n0, self, as_count(n0, "n0"), is_leaf=lambda x: x is None)

    def prepare(self, task: Task, budget: Int[Array, ""]) -> Self:
        return CriteriaPolicy.prepare(self.for_task(task), task, budget)

    def first_stage(self, task: Task, budget: Int[Array, ""]) -> Int[Array, ""]:
        # A budget below the first stage still gives a selection, though never a guarantee.
        xp = namespace(budget, self.n0)
        return xp.maximum(xp.minimum(self.n0, budget // task.size), self._least(task))

    def start(self, task: Task, budget: Int[Array, ""], key: PRNGKeyArray) -> State:
        state, placed = super().start(task, budget, key), None
        if task.inputs:
            none = jnp.zeros(task.size, bool)
            return remembering(state, Verdict(Claims(state.value, none), state.last, none[0]))
        if scores_of(task, state.data) is not None:
            none = jnp.zeros(state.memory.value.shape, bool)
            placed = Bets(
                1.0 + none.astype(task.dtype), none, state.last, none[:, 0], *[none[:, 1:]] * 2
            )
        paired = 0 * state.value if _is_paired(task) else None
        return remembering(state, _Looks(placed, paired, state.last))

    def tell(self, task: Task, state: State, action: Array, y: Float[Array, "..."]) -> State:
        # A finished replication repeats its last step, and must not keep its batch renewing.
        going, state = ~self.done(task, state), super().tell(task, state, action, y)
        looks, due = state.memory.extra, state.is_due(_LOOKS_A_DOUBLING)
        if task.inputs:

            def judge(old: Verdict, data: Data) -> Verdict:
                posterior = JointPosterior.of(task, task.family.finish(task, data))
                return verdict(posterior, _leader(posterior.evidence.value), self._demand)

            due |= state.observed >= state.budget
            return remembering(state, renewed(going & due, judge, looks, state.data))

        def look(old: _Looks, inputs: tuple[Data, Array]) -> _Looks:
            data, value = inputs
            runs, leader = None, _leader(value)
            if old.paired is not None:
                runs = Influences.of(task, data, value, up_to_date=False)
                leader = _leader(runs.value.at[:, 0].add(controls(task, runs).shift[:, 0]))
            new = _look(task, data, scores_of(task, data), runs, leader, self._demand)
            if old.paired is None or new.paired is None:
                return new
            # What has been shown of a pair stays shown, however far apart their counts then grow.
            holds = (old.leader == leader) & (old.paired >= 1) & jnp.all(data.counts >= self.n0)
            return new._replace(paired=jnp.where(holds, old.paired, new.paired))

        if looks.paired is not None:
            due |= (state.observed >= state.budget) | (
                state.counts[action] == (task.most_runs or 0)
            )
        elif looks.bets is None:
            return state
        else:  # Outputs that are not all 0 or 1 leave nothing to bet on.
            bounded = cast(Scores, scores_of(task, state.data)).bounded
            looks = looks._replace(bets=looks.bets._replace(span=looks.bets.span * bounded))
            due &= jnp.any(bounded)
        return remembering(
            state, renewed(going & due, look, looks, (state.data, state.memory.value))
        )

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        evidence, leader, found = self._standing(task, state, state.counts)
        if task.paired:
            unsettled, leads = found.progress < 1, jnp.arange(task.size) == leader
            unsettled |= leads & jnp.any(unsettled & found.by_order)
            return jnp.where(unsettled, -state.counts, -state.counts - state.observed)
        error = evidence.error[:, 0]
        total = error + error[leader]
        part = jnp.where(total > 0, error[leader] / total, 0.5)
        part = jnp.where(found.by_order & (leader >= 0), part, 0)
        threat = random.argmax(-found.progress, random.sibling(key))
        return one_of_two(task, threat, leader, part[threat], key, state.costs)

    def done(self, task: Task, state: State) -> Bool[Array, ""]:
        return self._holds(task, state) | self._is_hopeless(state.memory.extra, state.counts)

    def _holds(self, task: Task, state: State) -> Bool[Array, ""]:
        counts = state.counts if task.inputs else task.family.fitted_counts(state.data)
        return self._passes(self._standing(task, state, counts)[2], counts)

    def _is_hopeless(self, looks: "_Looks | Verdict", counts: Array) -> Bool[Array, ""]:
        return getattr(looks, "hopeless", False) & (counts >= self.n0).all()

    def final_rule(self, task: Task) -> Callable[..., Array]:
        return self._certified

    def decide(self, task: Task, state: State, key: PRNGKeyArray) -> SelectionResult:
        result = cast(SelectionResult, super().decide(task, state, key))
        done = self._holds(task, state)
        _, leader, found = self._standing(task, state, state.counts)
        needed = still_needed(found, state.counts, leader, self.n0, task.most_runs, state.costs)
        needed = jnp.maximum(needed, 1 if state.costs is None else jnp.min(state.costs))
        # The last fit has a few more observations than the one that passed the test.
        passed = done & (result.best == leader)
        needed = jnp.where(done, 0, needed).astype(task.dtype)
        looks = state.memory.extra
        needed = jnp.where(self._is_hopeless(looks, state.counts), jnp.inf, needed)
        return _with_guarantee(result, task, None if task.inputs else looks.bets, passed, needed)

    def __call__(self, result: SelectionResult) -> bool:
        """As a stopping rule: whether the result's selection is certified, or never can be."""
        judged = self.judged(result)
        return bool(judged.guaranteed or judged.still_needed == np.inf)

    def judged(self, result: SelectionResult) -> SelectionResult:
        """The result with `guaranteed`, `still_needed` and the guarantee's kind filled in."""
        task = cast(Task, result._posterior.task)
        evidence, leader = to_host((result._posterior.evidence, result.best))
        rule, demand = self.for_task(task), self._demand
        with jax.enable_x64(evidence.value.dtype == np.float64):
            looks = to_host(_look_at(result._posterior, leader, demand))
        if isinstance(looks, Verdict):
            placed, found = None, looks.found
        else:
            placed, unvarying = looks.bets, is_unvarying(to_host(task), evidence.error)
            complete = _complete(task, evidence.counts)
            found = claims(evidence, leader, demand, placed, unvarying, looks.paired, complete)
            found = held_back(found, result._posterior.unsettled(leader))
        passed = rule._passes(found, evidence.counts)
        needed = still_needed(
            found, evidence.counts, leader, rule.n0, task.most_runs, to_host(result.costs)
        )
        hopeless = rule._is_hopeless(looks, evidence.counts)
        needed = namespace(needed, hopeless).where(hopeless, np.inf, needed * ~passed)[()]
        return _with_guarantee(result, task, placed, passed, needed)

    @property
    def _demand(self) -> Demand:
        return Demand(self.delta, self.tolerance, self.alpha)

    def _passes(self, found: Claims, counts: Int[Array, " k"]) -> Bool[Array, ""]:
        return ((found.progress >= 1) & (counts >= self.n0)).all()

    def _certified(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        """The leader that passed the test; and before that, the best estimate."""
        leader = self._standing(task, state, state.counts)[1]
        leads = self._holds(task, state) & (jnp.arange(task.size) == leader)
        return jnp.where(leads, jnp.inf, jnp.where(state.counts > 0, state.value, -jnp.inf))

    def _standing(
        self, task: Task, state: State, counts: Int[Array, " k"]
    ) -> tuple[Evidence, Int[Array, ""], Claims]:
        value, covariance, looks = state.memory
        error = diagonal(covariance) / jnp.maximum(counts, 1).astype(task.dtype)[:, None]
        freedom = jax.vmap(task.family.freedom)(state.summaries)[:, None] + 0 * value
        evidence = Evidence(
            value, value, error * unrun_share(task, counts)[:, None], freedom, counts, None
        )
        if isinstance(looks, Verdict):
            return evidence, looks.leader, looks.found
        placed, paired, leader = looks
        leader = _leader(value) if paired is None else leader
        complete = _complete(task, state.counts)
        found = claims(
            evidence, leader, self._demand, placed, is_unvarying(task, error), paired, complete
        )
        found = held_back(found, task.family.unsettled(task, state.data, leader))
        return guide(evidence, placed), leader, found


def _leader(value: Float[Array, "k c"]) -> Int[Array, ""]:
    leads = constraints.feasible_leader(value)
    return jnp.where(jnp.any(leads), jnp.argmax(leads), -1).astype(jnp.int32)


def _is_paired(task: Task) -> bool:
    """Whether rivals are tested on their differences, which takes the utility's own influence."""
    return task.paired and task.free_form


def _complete(task: Task, counts: Int[Array, " k"]) -> Bool[Array, " k"] | None:
    return None if task.most_runs is None else counts >= task.most_runs


def _look(
    task: Task,
    data: Data,
    scores: Scores | None,
    runs: Influences | None,
    leader: Array,
    demand: Demand,
) -> _Looks:
    placed = scores and bets(task, scores, task.family.fitted_counts(data), leader, demand, runs)
    return _Looks(placed, runs and paired_progress(task, runs, leader, demand), leader)


@Compiled
def _look_at(posterior: JointPosterior, leader: Array, demand: Demand) -> _Looks | Verdict:
    if posterior.inputs is not None:
        return verdict(posterior, leader, demand)
    task, data, runs = cast(Task, posterior.task), posterior.data, None
    if posterior.alone is not None and _is_paired(task):
        runs = Influences.of(task, data, task.signs * posterior.alone[0], up_to_date=False)
    return _look(task, data, posterior.scores(), runs, leader, demand)


def _with_guarantee(
    result: SelectionResult, task: Task, placed: Bets | None, passed: Array, needed: Array
) -> SelectionResult:
    xp = namespace(result, placed)
    exact = pivot(task) is Pivot.NORMAL and not task.common_random_numbers
    # A criterion that reads only the context is known.
    known = np.array([not usage.asks or (exact and not task.others) for usage in task.surveys])
    proved = xp.all(known if placed is None else known | (placed.span > 0))
    proved &= not task.repeats  # Rounds of the cases are neither independent draws nor one set.
    declared = None if placed is None else xp.all(placed.declared | (placed.span == 0))
    return dataclasses.replace(
        result, guaranteed=passed, still_needed=needed, proved=proved, range_declared=declared
    )
