import jax
import jax.numpy as jnp
import pytest

from rsjax.numerics.tracing.compiling import Compiled


@Compiled
def apply(function, x):
    return function(x)


def cubed(x):
    return apply(lambda power: x**power, jnp.array(3.0))


@pytest.mark.parametrize(
    ("transformed", "expected"),
    [
        (cubed, 8),
        (jax.jit(cubed), 8),
        (jax.grad(cubed), 12),
        (jax.jacfwd(cubed), 12),
        (jax.hessian(cubed), 12),
        (jax.jit(jax.grad(cubed)), 12),
        (lambda x: jax.vmap(jax.grad(cubed))(jnp.full(2, x))[1], 12),
    ],
)
def test_an_argument_may_close_over_a_tracer(transformed, expected):
    assert transformed(2.0) == pytest.approx(expected)
