"""Which systems have a mean, or another utility, on the right side of a threshold?"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from rsjax.engine.actions import Actions, Choice, Pair
from rsjax.engine.protocols import UNLIMITED, Policy, Problem
from rsjax.engine.sources.base import Source
from rsjax.engine.sources.distributions import DistributionSource, as_source
from rsjax.feasibility.model.choice import (
    Utilities,
    Utility,
    cells_of,
    modelled,
    own_column,
    true_values,
)
from rsjax.feasibility.model.rewards import ZeroOneReward
from rsjax.feasibility.policies.bfd import BFD
from rsjax.feasibility.policies.bk import BK
from rsjax.feasibility.policies.gc import GC
from rsjax.feasibility.result import FeasibilityResult
from rsjax.feasibility.task import FeasibilityTask, one_a_cell
from rsjax.inference.choice import takes_scale, unchecked, unshared
from rsjax.inference.criteria import signature
from rsjax.numerics.arrays import (
    Numbers,
    as_floats,
    as_positive,
    as_size,
    changed,
    is_traced,
    namespace,
)
from rsjax.stats import distributions

_SIGNS = {"<=": 1.0, ">=": -1.0}


@dataclasses.dataclass(frozen=True)
class _SystemAndConstraint(Pair):
    def describe(self, action: np.ndarray) -> str:
        system = Choice(self.source, self.shape[0], "system").describe(action[0])
        return f"constraint {action[1]} of {system}"

    def parse(self, given: Any) -> np.ndarray:
        try:
            system, constraint = given
        except (TypeError, ValueError):
            raise ValueError(f"An action is (system, constraint), not {given!r}.") from None
        unnamed = Source(self.shape[1], False)
        row = Choice(self.source, self.shape[0], "system").parse(system)
        return np.stack([row, Choice(unnamed, self.shape[1], "constraint").parse(constraint)])


class Feasibility(Problem):
    """Decide for each of k systems whether its mean, or another utility, meets a threshold.

    A system is feasible when it meets all of its constraints. With one constraint, or a source
    with `outputs=`, which has a constraint for each, an action is a system's index. Otherwise it is
    the pair `(system, constraint)`. The metrics are `pcd`, whether every system was judged
    correctly, and `samples`.

    Args:
        source: A numpyro distribution with batch shape `(k,)` or `(k, s)`, or any rsjax source.
            With `outputs=`, `threshold`, `direction` and `utility` may be dicts by output. With
            `constraints=`, a simulator is `fn(randomness, system, constraint)`.
        threshold: One number or one a system; with several constraints, anything that
            broadcasts to `(k, s)`.
        direction: `"<="` if a mean at or below the threshold is feasible, `">="` if one at or
            above it is; or a sequence of these, one a constraint.
        known: `("scale",)` to tell the policies the distribution's standard deviations, or
            `{"scale": sds}` to state them for any source. By default they are estimated.
            With a `family` or a `utility`, any of the family's parameters, as for `Selection`.
        constraints: The number of constraints, for a simulator that measures one a call.
        truth: The true means or utilities, so that replications on a simulator can be scored.
        utility: What is compared with the threshold: a jittable function of one system's
            distribution, or a sequence of them, one a constraint. By default the mean.
        family: The model of the outputs: a numpyro class, `rs.Empirical`, or an `rs.Model`. By
            default a distribution is its own model, and any other source is normal for the mean and
            `Empirical` for another utility.

    Example:
        >>> import numpy as np, numpyro.distributions as dist, rsjax as rs
        >>> late = rs.Feasibility(dist.Bernoulli(np.array([0.01, 0.2])), threshold=0.05)
        >>> rs.run(late, rs.feasibility.BK(tolerance=0.02), key=0).feasible.tolist()
        [True, False]
    """

    task: FeasibilityTask
    truth: Float[Array, " cells"] | None

    def __init__(
        self,
        source: Source | dist.Distribution,
        threshold: Numbers | Mapping[str, float] = 0.0,
        *,
        direction: str | Sequence[str] | Mapping[str, str] = "<=",
        known: Sequence[str] | Mapping[str, Numbers] = (),
        constraints: Any = None,
        truth: Numbers | None = None,
        utility: Utilities | Mapping[str, Utility] = None,
        family: object = None,
    ) -> None:
        self.source, shape = _read_source(source, constraints)
        threshold = _by_output(threshold, self.source, "threshold")
        directions = _by_output(direction, self.source, "direction", "<=")
        utilities = _by_output(utility, self.source, "utility", None)
        known = (known,) if isinstance(known, str) else known or ()
        cells = cells_of(shape, utilities)
        has_scale = takes_scale(cells, self.source.origin, family, known)
        sd = _read_known(known, self.source, shape) if has_scale else None
        known = known if sd is None else {"scale": sd.reshape(shape)}
        model = modelled(cells, self.source, shape, family, known)
        if truth is not None:
            self.truth = one_a_cell(as_floats(truth, "truth"), shape, "truth")
        else:
            self.truth = true_values(self.source, model)
        self.task = FeasibilityTask(
            threshold=one_a_cell(as_floats(threshold, "threshold"), shape, "threshold"),
            sign=_read_direction(directions, shape),
            sd=sd,
            shape=shape,
            independent=not self.source.common_random_numbers,
            model=model,
            declared=self.source.origin.family,
            outputs=self.source.outputs,
        )

    @property
    def actions(self) -> Actions:
        if self.task.has_pairs:
            return _SystemAndConstraint(self.source, (self.task.systems, self.task.constraints))
        return Choice(self.source, self.task.systems, "system")

    @property
    def narrow(self) -> bool:
        return True

    def default_policy(self, budget: Int[Array, ""]) -> Policy:
        """`GC` to spend a budget; without one, `BFD` with the 0-1 reward, which has no units."""
        if not is_traced(budget) and budget == UNLIMITED and self.task.constraints == 1:
            return BFD(ZeroOneReward())
        xp, task = namespace(budget), self.task
        share = xp.asarray(budget // task.streams)
        n0 = xp.clip(share // 3, task.least_samples, 10)
        n0 = xp.maximum(n0, task.model.family.advised_first_stage(share, share // 2))
        return GC(n0=n0, batch=1)

    def suited_to(self, policy: Policy) -> Self:
        model = unshared(self.task.model) if isinstance(policy, BK) else self.task.model
        if model is self.task.model:
            return self
        return changed(self, task=dataclasses.replace(self.task, model=model))

    def in_batch(self) -> Self:
        task = dataclasses.replace(self.task, model=unchecked(self.task.model), cautious=False)
        return changed(self, task=task)

    def observe(self, world: PyTree, action: Array, key: PRNGKeyArray) -> tuple[PyTree, Array]:
        if isinstance(self.source, DistributionSource):
            return world, self.source.sample(key, self.task.cell(action))
        return super().observe(world, action, key)

    def score(self, world: PyTree, result: FeasibilityResult) -> dict[str, Array]:
        if self.truth is None:
            return {"samples": result.samples}
        meets = self.task.sign * (self.truth - self.task.threshold) <= 0
        correct = result.feasible == self.task.by_system(meets).all(axis=1)
        return {"pcd": correct.all(), "samples": result.samples}

    def signature(self) -> Mapping[str, object]:
        entries = {
            "systems": self.task.systems,
            "constraints": self.task.constraints,
            "threshold": self.task.threshold,
            "direction": self.task.sign,
            "known": {} if self.task.sd is None else {"scale": self.task.sd},
        }
        # A journal holds only observations, so the mean may be judged again under another model.
        if self.task.model.utility is not None:
            entries["utility"] = np.stack(
                [own_column(row) for row in signature(self.task.model)[1]]
            )
        return entries


def _read_source(source: Any, constraints: Any) -> tuple[Source, tuple[int, ...]]:
    """The source, and the shape `(k,)` or `(k, s)` of what it measures."""
    extra = () if constraints is None else (as_size(constraints, "constraints"),)
    extra = () if extra == (1,) else extra
    described = isinstance(source, dist.Distribution) and not source.event_shape
    if not described or not distributions.has_named_parameters(source):
        source = as_source(source, several=True)
        if source.outputs is not None:
            if constraints not in (None, len(source.outputs)):
                raise ValueError(
                    f"Each of the outputs {list(source.outputs)} is one constraint, but "
                    f"constraints is {constraints}. Leave it out."
                )
            return source, (source.size, *source.shape)[: 1 + (len(source.outputs) > 1)]
        if extra and source.has_population:
            raise ValueError("This source has one output, so it cannot serve several constraints.")
        return source, (source.size, *extra)
    family, parameters = distributions.unpack(source)
    shape = next(iter(parameters.values())).shape or (1,)
    if len(shape) > 2 or (extra and shape[1:] != extra):
        raise ValueError(
            f"The distribution's batch shape is {shape}, but must be (systems,) or "
            "(systems, constraints)."
        )
    shape = shape[:1] if shape[1:] == (1,) else shape
    flat = {name: value.reshape(-1) for name, value in parameters.items()}
    return DistributionSource(distributions.build(family, flat)), shape


def _by_output(given: Any, source: Source, name: str, default: object = ...) -> Any:
    """A dict over the source's outputs as a list in their order; anything else as it is."""
    if not isinstance(given, Mapping):
        return given
    outputs = source.outputs or ()
    missing = [output for output in outputs if output not in given and default is ...]
    if missing or not outputs or not set(given) <= set(outputs):
        raise ValueError(
            f"{name} names {list(given)}, but the source's outputs= are {list(outputs)}. "
            "Each output is one constraint."
        )
    return [given.get(output, default) for output in outputs]


def _read_direction(direction: str | Sequence[str], shape: tuple[int, ...]) -> Array:
    given = [direction] if isinstance(direction, str) else list(np.ravel(direction))
    constraints = shape[1] if len(shape) == 2 else 1
    if len(given) not in (1, constraints) or not all(entry in _SIGNS for entry in given):
        raise ValueError(
            f'direction must be "<=" or ">=", or one of these for each constraint '
            f"({constraints}), not {direction!r}."
        )
    signs: Any = np.array([_SIGNS[entry] for entry in given])
    return one_a_cell(signs, shape, "direction")


def _read_known(known: Any, source: Source, shape: tuple[int, ...]) -> Array | None:
    """The standard deviations of one observation, if the policies may know them."""
    names = set(known)
    if not names:
        return None
    if names != {"scale"}:
        raise ValueError(f'known may name only "scale", the standard deviation, not {known!r}.')
    if isinstance(known, Mapping):
        return one_a_cell(as_positive(known["scale"], "The known scale"), shape, "The known scale")
    if not isinstance(source, DistributionSource):
        raise ValueError(
            'Only a distribution can supply its own scale. Give the values: known={"scale": sds}.'
        )
    normal = source.family is dist.Normal
    sd = source.parameters["scale"] if normal else jnp.sqrt(source.distribution.variance)
    return as_positive(sd, "The known scale")
