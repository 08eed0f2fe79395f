"""The base class of selection policies."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from rsjax.engine.costs import Receipt
from rsjax.engine.protocols import UNLIMITED, Policy
from rsjax.engine.status import Status
from rsjax.inference import records
from rsjax.inference.data import Summary
from rsjax.inference.evidence import Evidence
from rsjax.inference.inputs.layout import outputs_in
from rsjax.inference.model import Follower
from rsjax.inference.priors import Prior
from rsjax.inference.series.batches import Batches
from rsjax.inference.series.model import Series
from rsjax.numerics.arrays import concrete, finite, namespace, put, quotient, take
from rsjax.numerics.tracing.promotion import StandardPromotion
from rsjax.ranking.purse import Purse
from rsjax.ranking.result import ModelledResult, summarise
from rsjax.ranking.state import State
from rsjax.ranking.task import Task


class PlugIn(StandardPromotion, eqx.Module):
    """Select the best utility at the estimated parameters."""

    def __call__(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        return jnp.where(state.counts > 0, state.value, -jnp.inf)


class SelectionPolicy(Policy):
    """Keeps the estimates up to date and makes the final choice; a subclass supplies `ask`."""

    rule: Callable[..., Array] | None = eqx.field(default=None, kw_only=True)
    task_type: ClassVar[type] = Task
    supports_top: ClassVar[bool] = False
    """Whether the policy can select the best m."""
    goals: ClassVar[tuple[str, ...]] = ("best",)
    """Which of "best", "best feasible" and "front" the policy can seek."""
    reads_estimates: ClassVar[bool] = True
    """Whether the policy looks at the estimates before the end."""

    assumes_normal: ClassVar[bool] = False
    """Whether the policy's guarantee is for normal outputs, which a result then checks."""

    @property
    def needs_family(self) -> bool:
        """Whether the policy works on a family's parameters, and so not under `Empirical`."""
        return False

    def first_stage(self, task: Task, budget: Int[Array, ""]) -> Int[Array, ""]:
        """The observations of each alternative that come before anything else."""
        return self._least(task)

    def measure(self, task: Task, summary: Summary, index: Array) -> tuple[Array, Array]:
        """One alternative's `state.value` and `state.variance`, after it has been observed."""
        return task.estimate_of(summary, index, guard=True)

    def final_rule(self, task: Task) -> Callable[..., Array]:
        """The rule that selects when `rule` is None."""
        return PlugIn()

    def prepare(self, task: Task, budget: Int[Array, ""]) -> Self:
        name = type(self).__name__
        if task.goal not in self.goals:
            raise ValueError(
                f"{name} seeks the {' or the '.join(self.goals)}, but this problem seeks the "
                f"{task.goal}. Leave out the policy to get the recommended one."
            )
        if task.top > 1 and not self.supports_top:
            raise ValueError(
                f"{name} selects one alternative, but the problem has top={task.top}. Use Equal, "
                "Static, OCBA, UOCBA, AOAP or SequentialHalving."
            )
        if self.rule is not None and (isinstance(self.rule, type) or not callable(self.rule)):
            raise TypeError(f"rule must be an instance such as PosteriorMean(), not {self.rule!r}.")
        getattr(self.rule, "check", lambda task: None)(task)
        n0, limit = concrete(self._possible_first_stage(task, budget)), concrete(budget)
        if n0 is not None and n0 < self._least(task):
            raise ValueError(
                f"n0 is {n0}, but an estimate of the {task.family.name} model takes at least "
                f"{self._least(task)} observations of each alternative. Raise n0, or use known=."
            )
        if n0 is not None and limit is not None and int(n0) * task.size > limit:
            if task.costs is not None and (costs := concrete(task.costs.known)) is not None:
                raise ValueError(
                    f"The budget is below the first stage of {name}: n0 = {n0} runs of each "
                    f"alternative, which cost {int(n0) * costs.sum():,.6g} in all. Raise budget to "
                    "that, or lower n0."
                )
            raise ValueError(
                f"The budget of {limit} is below the first stage of {name}: {task.size} "
                f"alternatives x n0 = {n0}. Raise budget to {int(n0) * task.size}, or lower n0."
            )
        return self

    def start(self, task: Task, budget: Int[Array, ""], key: PRNGKeyArray) -> State:
        task = self.informed(task)
        data = records.no_data(task)
        n0 = jnp.asarray(self._possible_first_stage(task, budget), jnp.int32)
        zero = jnp.zeros((), jnp.int32)
        zeros, prior = jnp.zeros(task.size, task.dtype), task.prior or Prior()
        counters = (n0, n0 * task.size, zero, zero)
        state = State(zeros, zeros, zero, budget, data.summaries, prior, *counters)
        return state.with_data(data)._replace(
            purse=Purse.opened(task, budget), draw=zero - 1 if task.paired else None
        )

    def bill(self, task: Task, state: State, action: Array, receipt: Receipt) -> State:
        if not isinstance(state, State):  # A subclass has its own.
            return state
        if state.draw is not None:
            state = state._replace(draw=receipt.draw)
        if state.purse is None or task.costs is None:
            return state
        purse, runs = state.purse.after(task, state.counts, action, receipt)
        state = state._replace(purse=purse, budget=runs)
        if task.costs.known is not None:
            return state
        # What the first stage can afford shows only as it goes.
        going = (state.missing > 0) & (state.observed >= task.size)
        n0 = jnp.where(going, self._possible_first_stage(self.informed(task), runs), state.n0)
        return state._replace(
            n0=n0, missing=jnp.sum(jnp.maximum(n0 - state.counts, 0), dtype=jnp.int32)
        )

    def accepts(self, task: Task, state: State, action: Array, y: Array) -> Bool[Array, ""]:
        return task.accepts(action, outputs_in(task.inputs, task.outputs, y))

    def tell(self, task: Task, state: State, action: Array, y: Float[Array, ""]) -> State:
        return self._learnt(task, state, action, y, quiet=False)

    def _learnt(self, task: Task, state: State, action: Array, y: Array, quiet: bool) -> State:
        task, follower = self.informed(task), None

        def revise(summaries: Summary, view: dict[str, PyTree]) -> dict[str, PyTree]:
            revised = self.revise(task, state._replace(summaries=summaries, **view))
            return {name: getattr(revised, name) for name in view}

        if self.reads_estimates:
            view = {name: getattr(state, name) for name in ("value", "variance", "memory")}
            follower = Follower(view, revise, state.n0, state.spent + 1 >= state.budget)
        data, summary, revised = records.learn(
            task, state.data, action, y, follower, state.draw, quiet
        )
        return self._store(task, state.with_data(data)._replace(**revised or {}), action, summary)

    def reserve(self, task: Task, state: State, action: Array) -> State:
        task, summary = self.informed(task), take(state.summaries, action)
        moments, count = summary.moments, summary.moments.count
        squares = moments.variance * count  # The same variance, from one more observation.
        hoped = summary._replace(moments=moments._replace(count=count + 1, squares=squares))
        reserved = self._store(task, state, action, hoped)
        # With no estimate to go by, the only sensible spread is an equal one.
        blind = count < self._least(task)
        return reserved._replace(missing=jnp.where(blind, UNLIMITED, reserved.missing))

    @property
    def takes_series(self) -> bool:
        """Whether only the model reads the observations, as a series or fitted inputs need."""
        return self._records_all and not self.assumes_normal

    def batches_of(self, state: State, action: Array) -> Batches:
        return take(state.ledger, action)

    def tell_stretch(self, task: Task, state: State, action: Array, batches: Batches) -> State:
        summary = cast(Series, task.family).summary_of(task, batches, action)
        state = state._replace(ledger=put(state.ledger, action, batches))
        return self._store_many(task, state, action, summary)

    def reserve_stretch(self, task: Task, state: State, action: Array, size: Array) -> State:
        summary = take(state.summaries, action)
        moments, count = summary.moments, summary.moments.count + size
        hoped = moments._replace(count=count, squares=moments.variance * (count - 1))
        return self._store_many(task, state, action, summary._replace(moments=hoped))

    def _store_many(self, task: Task, state: State, action: Array, summary: Summary) -> State:
        size = summary.moments.count - take(state.counts, action)
        state = self._store(task, state._replace(spent=state.spent + size - 1), action, summary)
        return state._replace(missing=jnp.sum(jnp.maximum(state.n0 - state.counts, 0)))

    def after_budget(self, task: Task, state: State) -> State:
        # A policy with its own `tell` may have counted its observations otherwise.
        recorded_all = self.reads_estimates and self._records_all
        data = self.informed(task).family.after_last(task, state.data)
        return state.with_data(data) if recorded_all else state

    def decide(self, task: Task, state: State, key: PRNGKeyArray) -> ModelledResult:
        task = self.informed(task)
        state = state.with_data(task.family.finish(task, state.data))

        def scores(found: Evidence) -> Array:
            value, error = found.value[:, 0], found.error[:, 0]
            value = jnp.where((state.counts > 0) | (error < jnp.inf), value, 0)
            variance = jnp.where(error < jnp.inf, finite(error * state.counts), 0)
            rule = self.rule or self.final_rule(task)
            return rule(task, state._replace(value=value, variance=variance), key)

        result = summarise(task, state.data, scores, key)
        planned = state.budget if state.purse is None else state.purse.planned
        invalid = (state.n0 > quotient(planned, task.size)) | (state.n0 < self._least(task))
        status = jnp.where(invalid, Status.BAD_ARGUMENT.value, result.status)
        return dataclasses.replace(result, status=status, costs=state.costs)

    def absorb(self, task: Task, state: State, action: Array, summary: Summary) -> State:
        """The state with one alternative's new summary. Nothing else is evaluated again.

        `tell` and `reserve` both end here. Override it, calling `super().absorb`, to keep
        `state.memory` up to date.
        """
        value, variance = _usable(*self.measure(task, summary, action))
        return state._replace(
            value=put(state.value, action, value),
            variance=put(state.variance, action, variance),
            spent=state.spent + 1,
            summaries=put(state.summaries, action, summary),
            missing=state.missing - (summary.moments.count <= state.n0),
            last=action,
        )

    def revise(self, task: Task, state: State) -> State:
        """The state after a model that shares evidence has changed every summary at once.

        Override it, calling `super().revise`, if `state.memory` is computed from the summaries.
        """
        value, variance = _usable(
            *task.each(functools.partial(self.measure, task), state.summaries)
        )
        return state._replace(value=value, variance=variance)

    def _store(self, task: Task, state: State, action: Array, summary: Summary) -> State:
        # Policies written for 0.1 override this name in place of `absorb`.
        return self.absorb(task, state, action, summary)

    def informed(self, task: Task) -> Task:
        """The task under the policy's own prior, if it has one."""
        return task

    @property
    def _records_all(self) -> bool:
        return type(self).tell is SelectionPolicy.tell

    def _possible_first_stage(self, task: Task, budget: Int[Array, ""]) -> Int[Array, ""]:
        n0 = self.first_stage(task, budget)
        return n0 if task.most_runs is None else namespace(n0).minimum(n0, task.most_runs)

    def _least(self, task: Task) -> Any:
        """The least first stage that gives every alternative an estimate."""
        return task.family.least_samples


def among_unfinished(task: Task, state: State, scores: Array) -> Float[Array, " k"]:
    """The scores, with those of alternatives whose cases have run out put last."""
    if task.most_runs is None:
        return scores
    scores = jnp.fmax(scores.astype(task.dtype), jnp.finfo(task.dtype).min)
    return jnp.where(state.counts < task.most_runs, scores, -jnp.inf)


def _usable(value: Array, variance: Array) -> tuple[Array, Array]:
    """Finite numbers to score by. An estimate that is NaN comes last."""
    return finite(value, undefined=-np.inf), finite(variance)
