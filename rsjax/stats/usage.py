"""Finding out what a utility asks of a distribution, by tracing it once on a stand-in."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rsjax.numerics.arrays import concrete
from rsjax.numerics.tracing.functions import is_irreversible
from rsjax.stats.observed import FreeForm, Joint, Names, Row, Scalar

USUAL_TAIL = 0.05
"""The chance beyond a level that is being traced, and so cannot be read."""
# Operations whose result jumps, so that a gradient through them says too little.
_JUMPS = {"lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "sign", "argmax", "argmin"}


@dataclasses.dataclass(frozen=True)
class Usage:
    """How a utility uses its distribution.

    Attributes:
        asks: The methods and attributes that it reads.
        jumps: Whether it compares or rounds what it reads, so that its gradient may mislead.
        tail: The smallest probability beyond a level that it names, or None.
        parameters: Whether it reads `loc` or `scale`, which each family defines in its own way.
        obstacle: Why observations alone cannot give it; empty if they can.
        irreversible: Whether reverse mode may be unable to differentiate it.
        quantiles: For each quantile that it reads, the number of the output.
    """

    asks: frozenset[str] = frozenset({"mean"})
    jumps: bool = False
    tail: float | None = dataclasses.field(default=None, compare=False)
    parameters: bool = dataclasses.field(default=False, repr=False)
    obstacle: str = dataclasses.field(default="", repr=False)
    irreversible: bool = dataclasses.field(default=False, repr=False)
    quantiles: tuple[int, ...] = dataclasses.field(default=(), repr=False)

    @property
    def is_one_quantile(self) -> bool:
        """Whether it is a function of a single quantile, and of nothing else."""
        return self.asks == {"icdf"} and len(self.quantiles) == 1

    @property
    def needs_family(self) -> bool:
        """Whether it reads something that only a family has, such as a rate or a density."""
        return bool(self.obstacle)

    @property
    def reads_ranks(self) -> bool:
        """Whether it reads a quantile or a tail."""
        return bool(self.asks & {"icdf", "tail_mean"})

    @property
    def scales(self) -> bool:
        """Whether it reads a tail or a variance, whose error is a multiple of the spread."""
        return self.reads_ranks or "variance" in self.asks


class _Log:
    def __init__(self, token: Scalar) -> None:
        self.token, self.asks, self.tails = token, set[str](), list[float]()
        self.parameters, self.obstacle, self.quantiles = False, "", list[int]()

    def answer(self, question: str, like: ArrayLike = 0.0) -> Array:
        """A smooth function of the token, which stands for the data."""
        self.asks.add(question)
        return self.token + jnp.asarray(like).astype(self.token.dtype)

    def answer_at(self, question: str, level: ArrayLike) -> Array:
        if (known := concrete(level)) is not None and known.size:
            self.tails.append(float(min(known.min(), 1 - known.max())))
        return self.answer(question, level)


class _StandIn(FreeForm):
    def __init__(self, log: _Log, output: int = 0) -> None:
        self._log, self._output = log, output

    @property
    def mean(self) -> Scalar:
        return self._log.answer("mean")

    @property
    def variance(self) -> Scalar:
        return self._log.answer("variance")

    @property
    def loc(self) -> Scalar:
        self._log.parameters = True
        return self.mean

    @property
    def scale(self) -> Scalar:
        self._log.parameters = True
        return self.variance

    def cdf(self, value: ArrayLike) -> Array:
        return self._log.answer("cdf", value)

    def icdf(self, level: ArrayLike) -> Array:
        self._log.quantiles += [self._output] * jnp.asarray(level).size
        return self._log.answer_at("icdf", level)

    def tail_mean(self, level: Scalar) -> Scalar:
        return self._log.answer_at("tail_mean", level)

    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        return self._log.answer("expect", f(jnp.ones((), self._log.token.dtype)))

    def cumulant(self, t: Scalar) -> Scalar:
        return self._log.answer("cumulant", t)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._log.answer("sample", jnp.zeros(sample_shape))

    def atoms(self) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        return jnp.arange(2, dtype=self._log.token.dtype), self._log.answer("atoms", jnp.zeros(2))

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        self._log.obstacle = f"it reads y.{name}, which only a family has"
        return self._log.answer("family")


class _JointStandIn(Joint):
    def __init__(self, names: tuple[str, ...], log: _Log) -> None:
        super().__init__(names, [_StandIn(log, output) for output in range(len(names))])
        self._log = log

    def expect(self, f: Callable[[Row], ArrayLike]) -> Array:
        run = Row(self.names, jnp.ones(len(self), self._log.token.dtype))
        return self._log.answer("expect", f(run))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._log.answer("sample", jnp.zeros((*sample_shape, len(self))))


def usage_of(utility: Callable[[FreeForm | Joint], ArrayLike], names: Names = None) -> Usage:
    """What `utility` asks of a distribution with these outputs."""
    logs = []

    def traced(token: Scalar) -> ArrayLike:
        logs.append(_Log(token))
        return utility(_StandIn(logs[0]) if names is None else _JointStandIn(names, logs[0]))

    try:
        program = jax.make_jaxpr(traced)(1.0).jaxpr
    except Exception as error:
        # It may want a real numpyro object. If it is broken, its call on one will raise again.
        cause = logs[0].obstacle or f"it raises {error!r} without a family"
        return Usage(frozenset({"family"}), jumps=True, obstacle=cause, irreversible=True)
    log = logs[0]
    # Only the built-in prospect value reads the atoms, and it compares them to guard a power.
    jumps = "sample" in log.asks or ("atoms" not in log.asks and _jumps(program, {*program.invars}))
    tail, irreversible = min(log.tails, default=None), is_irreversible(program)
    asks, quantiles = frozenset(log.asks), tuple(log.quantiles)
    return Usage(asks, jumps, tail, log.parameters, log.obstacle, irreversible, quantiles)


def _jumps(program: core.Jaxpr, moving: set[core.Var]) -> bool:
    """Whether anything that is computed from the `moving` variables is compared or rounded."""
    for equation in program.eqns:
        moves = [isinstance(v, core.Var) and v in moving for v in equation.invars]
        if not any(moves):
            continue
        name = equation.primitive.name
        to_whole = name == "convert_element_type" and equation.params["new_dtype"].kind in "biu"
        if name in _JUMPS or to_whole:
            return True
        for inner in core.jaxprs_in_params(equation.params):
            aligned = moves if name == "jit" else [True] * len(inner.invars)
            if _jumps(inner, {v for v, moved in zip(inner.invars, aligned, strict=True) if moved}):
                return True
        moving.update(equation.outvars)
    return False
