"""What a problem over a list of alternatives does, whether it seeks the best or a front."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from rsjax.engine.actions import Choice
from rsjax.engine.costs import Costs, GivenCosts, as_costs
from rsjax.engine.protocols import Policy, Problem
from rsjax.engine.sources.base import Source
from rsjax.engine.sources.distributions import DistributionSource
from rsjax.inference import choice
from rsjax.inference.criteria import Truth, context_rows, signature, true_table
from rsjax.inference.truth import true_criteria
from rsjax.numerics.arrays import cast_floats, changed, is_traced, namespace, require, to_host
from rsjax.numerics.tracing.compiling import is_outermost
from rsjax.ranking.policy import SelectionPolicy
from rsjax.ranking.task import Task


class RankingProblem(Problem):
    """Alternatives, the criteria by which they are compared, and the truth if it is known."""

    task: Task
    truth: Float[Array, " k"] | None
    true_others: Float[Array, "k c-1"] | None
    family_named: bool = eqx.field(static=True)
    open_ended: ClassVar[bool] = True

    def _set_up(
        self,
        task: Task,
        names: tuple[str, ...],
        family: object,
        truth: Truth,
        costs: GivenCosts = None,
    ) -> None:
        if costs is not None and self.source.series:
            raise ValueError("A series takes no costs=: its budget counts outputs.")
        if costs is not None:
            labels = self.source.names if isinstance(costs, dict) else None
            task = dataclasses.replace(task, costs=as_costs(costs, task.size, labels, task.outputs))
        self.task, self.family_named = task, family is not None
        table = None if truth is None else true_table(truth, task.size, names)
        if table is None and self.source.has_population and self.source.origin.family is None:
            # Once, here: it takes a pass over all the data.
            table = self._computed_truth()
            table = table if is_traced(table) else to_host(table)
        self.truth = None if table is None else table[:, 0]
        self.true_others = None if table is None else table[:, 1:]
        if not is_traced((self.source, self.task)) and (truths := self.true_criteria) is not None:
            shown = truths if task.others else truths[:, 0]
            require(shown, lambda u: ~np.isnan(u), "The true utility must not be NaN")

    @property
    def actions(self) -> Choice:
        return Choice(self.source, self.task.size)

    @property
    def utilities(self) -> Float[Array, " k"] | None:
        """The true utilities, or None for a simulator without `truth`."""
        truths = self.true_criteria
        return None if truths is None else truths[:, 0]

    @property
    def true_criteria(self) -> Float[Array, "k c"] | None:
        """The true utilities, and after them a column for each constraint."""
        if self.truth is not None:
            return namespace(self.truth).column_stack([self.truth, self.true_others])
        return self._computed_truth() if isinstance(self.source, DistributionSource) else None

    def _computed_truth(self) -> Float[Array, "k c"]:
        return true_criteria(*cast_floats((self.task, self.source), self.dtype))

    @property
    def narrow(self) -> bool:
        return self.task.size <= 1024

    def suited_to(self, policy: Policy) -> Self:
        task, origin = self.task, self.source.origin
        # A policy that keeps its own summaries was written for the families.
        if not isinstance(policy, SelectionPolicy) or policy.needs_family:
            needer = f"{type(policy).__name__} as given"
            task = choice.with_parameters(task, origin, self.family_named, needer)
        if isinstance(policy, SelectionPolicy) and policy.assumes_normal:
            task = choice.checking_normality(task, origin)
        return self if task is self.task else changed(self, task=task)

    def with_room(self, budget: int | None, runs: int | None = None) -> Self:
        task = choice.with_room(self.task, budget, runs)
        return self if task is self.task else changed(self, task=task)

    def timed(self) -> Self:
        if self.task.costs is not None or self.source.series:
            return self
        return changed(self, task=dataclasses.replace(self.task, costs=Costs()))

    def in_batch(self) -> Self:
        # A result that carries a guarantee must still be able to say that it does not hold.
        problem = changed(self, task=choice.unchecked(self.task, keep_normality=True))
        if self.truth is not None or not is_outermost() or (table := self.true_criteria) is None:
            return problem
        # Building the problem compiled this, so the batch's program need not.
        table = to_host(table)
        return changed(problem, truth=table[:, 0], true_others=table[:, 1:])

    def with_source(self, source: Source, context: PyTree = None) -> Self:
        old, size = self.task, source.size or 0
        if (context is None) != (old.context is None):
            raise ValueError("New alternatives need context= if the problem has one, else none.")
        if context is not None:
            rows = context_rows(context, size - old.size)
            context = jax.tree.map(lambda *both: np.concatenate(both), old.context, rows)
        if old.costs is not None and (known := old.costs.known) is not None:
            if np.ptp(known):
                raise ValueError(
                    "costs= differs between alternatives, so a new one would have none. Give the "
                    "costs as a function of the output."
                )
            old = dataclasses.replace(old, costs=Costs(np.resize(known, size)))  # type: ignore[arg-type]
        task = choice.resized(dataclasses.replace(old, context=context), size)
        task = dataclasses.replace(task, family=task.family.prepare(task))
        return changed(self, source=source, task=task, truth=None, true_others=None)

    def signature(self) -> Mapping[str, object]:
        task = self.task
        family, values = signature(task)
        return {
            "alternatives": task.size,
            "family": family,
            "known": task.known,
            "minimize": bool(task.sign < 0),
            "top": task.top,
            "utility": values[..., 0],
            **({"others": values[..., 1:]} if task.others else {}),
        }
