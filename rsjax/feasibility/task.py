"""What a feasibility policy knows beforehand."""

import math
from types import EllipsisType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rsjax.inference.estimand import Estimand
from rsjax.inference.reliance import Pivot, ThresholdTest, pivot, runs_for_variance
from rsjax.numerics.arrays import is_traced, namespace, one_each, quotient, require


def one_a_cell(array: Array, shape: tuple[int, ...], name: str) -> Array:
    """Broadcast to `(k,)` or `(k, s)`, and flatten."""
    if len(shape) == 1:
        return one_each(array, shape[0], name, "system")
    try:
        return namespace(array).broadcast_to(array, shape).reshape(-1)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}; give one number, one for each constraint "
            f"({shape[1]}), or an array of shape (systems, constraints) = {shape}."
        ) from None


class FeasibilityTask(eqx.Module):
    """What is known before sampling. Arrays have one entry a cell: a constraint of a system.

    Attributes:
        threshold: What each mean is compared with.
        sign: 1 where a mean below the threshold is feasible, and -1 where one above it is.
        sd: The standard deviation of one observation, or None if it must be estimated.
        shape: `(k,)`, or `(k, s)` with several constraints.
        independent: False under common random numbers.
        model: The model and the utility, with a cell for an alternative.
        declared: The class of the source, if it is a distribution.
        outputs: The constraints' names, if one observation holds all of a system's.
        cautious: Whether the result keeps what its cautions need.
    """

    threshold: Float[Array, " cells"]
    sign: Float[Array, " cells"]
    sd: Float[Array, " cells"] | None
    shape: tuple[int, ...] = eqx.field(static=True)
    independent: bool = eqx.field(static=True)
    model: Estimand
    declared: type | None = eqx.field(default=None, static=True)
    outputs: tuple[str, ...] | None = eqx.field(default=None, static=True)
    cautious: bool = eqx.field(default=True, static=True)

    @property
    def systems(self) -> int:
        """The number of systems."""
        return self.shape[0]

    @property
    def constraints(self) -> int:
        """The number of constraints on each system."""
        return self.cells // self.systems

    @property
    def cells(self) -> int:
        """The number of means to be judged."""
        return math.prod(self.shape)

    @property
    def has_pairs(self) -> bool:
        """Whether an action is `(system, constraint)`."""
        return self.constraints > 1 and self.outputs is None

    @property
    def shares_runs(self) -> bool:
        """Whether one run gives several constraints, whose errors may then be correlated."""
        return self.constraints > 1 and self.outputs is not None

    @property
    def streams(self) -> int:
        """The number of distinct actions."""
        return self.systems if self.outputs else self.cells

    @property
    def least_samples(self) -> int:
        """How many observations of a cell give a standard error."""
        return self.model.family.least_samples

    @property
    def test(self) -> ThresholdTest:
        """What a test against the thresholds may rely on."""
        return ThresholdTest.of(self.model, self.declared)

    @property
    def has_pivot(self) -> bool:
        """Whether the model makes an error over its standard error exactly normal, or Student's."""
        return pivot(self.model) is not Pivot.NONE

    @property
    def may_mislead(self) -> bool:
        """Whether the spread is estimated from outputs that need not be normal."""
        return self.sd is None and not self.test.spread_is_sound

    def cells_of(self, action: Array) -> list[Array]:
        """The cells that an action's observation holds, in its order."""
        if self.outputs:
            return [action * self.constraints + j for j in range(self.constraints)]
        return [self.cell(action)]

    def cell(self, action: Array) -> Int[Array, ""]:
        """The cell that an action samples."""
        return action[0] * self.constraints + action[1] if self.has_pairs else action

    def action(self, cell: Int[Array, ""]) -> Array:
        """The action that samples a cell."""
        if self.outputs:
            return cell // self.constraints
        return jnp.stack(jnp.divmod(cell, self.constraints)) if self.has_pairs else cell

    def by_system(self, values: Array) -> Array:
        """Values by cell, with one row a system."""
        return values.reshape(self.systems, self.constraints)

    def gap(self, cell: Array | EllipsisType, value: Array) -> Array:
        """How far a value is beyond the cell's threshold; at or below zero is feasible."""
        return self.sign[cell] * (value - self.threshold[cell])

    def first_stage(self, n0: Array | None, if_known: int) -> Array:
        """The checked number of observations that every cell starts with."""
        if n0 is None:
            n0 = np.asarray(10 if self.sd is None else if_known, np.int32)  # type: ignore[assignment]
        if self.sd is None:
            least = self.least_samples
            require(
                n0, lambda n: n >= least, f"To estimate the spread, n0 must be at least {least}"
            )
        return n0  # type: ignore[return-value]

    def usual_first_stage(self, budget: Int[Array, ""], if_known: int) -> Array:
        """The default first stage of a policy that stops on an estimated variance.

        A model's variance needs more than a normal mean's, as far as half the budget allows.
        """
        if self.has_pivot:
            return self.first_stage(None, if_known)
        xp, wanted = namespace(budget), runs_for_variance(self.model)
        return xp.clip(xp.asarray(budget // (2 * self.streams), np.int32), 10, wanted)

    def check_budget(self, budget: Int[Array, ""], n0: Array) -> None:
        """Refuse a budget below the first stage."""
        if not is_traced((budget, n0)) and int(budget) < int(n0) * self.streams:
            raise ValueError(
                f"The budget of {budget} is below the first stage of {int(n0) * self.streams} "
                f"observations (n0 = {n0} for each of {self.streams}). Raise budget or lower n0."
            )

    def is_valid(self, budget: Int[Array, ""], n0: Array) -> Bool[Array, ""]:
        """The checks that cannot raise under `jit`."""
        spread = n0 >= self.least_samples if self.sd is None else jnp.all(self.sd > 0)
        return spread & (quotient(budget, self.streams) >= n0) & jnp.isfinite(self.threshold).all()


def least_sampled(count: Int[Array, " cells"], wanted: Bool[Array, " cells"]) -> Int[Array, ""]:
    """The wanted cell with the fewest observations, so that a budget or a batch is shared."""
    size = len(count)
    bits = max(size - 1, 1).bit_length()
    # The low bits carry the index: one minimum is several times cheaper than an argmin.
    most = np.uint32((1 << (32 - bits)) - 1)
    rank = jnp.where(wanted, jnp.minimum(count.astype(jnp.uint32), most - 1), most)
    tickets = (rank << bits) | jnp.arange(size, dtype=jnp.uint32)
    return (tickets.min() & np.uint32((1 << bits) - 1)).astype(jnp.int32)
