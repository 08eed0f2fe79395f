"""Criteria that are functions of averages: of the outputs, of events, or of `y.expect`'s functions.

Running moments say all there is about such a criterion, and an average of zeros and ones is a rate.
Any other criterion is an unknown by itself, and needs the observations.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rsjax.inference.estimand import Estimand, Index
from rsjax.numerics.tracing.control import depends_on
from rsjax.stats.influence import Outputs
from rsjax.stats.observed import FreeForm, Joint, Names, Row

Score = Callable[[Float[Array, " d"]], ArrayLike]
"""A function of one run's outputs."""
Answer = Callable[[int | Score], Array]
"""Gives the average of the output with this number, or of a score."""

_MOST_AVERAGES = 16  # Their covariance is updated at every step.


class _Averaged:
    """One output's distribution, as far as averages describe it."""

    batch_shape = event_shape = ()

    def __init__(self, output: int, answer: Answer) -> None:
        self._output, self._answer = output, answer

    @property
    def mean(self) -> Array:
        return self._answer(self._output)

    loc = mean

    def cdf(self, value: ArrayLike) -> Array:
        return self._answer(lambda run: run[self._output] <= jnp.asarray(value, run.dtype))

    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        return self._answer(lambda run: f(run[self._output]))


class _JointAveraged(Joint):
    def __init__(self, names: tuple[str, ...], answer: Answer) -> None:
        each = [cast(FreeForm, _Averaged(output, answer)) for output in range(len(names))]
        super().__init__(names, each)
        self._answer = answer

    def expect(self, f: Callable[[Row], ArrayLike]) -> Array:
        return self._answer(lambda run: f(Row(self.names, run)))


def _distribution(names: Names, answer: Answer) -> Outputs:
    return cast(FreeForm, _Averaged(0, answer)) if names is None else _JointAveraged(names, answer)


def _read(
    criterion: Callable[..., Array], names: Names, run: Array, answer: Array | None = None
) -> tuple[list[int], list[Array]]:
    """The outputs whose means a criterion reads, and one run's value of each other average."""
    means: list[int] = []
    scores: list[Array] = []

    def note(asked: int | Score) -> Array:
        found = run[asked] if isinstance(asked, int) else jnp.asarray(asked(run))
        means.append(asked) if isinstance(asked, int) else scores.append(found.ravel())
        return found.astype(run.dtype) + (0 if answer is None else answer)

    criterion(_distribution(names, note))
    return means, scores


class Layout(NamedTuple):
    """An alternative's unknowns: the outputs' means, then other averages, then other criteria.

    Attributes:
        means: The outputs whose means are read.
        events: For each further average, whether it is a share of runs by its very form.
        averaged: For each criterion, whether it is a function of averages.
        first: Where its own averages start, or where it stands itself.
        reads: The unknowns that it depends on.
        affine: Whether it is a linear function of them, plus a constant.
    """

    means: tuple[int, ...] = (0,)
    events: tuple[bool, ...] = ()
    averaged: tuple[bool, ...] = (True,)
    first: tuple[int, ...] = (1,)
    reads: tuple[tuple[int, ...], ...] = ((0,),)
    affine: tuple[bool, ...] = (True,)

    @classmethod
    def of(cls, task: Estimand) -> "Layout":
        """The layout for a task's criteria, found by tracing them."""
        numbers = range(len(task.surveys))
        found = [_averages_of(task, number) for number in numbers]
        if sum(len(own[1]) for own in found if own) > _MOST_AVERAGES:
            found = [None if own and own[1] else own for own in found]
        means = tuple(sorted({output for own in found if own for output in own[0]}))
        events = tuple(event for own in found if own for event in own[1])
        means = means or (() if events or None in found else (0,))
        first, reads, following, last = [], [], len(means), len(means) + len(events)
        for own in found:
            first.append(following if own else last)
            scores = range(following, following + len(own[1])) if own else [last]
            reads.append((*(means.index(output) for output in (own[0] if own else ())), *scores))
            following, last = following + len(scores) * bool(own), last + (not own)
        layout = cls(means, events, tuple(map(bool, found)), tuple(first), tuple(reads))

        def is_affine(number: int) -> bool:
            def at(unknowns: Array) -> Array:
                return layout.evaluate(task.criterion_of(0, number), number, task.outputs, unknowns)

            return not found[number] or not depends_on(jax.jacfwd(at), np.ones(last, task.dtype))

        return layout._replace(affine=tuple(map(is_affine, numbers)))

    @property
    def averages(self) -> int:
        """How many of the unknowns are averages."""
        return len(self.means) + len(self.events)

    @property
    def size(self) -> int:
        """How many unknowns there are."""
        return self.averages + self.averaged.count(False)

    @property
    def places(self) -> np.ndarray:
        """For each criterion that is not `averaged`, which of the unknowns it is; else 0."""
        return np.where(self.averaged, 0, self.first)

    def scores(self, task: Estimand, index: Index, y: Array) -> Float[Array, " averages"]:
        """What one run adds to each average."""
        run, numbers = y.ravel(), np.flatnonzero(self.averaged).tolist() if self.events else ()
        own = [_read(task.criterion_of(index, n), task.outputs, run)[1] for n in numbers]
        parts = [run[output][None] for output in self.means] + [x for row in own for x in row]
        return jnp.concatenate([part.astype(run.dtype) for part in parts or [run[:0]]])

    def unknowns_of(self, task: Estimand, index: Index) -> Callable[[Outputs], Array]:
        """An alternative's unknowns as a function of its observations' distribution."""

        def of_run(run: Array | Row) -> Array:
            values = jnp.stack(list(run.values())) if isinstance(run, Row) else run
            return self.scores(task, index, values)

        def unknowns(y: Outputs) -> Array:
            rest = [number for number, averaged in enumerate(self.averaged) if not averaged]
            values = [task.criterion_of(index, n)(y).astype(task.dtype)[None] for n in rest]
            return jnp.concatenate([y.expect(of_run), *values] if self.averages else values)  # type: ignore[misc]

        return unknowns

    def evaluate(
        self, criterion: Callable[..., Array], number: int, names: Names, unknowns: Array
    ) -> Array:
        """A criterion at these values of the unknowns."""
        place = self.first[number]
        if not self.averaged[number]:
            return unknowns[place]

        def answer(asked: int | Score) -> Array:
            nonlocal place
            if isinstance(asked, int):
                return unknowns[self.means.index(asked)]
            run = jax.ShapeDtypeStruct((len(names or "y"),), unknowns.dtype)
            like = jax.eval_shape(lambda run: jnp.asarray(asked(run)), run)
            place += like.size
            return unknowns[place - like.size : place].reshape(like.shape)

        return jnp.asarray(criterion(_distribution(names, answer))).astype(unknowns.dtype)


def _averages_of(task: Estimand, number: int) -> tuple[list[int], list[bool]] | None:
    """The means that a criterion reads, and which other averages are events; or None."""
    usage, means, events = task.surveys[number], list[int](), list[bool]()
    if usage.jumps or not usage.asks <= {"mean", "cdf", "expect"}:
        return None

    def scores_given(answer: Array) -> list[Array]:
        run = jnp.ones(task.width, answer.dtype)
        read, scores = _read(task.criterion_of(0, number), task.outputs, run, answer)
        means[:] = sorted(set(read))
        events[:] = [score.dtype == bool for score in scores for _ in range(score.size)]
        return scores

    # A score that moves with the data, as in `y.cdf(y.mean)`, has no running average.
    return None if depends_on(scores_given, np.zeros((), task.dtype)) else (means, events)
