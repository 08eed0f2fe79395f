"""What runs cost, where a budget is in money or time rather than in observations."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from rsjax.numerics.arrays import as_positive, namespace, one_each
from rsjax.numerics.tracing.functions import Function, must_be_jittable
from rsjax.stats.observed import Names, Row, output_index

GivenCosts = ArrayLike | list[float] | dict[str, float] | str | Callable[..., ArrayLike] | None

_MOST_FREE_RUNS = 10_000  # If so many have cost nothing at all, a budget would never be spent.


class Costs(eqx.Module):
    """A problem's `costs=`. With neither attribute, the runs' durations are their costs.

    Attributes:
        known: The cost of one run of each alternative.
        of_output: Else, a function from a run's output to its cost.
    """

    known: Float[Array, " k"] | None = None
    of_output: Function | None = None

    @property
    def are_durations(self) -> bool:
        """Whether a run costs the seconds that it takes."""
        return self.known is None and self.of_output is None

    def of(self, action: ArrayLike, y: ArrayLike, outputs: Names) -> Array:
        """The cost of one run."""
        if self.known is not None:
            return namespace(self.known, action).asarray(self.known)[action]
        assert self.of_output is not None
        return self.of_output(y if outputs is None else Row(outputs, y))  # type: ignore[arg-type]

    def runs_for(self, funds: ArrayLike, most: ArrayLike) -> Int[Array, ""]:
        """How many runs the funds buy, were all sampled alike; `most` if that is not yet known."""
        xp = namespace(self.known, funds)
        if self.known is None:
            return xp.asarray(most, np.int32)
        runs = xp.floor(with_rounding(funds) / xp.mean(self.known))
        return xp.minimum(xp.minimum(runs, 2.0**30).astype(np.int32), most)


class Receipt(NamedTuple):
    """What the engine knows of a run beside its output.

    Attributes:
        draw: Which of its alternative's runs it is. Runs of one draw share their case or seed.
        cost: What it cost.
        left: What is left of the budget after it.
    """

    draw: Int[Array, ""]
    cost: Float[Array, ""]
    left: Float[Array, ""]


class Paid(NamedTuple):
    """A sum of costs, and what its rounding has lost (Kahan)."""

    total: Float[Array, ""]
    lost: Float[Array, ""]

    def plus(self, cost: Array) -> "Paid":
        """The sum with one more cost."""
        total = self.total + (cost + self.lost)
        return Paid(total, (cost + self.lost) - (total - self.total))


def with_rounding(funds: ArrayLike) -> Array:
    """The funds, plus the little by which a sum of costs that just fits may be rounded up."""
    amount = namespace(funds).asarray(funds)
    return amount * (1 + 4 * jnp.finfo(amount.dtype).eps)


def is_payable(cost: ArrayLike, paid: ArrayLike, runs: ArrayLike) -> Bool[Array, "..."]:
    """Whether a cost makes sense, when so many runs have come to `paid` in all."""
    return (cost >= 0) & (cost < np.inf) & ((paid > 0) | (runs < _MOST_FREE_RUNS))  # type: ignore[operator,return-value]


def costs_of(task: PyTree) -> Costs | None:
    """A task's costs, if its budget is in their units."""
    costs = getattr(task, "costs", None)
    return costs if isinstance(costs, Costs) else None


def as_costs(given: GivenCosts, size: int, names: Names, outputs: Names) -> Costs | None:
    """`costs=`, checked, for alternatives and outputs with these names."""
    if given is None:
        return None
    if isinstance(given, str):
        if outputs is None:
            raise ValueError(f"costs={given!r} names an output, but the source has no outputs=.")
        return Costs(of_output=Function(_Output(output_index(outputs, given))))
    if callable(given):
        costs = Costs(of_output=Function(given))
        with must_be_jittable("The function in costs=", "Write it with jax.numpy."):
            y = jnp.ones(() if outputs is None else len(outputs))
            if (
                shape := jax.eval_shape(lambda y: jnp.asarray(costs.of(0, y, outputs)), y).shape
            ) != ():
                raise ValueError(f"costs= must give one number for a run, not shape {shape}.")
        return costs
    if isinstance(given, dict):
        if set(given) != set(names or ()):
            raise ValueError(
                f"costs names {list(given)}, but the alternatives are {list(names or ())}."
            )
        given = [given[name] for name in names or ()]
    known = as_positive(given, "costs")
    return Costs(one_each(known, size, "costs"))


class _Output(eqx.Module):
    index: int = eqx.field(static=True)

    def __call__(self, run: Row) -> Array:
        return run[self.index]
