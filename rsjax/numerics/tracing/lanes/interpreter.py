"""Calls, loops and branches, with the lanes on the last axis."""

from __future__ import annotations

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Container, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from rsjax.numerics.tracing.lanes import rules
from rsjax.numerics.tracing.lanes.compaction import in_rounds, of_lanes
from rsjax.numerics.tracing.lanes.indexing import appended_to
from rsjax.numerics.tracing.lanes.kernels import Kernels
from rsjax.numerics.tracing.lanes.values import (
    Dependence,
    Flags,
    Target,
    Value,
    bind,
    flags_of,
    is_branch,
    needed,
    values_of,
)

SWITCH = "RSJAX_PLAIN_VMAP"
"""The environment variable that turns the interpreter off."""

_warned = False


def lanes_allowed() -> bool:
    """Whether the user has left the interpreter on."""
    return os.environ.get(SWITCH, "0") in ("", "0")


def map_lanes(
    function: Callable[[Array], PyTree],
    inputs: Array,
    target: Target = Target.PORTABLE,
    group: int | None = None,
    by_rows: bool = False,
) -> PyTree:
    """`jax.vmap(function)(inputs)` for a vector of inputs and a function that returns arrays.

    With `group`, a loop whose lanes end at different times runs that many of the rest at once.
    `by_rows` is that of `Kernels`.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(inputs[0])
    try:
        leaves = _rewritten(traced, inputs, Kernels(len(inputs), target, by_rows), group)
    except Exception as error:  # The interpreter reads JAX's internals, which may have changed.
        mapped = jax.vmap(function)(inputs)  # If this fails too, the fault is the function's.
        global _warned
        if not _warned:
            _warned = True
            warnings.warn(
                f"rsjax could not rewrite a program under JAX {jax.__version__} ({error!r:.200}), "
                "so it uses jax.vmap, which is as right but slower. Upgrade rsjax, or set "
                f"{SWITCH}=1 to skip the attempt.",
                RuntimeWarning,
                stacklevel=2,
            )
        return mapped
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _rewritten(
    traced: core.ClosedJaxpr, inputs: Array, kernels: Kernels, group: int | None
) -> list[Array]:
    outputs = _Interpreter(kernels, group, Dependence()).call(traced, [Value(inputs, True)])
    return [
        kernels.lanes_first(value).reshape(len(inputs), *output.shape)
        for value, output in zip(outputs, traced.out_avals, strict=True)
    ]


@dataclasses.dataclass(frozen=True)
class _Interpreter:
    kernels: Kernels
    group: int | None
    dependence: Dependence
    live: Array | None = None  # The lanes for which the enclosing loops have not yet ended.

    def call(
        self,
        closed: core.ClosedJaxpr,
        arguments: Sequence[Value],
        guarded: Container[core.Var] = (),
    ) -> list[Value]:
        """The outputs. Only `live` lanes write in the scatters whose results are `guarded`."""
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= {v: Value(c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(variable: core.Var | core.Literal) -> Value:
            if isinstance(variable, core.Literal):
                return Value(variable.val, False)
            return known[variable]

        for equation in needed(jaxpr):
            values = [read(variable) for variable in equation.invars]
            if self.live is not None and any(x in guarded for x in equation.outvars):
                indices = self.kernels.spread(values[1])  # One that is out of range is dropped.
                values[1] = Value(jnp.where(self.live, indices, -1), True)
            results = self.apply(equation, values)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def apply(self, equation: core.JaxprEqn, values: list[Value]) -> list[Value]:
        name, flags = equation.primitive.name, flags_of(values)
        arrays = [value.array for value in values]
        if name == "jit":
            return self.call(equation.params["jaxpr"], values)
        if not any(flags):
            return [Value(x, False) for x in bind(equation, *arrays)]
        if name == "custom_jvp_call" and self.kernels.target is Target.CPU:
            found = self.call(equation.params["call_jaxpr"], values)
            return [Value(self.kernels.spread(value), True) for value in found]
        if name == "optimization_barrier":
            held = values_of(lax.optimization_barrier(arrays), flags)
            return [self.kernels.laid_out(value) for value in held]
        if name == "while":
            with jax.named_scope(str(equation.source_info.name_stack) or "loop"):
                return self.loop(equation, values)
        if is_branch(equation):
            return self.branch(equation, values)
        return rules.batched(self.kernels, equation, values)

    def arrays(self, values: Sequence[Value], flags: Flags) -> list[Array]:
        """The values' arrays, with a lane axis wherever `flags` asks for one."""
        pairs = zip(values, flags, strict=True)
        return [self.kernels.spread(value) if flag else value.array for value, flag in pairs]

    def within_loop(self, lanes: int, group: int | None) -> _Interpreter:
        kernels = dataclasses.replace(self.kernels, lanes=lanes)
        return dataclasses.replace(self, kernels=kernels, group=group)

    def loop(self, equation: core.JaxprEqn, values: list[Value]) -> list[Value]:
        flags, ragged = self.dependence.of_loop(equation, flags_of(values))
        split, lanes = len(values) - len(flags), self.kernels.lanes
        constants, carry = values[:split], self.arrays(values[split:], flags)
        if ragged and self.group is not None and self.group < lanes:
            return values_of(self.compacted(equation, constants, carry, self.group), flags)
        inner = self.within_loop(lanes, None if ragged else self.group)
        last = lax.while_loop(
            lambda carry: jnp.any(inner.test(equation, constants, values_of(carry, flags)).array),
            lambda carry: inner.turn(equation, constants, values_of(carry, flags)),
            carry,
        )
        return values_of(last, flags)

    def test(self, loop: core.JaxprEqn, constants: list[Value], carry: list[Value]) -> Value:
        own = constants[: loop.params["cond_nconsts"]]
        (going,) = self.call(loop.params["cond_jaxpr"], own + carry)
        # A lane that has ended repeats its last turn, and must not keep an inner loop going.
        return (
            Value(going.array & self.live, True)
            if going.batched and self.live is not None
            else going
        )

    def turn(self, loop: core.JaxprEqn, constants: list[Value], carry: list[Value]) -> list[Array]:
        """The carry after one turn, in which a lane that has ended stays as it is."""
        going, own = self.test(loop, constants, carry), constants[loop.params["cond_nconsts"] :]
        body = loop.params["body_jaxpr"]
        if not going.batched:
            return self.arrays(self.call(body, own + carry), flags_of(carry))
        # To mask a long table would copy it at every turn, so its write is masked instead.
        writes = appended_to(body.jaxpr)
        inner = dataclasses.replace(self, live=going.array)
        guarded = {w.outvars[0] for w in writes.values()}
        moved = self.arrays(inner.call(body, own + carry, guarded), flags_of(carry))
        return [
            new if place in writes else self.kernels.replaced(going.array, new, old.array)
            for place, (new, old) in enumerate(zip(moved, carry, strict=True))
        ]

    def compacted(
        self, loop: core.JaxprEqn, constants: list[Value], carry: list[Array], width: int
    ) -> list[Array]:
        inner, flags = self.within_loop(width, None), (True,) * len(carry)

        def advance(lanes: Array, carry: list[Array], turns: Array) -> tuple[list[Array], Array]:
            own = [Value(of_lanes(v.array, lanes), True) if v.batched else v for v in constants]

            def going(carry: list[Array]) -> Array:
                return inner.test(loop, own, values_of(carry, flags)).array

            _, carry = lax.while_loop(
                lambda state: (state[0] < turns) & jnp.any(going(state[1])),
                lambda state: (state[0] + 1, inner.turn(loop, own, values_of(state[1], flags))),
                (jnp.int32(0), carry),
            )
            return carry, going(carry)

        # Lanes that have ended before the first turn are found out in the first round.
        return in_rounds(advance, carry, jnp.ones(self.kernels.lanes, bool), width)

    def branch(self, equation: core.JaxprEqn, values: list[Value]) -> list[Value]:
        index, *operands = values
        flags = self.dependence.of_equation(equation, flags_of(values))

        def case(branch: core.ClosedJaxpr) -> list[Array]:
            return self.arrays(self.call(branch, operands), flags)

        cases = [functools.partial(case, branch) for branch in equation.params["branches"]]
        if not index.batched:
            return values_of(lax.switch(index.array, cases), flags)
        return [
            Value(lax.select_n(jnp.broadcast_to(index.array, each[0].shape), *each), True)
            for each in zip(*(case() for case in cases), strict=True)
        ]
