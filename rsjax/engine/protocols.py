"""What the engine needs from a problem, a policy and a result."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from rsjax.display.tables import Tabular
from rsjax.engine.actions import Actions
from rsjax.engine.costs import Receipt
from rsjax.engine.sources.base import Source
from rsjax.engine.status import Status
from rsjax.numerics.arrays import float_dtype, is_traced
from rsjax.numerics.tracing.promotion import StandardPromotion

TaskT = TypeVar("TaskT")
StateT = TypeVar("StateT")

UNLIMITED = int(np.iinfo(np.int32).max)
"""The budget that a policy sees when it was given none."""


class Trace(NamedTuple):
    """Every action and observation in order. Rows from `result.samples` on are zero."""

    actions: Array
    observations: Float[Array, "budget *outputs"]


class Result(Tabular, eqx.Module):
    """What a policy decided. The engine fills in the attributes that all results share.

    Attributes:
        samples: The number of observations used.
        spent: What they took of the budget: their costs, the seconds, or else their number.
        status: An `rs.Status` code. Outside `jit` and `vmap`, any code but 0 raises instead.
        trace: The actions and observations, when `trace=True` asked for them.
        names: The names of the alternatives, if the source has any.
        failures: How many runs of each alternative failed; None if none did.
        notes: What a reader should know of the data, such as rows that were left out.
    """

    samples: Any = eqx.field(default=0, kw_only=True)
    spent: Any = eqx.field(default=0, kw_only=True)
    status: Any = eqx.field(default=0, kw_only=True)
    trace: Trace | None = eqx.field(default=None, kw_only=True)
    names: tuple[str, ...] | None = eqx.field(default=None, kw_only=True, static=True)
    failures: Int[np.ndarray, " k"] | None = eqx.field(default=None, kw_only=True)
    notes: tuple[str, ...] = eqx.field(default=(), kw_only=True, static=True)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the result can be trusted."""
        return self.status == Status.OK.value

    def completed(self) -> Self:
        """The result with everything computed that is otherwise left until it is read."""
        return self

    def for_stack(self) -> Self:
        """The result without what would be too large to keep for each of many replications."""
        return self

    def cautions(self) -> list[str]:
        """Reasons to doubt the result, each with its remedy. `run` and `Study` warn of them."""
        return list(self.notes)

    def batch_cautions(self) -> list[str]:
        """Those of stacked results, each once and with its share of them. `replicate` warns."""
        return []

    def footnote(self) -> str:
        return "" if self.failures is None else f"Failed runs: {int(np.sum(self.failures)):,}."

    def labels(self, size: int) -> Sequence[str] | range:
        """The alternatives' names, or else their indices."""
        return self.names or range(size)

    def _undefined(self) -> Bool[np.ndarray, "*runs k"] | None:
        """Which alternatives' estimates are NaN, if the result can say."""
        return None

    def _is_table(self) -> bool:
        if is_traced(self) or np.ndim(self.samples):
            return False
        return int(self.status) == Status.OK.value  # On the host, where `ok` would compile.

    def to_pandas(self) -> Any:
        if np.ndim(self.samples) != 0:
            raise ValueError("Stacked results have no table form; use the replications' own.")
        return super().to_pandas()


class Policy(StandardPromotion, eqx.Module, Generic[TaskT, StateT]):
    """A sampling rule, as pure functions of a state.

    Every method gets the problem's `task`, which holds what is known before sampling and never
    the truth. The state is any pytree of arrays whose shapes stay fixed. Keep hyperparameters as
    arrays, so that they can be swept and tuned, and new values compile nothing.

    Subclass `Policy[MyTask, MyState]` to have a type checker follow both.
    """

    task_type: ClassVar[type] = object
    """The kind of task that the policy serves."""
    allows_common_random_numbers: ClassVar[bool] = False
    """Whether the policy stays valid when the alternatives share their randomness."""
    adaptive: ClassVar[bool] = True
    """Whether what the policy samples can depend on what it has seen."""
    label: ClassVar[str]
    """What `compare` calls a policy of exactly this class in a list, if not the class's name."""

    minds_cases: ClassVar[bool] = False
    """Whether it never asks for an alternative whose cases have run out. Else that ends the run."""

    in_order: ClassVar[bool] = False
    """Whether `tell` takes only what `ask` just chose. A `Study` then holds other data back."""

    def prepare(self, task: TaskT, budget: Int[Array, ""]) -> Self:
        """Check the arguments, and do any work that all replications share.

        It runs outside the compiled loop, so values are concrete unless the caller traces them.
        """
        return self

    @abc.abstractmethod
    def start(self, task: TaskT, budget: Int[Array, ""], key: PRNGKeyArray) -> StateT:
        """The state before any observation."""

    @abc.abstractmethod
    def ask(self, task: TaskT, state: StateT, key: PRNGKeyArray) -> Array:
        """The action to sample next."""

    @abc.abstractmethod
    def tell(self, task: TaskT, state: StateT, action: Array, y: Float[Array, ""]) -> StateT:
        """The state after observing `y`."""

    def bill(self, task: TaskT, state: StateT, action: Array, receipt: Receipt) -> StateT:
        """The state just before `tell`, where runs have costs or may come in any order."""
        return state

    def done(self, task: TaskT, state: StateT) -> Bool[Array, ""]:
        """Whether to stop before the budget is spent."""
        return jnp.asarray(False)

    @abc.abstractmethod
    def decide(self, task: TaskT, state: StateT, key: PRNGKeyArray) -> Result:
        """The result so far. It must work at any time, even before the first observation."""

    def reserve(self, task: TaskT, state: StateT, action: Array) -> StateT:
        """The state as if `action` had given an unsurprising observation.

        A `Study` asks from such a state while work is pending, to spread a batch, and then
        discards it.
        """
        return state

    def abandon(self, task: TaskT, state: StateT, action: Array) -> StateT:
        """The state once a `Study`'s user has given `action` up, perhaps as impossible."""
        return state

    def accepts(self, task: TaskT, state: StateT, action: Array, y: Array) -> Bool[Array, ""]:
        """Whether the model can explain a finite observation `y`."""
        return jnp.asarray(True)

    def after_budget(self, task: TaskT, state: StateT) -> StateT:
        """The state for `decide` once `tell` has had the whole budget. It may shed parts."""
        return state

    @property
    def stops_itself(self) -> bool:
        """Whether the policy ends without a budget."""
        return type(self).done is not Policy.done


class Problem(StandardPromotion, eqx.Module):
    """What is being decided, where observations come from, and how a decision is scored.

    Attributes:
        source: Produces the observations, and may hold the truth.
        task: All that a policy may know.
    """

    source: Source
    task: Any
    static_budget: ClassVar[bool] = False
    """Whether arrays follow the budget. Policies then get it as a Python int."""
    open_ended: ClassVar[bool] = False
    """Whether its policies can do without a budget, when something else ends the run."""

    @property
    @abc.abstractmethod
    def actions(self) -> Actions:
        """What can be sampled."""

    @property
    def dtype(self) -> np.dtype:
        """The precision of a run. The engine casts the problem and the policy to it."""
        return float_dtype(self.source if self.source.jittable else None)

    @property
    def narrow(self) -> bool:
        """Whether steps work on short vectors, so that a CPU should vectorise over replications."""
        return False

    @abc.abstractmethod
    def default_policy(self, budget: Int[Array, ""]) -> Policy:
        """The recommended policy."""

    def suited_to(self, policy: Policy) -> Self:
        """The problem as it must be modelled for this policy; usually just as it is."""
        return self

    def with_room(self, budget: int | None, runs: int | None = None) -> Self:
        """The problem with room to keep a budget's runs, or so many runs of one action."""
        if self.source.cases is not None:
            raise ValueError(
                f"A {type(self).__name__} does not take cases; a Selection or a Pareto does."
            )
        return self

    def timed(self) -> Self:
        """The problem with the runs' durations as their costs, if its policies can weigh those."""
        return self

    def in_batch(self) -> Self:
        """The problem as `replicate` runs it, without what only one result's cautions need.

        It is called on the host and again in the program, so a second call must change nothing.
        """
        return self

    def with_source(self, source: Source, context: PyTree = None) -> Self:
        """The problem for a source with further alternatives, and their rows of `context`."""
        raise TypeError(f"A {type(self).__name__} cannot take new alternatives; a Selection can.")

    def open(self, key: PRNGKeyArray) -> PyTree:
        """The hidden state of the environment, if it has one."""
        return self.source.open(key)

    def observe(self, world: PyTree, action: Array, key: PRNGKeyArray) -> tuple[PyTree, Array]:
        """The environment's next state and one observation, from a jittable source."""
        return world, self.source.sample(key, self.actions.argument(action))

    @abc.abstractmethod
    def score(self, world: PyTree, result: Any) -> dict[str, Array]:
        """The scalar metrics that the truth allows; `world` is None for a Python source."""

    @abc.abstractmethod
    def signature(self) -> Mapping[str, object]:
        """What tells this problem from others in a journal: strings, bools, numbers and arrays.

        Journals store it, so a released entry keeps its name and its meaning.
        """
