"""A policy's methods as compiled float64 functions, to be called one at a time from Python."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rsjax.engine.loop import Keys, checked_ask, conclude
from rsjax.engine.protocols import Policy, Problem
from rsjax.engine.status import Status
from rsjax.numerics.arrays import cast_floats
from rsjax.numerics.control import like
from rsjax.numerics.random import as_key, substream


class Stepper:
    """Calls a policy on a task with little overhead. Build and use it under `jax.enable_x64`."""

    def __init__(self, problem: Problem, policy: Policy, budget: Any, key: Any) -> None:
        self.keys = Keys.split(as_key(key))
        self.blank = problem.actions.placeholder(jnp.float64)
        budget = int(budget) if problem.static_budget else jnp.asarray(budget, jnp.int32)
        task, policy = cast_floats((problem.task, policy), jnp.float64)
        # Flattened once: walking the modules on every call would cost more than the step.
        words = jax.tree.map(jax.random.key_data, self.keys)
        leaves, structure = jax.tree.flatten((policy, task, budget, words, self.blank))
        self._arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self._compiled = _compile(structure, others)

    def start(self) -> tuple[Any, bool]:
        """The first state, and whether the policy is already done."""
        state, done = self._compiled[_start](self._arrays)
        return state, bool(done)

    def ask(self, state: Any, step: int) -> np.ndarray:
        """The action at a step."""
        return np.asarray(self._compiled[_ask](self._arrays, state, np.int32(step)))

    def tell(self, state: Any, action: np.ndarray, y: float) -> tuple[Any, bool, bool]:
        """The next state, whether the model can explain `y`, and whether the policy is done."""
        state, flags = self._compiled[_tell](self._arrays, state, action, np.float64(y))
        accepted, done = np.asarray(flags)
        return state, bool(accepted), bool(done)

    def reserve(self, state: Any, action: np.ndarray) -> tuple[Any, bool]:
        """The state with an action pending, and whether the policy would then be done."""
        state, done = self._compiled[_reserve](self._arrays, state, action)
        return state, bool(done)

    def decide(self, state: Any, samples: int) -> Any:
        """The result so far."""
        return self._compiled[_decide](self._arrays, state, np.int32(samples))


class _Frame:
    """What every compiled method sees."""

    def __init__(self, policy: Policy, task: Any, budget: Any, words: Keys, blank: Array) -> None:
        self.policy, self.task, self.budget, self.blank = policy, task, budget, blank
        self.keys = jax.tree.map(as_key, words)


def _start(f: _Frame) -> tuple[Any, Array]:
    state = f.policy.start(f.task, f.budget, f.keys.start)
    # Weak types would turn strong at the first observation, and compile everything again.
    strong = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
    return strong, f.policy.done(f.task, strong)


def _ask(f: _Frame, state: Any, step: Array) -> Array:
    return checked_ask(f.policy, f.task, state, substream(f.keys.ask, 0, step), f.blank)


def _tell(f: _Frame, state: Any, action: Array, y: Array) -> tuple[Any, Array]:
    told = like(state, f.policy.tell(f.task, state, action, y))
    flags = [f.policy.accepts(f.task, state, action, y), f.policy.done(f.task, told)]
    return told, jnp.stack(flags)


def _reserve(f: _Frame, state: Any, action: Array) -> tuple[Any, Array]:
    reserved = like(state, f.policy.reserve(f.task, state, action))
    return reserved, f.policy.done(f.task, reserved)


def _decide(f: _Frame, state: Any, samples: Array) -> Any:
    return conclude(f.policy, f.task, state, f.keys, samples, Status.OK.value)


@functools.lru_cache(maxsize=64)
def _compile(structure: Any, others: tuple[Any, ...]) -> dict[Callable, Callable]:
    """The jitted methods, shared by all studies of one structure."""

    def jitted(method: Callable) -> Callable:
        @functools.wraps(method)
        def call(arrays: list[Any], *arguments: Any) -> Any:
            leaves = [b if a is None else a for a, b in zip(arrays, others, strict=True)]
            return method(_Frame(*jax.tree.unflatten(structure, leaves)), *arguments)

        return jax.jit(call)

    return {method: jitted(method) for method in (_start, _ask, _tell, _reserve, _decide)}
