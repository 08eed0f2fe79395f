"""A result that keeps its posterior, and answers questions from it when they are asked."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from rsjax.engine.protocols import Result
from rsjax.engine.stopping import read_at_a_glance
from rsjax.inference import chances, diagnostics
from rsjax.inference.criteria import closes_over_tracers
from rsjax.inference.data import Data
from rsjax.inference.description import model_line
from rsjax.inference.evidence import Evidence
from rsjax.inference.joint import JointPosterior
from rsjax.numerics.arrays import as_fraction, is_traced, namespace
from rsjax.numerics.tracing.compiling import Compiled
from rsjax.ranking.task import Task

_DRAWS, _DRAWS_WHEN_STACKED = 16384, 1024
_USUAL_LEVEL = 0.95
_FEW, _HANDFUL = 256, 32

Rule = Callable[[Evidence], Float[Array, " k"]]
"""Scores the alternatives from the final estimates; the largest is selected."""


class ModelledResult(Result):
    """A result that rests on a model.

    Attributes:
        counts: The number of observations of each alternative.
        model: The model of the outputs: "Empirical", a family's name, or that of your own.
        adjustments: The options of `rs.Empirical` that keep its estimates from being the sample's
            own: "smoothing" and "shared_tails", where they were used.
        costs: What one run of each alternative costs, on average; None if runs have no costs.
    """

    counts: Int[Array, " k"] = eqx.field(kw_only=True)
    model: str = eqx.field(default="", static=True, kw_only=True)
    adjustments: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    costs: Float[Array, " k"] | None = eqx.field(default=None, kw_only=True)
    _posterior: JointPosterior = eqx.field(kw_only=True)
    _ends: Float[Array, "2 k c"] | None = eqx.field(default=None, kw_only=True)

    @property
    def rates(self) -> Bool[np.ndarray, " c"]:
        """Whether each criterion is taken as a rate, from an output of zeros and ones."""
        known = self._posterior.has_task and self._is_table()
        return np.asarray(self._from_posterior(_rates)) if known else np.zeros(1, bool)

    @property
    def warm_up(self) -> Int[Array, " k"] | None:
        """For a series, how many outputs were dropped from the start of each run; else None."""
        return self._posterior.warm_up

    @property
    def effective_counts(self) -> Float[Array, " k"]:
        """How many independent observations would give each utility's error."""
        effective = self._posterior.effective_counts
        return self.counts if effective is None else effective

    @property
    def variance_shares(self) -> dict[str, Float[Array, " k"]]:
        """The share of each utility's variance that comes from the "runs", and from each input."""
        found, error = self._posterior.inputs, self._posterior.evidence.error[..., 0]
        xp = namespace(error)
        total, parts = xp.where(error > 0, error, xp.inf), found.variance if found else {}
        shares = {name: xp.asarray(part)[..., 0] / total for name, part in parts.items()}
        return {"runs": xp.maximum(xp.ones_like(error) - sum(shares.values()), 0), **shares}

    def without_posterior(self) -> Self:
        """The result with all that its table shows computed, and the posterior dropped."""
        ends, bare = self._interval_ends(_USUAL_LEVEL), self._posterior.without_task()
        return dataclasses.replace(self.completed(), _posterior=bare, _ends=ends)

    def for_stack(self) -> Self:
        return dataclasses.replace(self, _posterior=self._posterior.for_stack())

    def cautions(self) -> list[str]:
        if not self._posterior.has_task or not self._is_table():
            return list(self.notes)
        with jax.enable_x64(self._posterior.evidence.value.dtype == np.float64):
            found = diagnostics.cautions(self._posterior, self._decisive(), self._subject())
        return [*self.notes, *self._unaffordable(), *found]

    def _unaffordable(self) -> list[str]:
        """Costs that are not known can show only afterwards that a budget was too small."""
        task = self._posterior.task
        missing = np.maximum(task.family.least_samples - np.asarray(self.counts), 0)
        if self.costs is None or not missing.any() or not self.samples or task.prior:
            return []
        return [
            f"The budget ran out before {np.count_nonzero(missing):,} of the alternatives had an "
            f"estimate. That takes about {np.sum(missing * self.costs):,.3g} more."
        ]

    def batch_cautions(self) -> list[str]:
        if not self._posterior.has_task:
            return []
        return diagnostics.batch_cautions(self._posterior, self._decisive)

    def footnote(self) -> str:
        own = f"{self._model_line()} low and high bound a 95% interval."
        return f"{own}\n{super().footnote()}".strip()

    def _model_line(self) -> str:
        return model_line(self._posterior, self.model, self.adjustments, self.rates)

    def _undefined(self) -> Bool[np.ndarray, "*runs k"]:
        return np.asarray(self._posterior.undefined)

    def _decisive(self) -> Bool[np.ndarray, "*runs k"]:
        """The alternatives whose errors the decision rests on most."""
        raise NotImplementedError

    def _subject(self) -> diagnostics.Subject:
        return diagnostics.Subject(
            [f"alternative {name}" for name in self.labels(len(self.counts))]
        )

    def _interval_ends(self, level: ArrayLike) -> Float[Array, "2 k c"]:
        if self._ends is not None and np.all(level == _USUAL_LEVEL):
            return self._ends
        slight = self._posterior.interval_is_slight
        return self._from_posterior(_interval, as_fraction(level, "level"), slight=slight)

    def _drawn_once(self, function: Callable[..., Array], own: PyTree = None) -> Array:
        """`_from_posterior`, kept once it is read. What is kept is no part of the pytree."""
        if (found := vars(self).get(name := f"_drawn{function.__name__}")) is None:
            # Asked once, it takes longer to optimise than to draw. A stopping rule asks often.
            slight = self._posterior.draws_are_slight and not read_at_a_glance()
            found = self._from_posterior(function, own=own, slight=slight)
            if not is_traced(found):
                vars(self)[name] = found
        return found

    def _from_posterior(
        self,
        function: Callable[..., Array],
        argument: PyTree = None,
        own: PyTree = None,
        slight: bool = False,
    ) -> Array:
        """`function(posterior, own, argument, draws)`, for each replication if they are stacked."""
        stacked, posterior = self.counts.shape[:-1], self._posterior
        draws = _DRAWS_WHEN_STACKED if read_at_a_glance() or stacked else _DRAWS
        over_stack = functools.partial(_over_stack, function, posterior, own, argument, stacked)
        if is_traced(self):
            return over_stack(draws)
        with jax.enable_x64(posterior.evidence.value.dtype == np.float64):
            brief = not stacked and len(self.counts) <= _FEW
            answer = over_stack(draws, brief=brief, slight=slight and len(self.counts) <= _HANDFUL)
        return answer if is_traced(answer) else cast(Array, np.asarray(answer)[()])


def _interval(posterior: JointPosterior, own: None, level: Array, draws: int) -> Array:
    return chances.interval(posterior, level, draws)


def _rates(posterior: JointPosterior, own: None, argument: None, draws: int) -> Array:
    scores = posterior.scores()
    return jnp.zeros(1, bool) if scores is None or posterior.task.prior else scores.is_rate.all(0)


@Compiled
def _over_stack(
    function: Callable[..., Array],
    first: PyTree,
    own: PyTree,
    argument: PyTree,
    stack: tuple,
    draws: int,
) -> Array:
    if not stack:
        return function(first, own, argument, draws)
    rows = jax.tree.map(lambda x: x.reshape(math.prod(stack), *x.shape[len(stack) :]), (first, own))
    flat = jax.lax.map(lambda row: function(*row, argument, draws), rows)
    return flat.reshape(*stack, *flat.shape[1:])


@functools.singledispatch
def summarise(task: Task, data: Data, rule: Rule, key: PRNGKeyArray) -> ModelledResult:
    """The result that finished data support. Each kind of task registers its own."""
    raise NotImplementedError


def shared_fields(posterior: JointPosterior) -> dict[str, PyTree]:
    """What every `ModelledResult` is built from."""
    model = posterior.task.family
    # Pairing on a set of cases takes the sample's own estimates.
    named = {"model": model.name, "adjustments": () if posterior.task.cases else model.adjustments}
    return {"counts": posterior.data.counts, "_posterior": posterior, **named}


def detached(task: Task, result: ModelledResult) -> ModelledResult:
    """The result, without its posterior if that would not outlive the present transformation."""
    return result.without_posterior() if closes_over_tracers(task) else result
