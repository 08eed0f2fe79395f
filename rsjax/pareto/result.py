"""The front that was found, and how sure each alternative's place is."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from rsjax.display.tables import Digits, digits_for
from rsjax.engine.status import status_of
from rsjax.inference import chances
from rsjax.inference.data import Data
from rsjax.inference.diagnostics import Subject
from rsjax.inference.joint import JointPosterior
from rsjax.numerics.arrays import namespace
from rsjax.pareto.model.dominance import on_front
from rsjax.pareto.task import ParetoTask
from rsjax.ranking.result import ModelledResult, Rule, detached, shared_fields, summarise


class ParetoResult(ModelledResult):
    """The alternatives that seem not to be dominated.

    Attributes:
        front: Whether each alternative is on the estimated front.
        values: The estimates, with a column an objective; NaN without observations.
        stderr: Their standard errors.
        objectives: The names of those columns: the minimised, and then the maximised.
        counts: The number of observations of each alternative.
        model: The model of the outputs: "Empirical", or a family's name.
    """

    front: Bool[Array, " k"]
    values: Float[Array, "k c"]
    stderr: Float[Array, "k c"]
    objectives: tuple[str, ...] = eqx.field(static=True)
    _chances: Float[Array, " k+1"] | None = None

    @property
    def prob_front(self) -> Float[Array, " k"]:
        """The posterior probability that each alternative is on the front."""
        return self._each_and_all()[..., :-1]

    @property
    def prob_correct(self) -> Float[Array, ""]:
        """The posterior probability that `front` is right about every alternative."""
        return self._each_and_all()[..., -1][()]

    def interval(self, level: ArrayLike = 0.95) -> tuple[Float[Array, "k c"], Float[Array, "k c"]]:
        """The low and high ends of each objective's posterior interval."""
        ends = self._interval_ends(level)
        xp = namespace(ends)
        return xp.fmin(ends[..., 0, :, :], self.values), xp.fmax(ends[..., 1, :, :], self.values)

    def completed(self) -> Self:
        return dataclasses.replace(self, _chances=self._each_and_all())

    def title(self) -> str:
        found, total = int(np.sum(self.front)), len(self.front)
        return (
            f"{found} of {total} alternatives on the front after {int(self.samples):,} observations"
        )

    def footnote(self) -> str:
        chance = f"{self.prob_correct:.3f}"
        return f"{self._model_line()} The whole front is right with probability {chance}."

    def columns(self) -> Mapping[str, ArrayLike | Sequence[object]]:
        columns: dict[str, ArrayLike | Sequence[object]] = {
            "alternative": self.labels(len(self.counts)),
            "count": self.counts,
        }
        last = {"front": self.front, "prob_front": self.prob_front}
        for number, name in enumerate(self.objectives):
            label = f"{name} estimate" if name in columns or name in last else name
            columns |= {label: self.values[:, number], f"{name} stderr": self.stderr[:, number]}
        return columns | last

    def _display_columns(self) -> Mapping[str, object]:
        columns: dict[str, Any] = dict(self.columns())
        for number, name in enumerate(list(columns)[2:-2:2]):
            digits = digits_for(self.values[:, number], self.stderr[:, number])
            columns[name] = Digits(columns[name], digits)
        return columns

    def _decisive(self) -> Bool[np.ndarray, "*runs k"]:
        return np.asarray(self.front)

    def _subject(self) -> Subject:
        return super()._subject()._replace(chance="prob_front")

    def _each_and_all(self) -> Float[Array, " k+1"]:
        return self._drawn_once(_chances, self.front) if self._chances is None else self._chances


def _chances(posterior: JointPosterior, front: Array, argument: None, draws: int) -> Array:
    proper = posterior.proper

    def verdicts(values: Array) -> Array:
        found = on_front(jnp.where(proper[:, None], values, -jnp.inf))
        return jnp.append(jnp.where(proper, found, 0.5), jnp.all(found == front) & jnp.all(proper))

    return chances.average(posterior, verdicts, draws)


@summarise.register
def _summarise(task: ParetoTask, data: Data, rule: Rule, key: PRNGKeyArray) -> ModelledResult:
    posterior = JointPosterior.of(task, data)
    value, status = posterior.evidence.value, status_of(posterior)
    seen = ((data.counts > 0) | posterior.proper) & ~jnp.isnan(value).any(axis=1)
    result = ParetoResult(
        front=on_front(jnp.where(seen[:, None], value, -jnp.inf)) & seen & (status == 0),
        values=jnp.where(seen[:, None], task.signs * value, jnp.nan),
        stderr=jnp.sqrt(posterior.evidence.error),
        objectives=task.names,
        status=status,
        **shared_fields(posterior),
    )
    return detached(task, result)
