"""What the interpreter passes around, and which of it differs between lanes."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array

Flags = tuple[bool, ...]
Shape = tuple[int, ...]


class Target(enum.Enum):
    """The compiler that a program is written for. Each gives the same results on any device."""

    PORTABLE = enum.auto()
    """The CPU's, inside someone else's program, whose options are not ours to set."""
    CPU = enum.auto()
    """The CPU's, told to keep optimisation barriers. The program is not differentiated."""
    ACCELERATOR = enum.auto()
    """One that fuses any run of elementwise operations into a single launch."""


class Value(NamedTuple):
    """An array, with the lanes on its last axis if it is `batched`.

    A batched array has no other axis of length one. Those would make XLA compile a kernel again
    for each way of writing one shape, and transpose between them.
    """

    array: Array
    batched: bool
    work: float = math.inf
    """How many cheap operations give an entry from what lies in memory."""

    def spread(self, lanes: int) -> Array:
        """The array with a lane axis, whether or not it had one."""
        if self.batched:
            return self.array
        shape = without_ones(jnp.shape(self.array))
        return lax.broadcast_in_dim(reshaped(self.array, shape), (*shape, lanes), range(len(shape)))


def shape_of(variable: core.Var | core.Literal) -> Shape:
    """A variable's shape in one lane."""
    return getattr(variable.aval, "shape", ())


def without_ones(shape: Shape) -> Shape:
    """The shape without its axes of length one."""
    return tuple(size for size in shape if size != 1)


def reshaped(x: Array, shape: Shape) -> Array:
    """`x` in this shape. Nothing is traced if it has that already."""
    return x if jnp.shape(x) == shape else lax.reshape(x, shape)


def values_of(arrays: Sequence[Array], flags: Sequence[bool]) -> list[Value]:
    """Arrays that lie in memory, paired with whether each is batched."""
    return [Value(*pair, work=0) for pair in zip(arrays, flags, strict=True)]


def flags_of(values: Sequence[Value]) -> Flags:
    """Which values are batched."""
    return tuple(value.batched for value in values)


def bind(equation: core.JaxprEqn, *arrays: Array) -> list[Array]:
    """An equation's operation, applied to other arrays."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def is_branch(equation: core.JaxprEqn) -> bool:
    """Whether an equation chooses between branches as it runs, and not by platform."""
    return equation.primitive.name == "cond" and not equation.params.get("branches_platforms")


def needed(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """The equations that an output or an effect needs. JAX leaves the others in a loop's body."""
    read, found = {v for v in jaxpr.outvars if isinstance(v, core.Var)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not read.isdisjoint(equation.outvars):
            read.update(v for v in equation.invars if isinstance(v, core.Var))
            found.append(equation)
    return found[::-1]


class Dependence:
    """Follows which variables are batched through a program, without tracing any of it."""

    def __init__(self) -> None:
        self._known: dict[tuple[core.Jaxpr, Flags], Flags] = {}

    def of_call(self, closed: core.ClosedJaxpr, flags: Flags) -> Flags:
        """Which outputs are batched, given which inputs are."""
        jaxpr = closed.jaxpr
        if (jaxpr, flags) not in self._known:
            batched = {v for v, flag in zip(jaxpr.invars, flags, strict=True) if flag}

            def read(variables: Sequence[core.Var | core.Literal]) -> Flags:
                return tuple(isinstance(v, core.Var) and v in batched for v in variables)

            for equation in jaxpr.eqns:
                found = self.of_equation(equation, read(equation.invars))
                batched.update(v for v, flag in zip(equation.outvars, found, strict=True) if flag)
            self._known[jaxpr, flags] = read(jaxpr.outvars)
        return self._known[jaxpr, flags]

    def of_equation(self, equation: core.JaxprEqn, flags: Flags) -> Flags:
        """`of_call` for one equation."""
        name, parameters = equation.primitive.name, equation.params
        if any(flags):
            if name == "jit":
                return self.of_call(parameters["jaxpr"], flags)
            if name == "optimization_barrier":
                return flags
            if name == "while":
                return self.of_loop(equation, flags)[0]
            if is_branch(equation) and not flags[0]:
                cases = (self.of_call(branch, flags[1:]) for branch in parameters["branches"])
                return tuple(map(any, zip(*cases, strict=True)))
        return (any(flags),) * len(equation.outvars)

    def of_loop(self, equation: core.JaxprEqn, flags: Flags) -> tuple[Flags, bool]:
        """Which entries of a loop's carry some turn makes batched, and whether its test is."""
        p = equation.params
        test, split = flags[: p["cond_nconsts"]], p["cond_nconsts"] + p["body_nconsts"]
        constants, carry = flags[len(test) : split], flags[split:]
        while True:
            (ragged,) = self.of_call(p["cond_jaxpr"], test + carry)
            moved = self.of_call(p["body_jaxpr"], constants + carry)
            grown = tuple(ragged or a or b for a, b in zip(carry, moved, strict=True))
            if grown == carry:
                return carry, ragged
            carry = grown
