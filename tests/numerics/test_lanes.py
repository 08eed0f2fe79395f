"""`map_lanes` must mean exactly what `jax.vmap` means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsjax.numerics.control import when
from rsjax.numerics.lanes import map_lanes


def table(i, rows):
    return jnp.sin(jnp.arange(rows * 3.0).reshape(rows, 3) + i)


def ragged_loop(i):
    return jax.lax.while_loop(lambda c: c[0] < i, lambda c: (c[0] + 1, c[1] * 2), (0, jnp.ones(2)))


def scan_that_batches_late(i):
    def step(carry, x):
        return (carry[1] + x, carry[2], carry[2] + i), carry[0]

    return jax.lax.scan(step, (0.0, 0.0, 0.0), jnp.arange(4.0), reverse=True)


def branches(i):
    shared = jax.lax.cond(
        jnp.ones(()) > 0, lambda: (1.0, table(i, 2)), lambda: (i * 1.0, table(0, 2))
    )
    return shared, jax.lax.switch(i % 3, [jnp.sin, jnp.cos, jnp.abs], table(i, 2))


FUNCTIONS = {
    "shapes": lambda i: jnp.concatenate([table(i, 4).T[::2, 1:].reshape(-1), jnp.ones(2)])[::-1],
    "reductions": lambda i: (table(i, 4).sum(0), table(i, 4).argmax(1), jnp.any(table(i, 4) > 0.9)),
    "broadcasts": lambda i: jnp.where(table(0, 4) > 0, i, table(i, 1)),
    "read": lambda i: (
        table(i, 4)[i - 2],
        table(0, 4)[i],
        table(i, 4)[i % 4, 1],
        table(i, 4)[:, i],
    ),
    "shared index": lambda i: (
        table(i, 60).at[jnp.arange(3).sum()].set(table(i, 4)[jnp.ones((), int)])
    ),
    "write small": lambda i: table(0, 4).at[i - 2].set(table(i, 1)[0]),
    "write large": lambda i: table(i, 60).at[13 * i - 2].set(7.0),
    "write other": lambda i: (table(i, 4).at[i].add(1.0), table(i, 4).at[i].set(0.0, mode="clip")),
    "no rule": lambda i: (jnp.sort(table(i, 4) @ table(1, 3), 0), jax.nn.softplus(table(i, 2))),
    "keys": lambda i: jax.random.normal(jax.random.split(jax.random.key(i), 3)[i % 3], (2,)),
    "when": lambda i: when(i > 2, lambda x: x + i, jnp.zeros(3)),
    "ragged loop": ragged_loop,
    "scan": scan_that_batches_late,
    "branches": branches,
}


def test_loops_keep_their_replications_on_the_last_axis():
    traced = jax.make_jaxpr(lambda inputs: map_lanes(ragged_loop, inputs))(jnp.arange(8))
    (loop,) = (equation for equation in traced.eqns if equation.primitive.name == "while")
    assert loop.outvars[-1].aval.shape == (2, 8)


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_agrees_with_vmap(function):
    inputs = jnp.arange(8)
    found = jax.jit(lambda inputs: map_lanes(function, inputs))(inputs)
    expected = jax.jit(jax.vmap(function))(inputs)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6, strict=True), found, expected
    )
