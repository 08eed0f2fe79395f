"""Factorisations of matrices with a few rows, unrolled so that they fuse and vectorise.

A LAPACK call for each 2 x 2 matrix in each replication would cost more than the rest of a step.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float


def inverse_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """An upper triangular `R` with `R R' = inverse(matrix)`; NaN unless it is positive definite."""
    size = len(matrix)
    lower = [[matrix[i, j] for j in range(i + 1)] for i in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = lower[i][j] - sum(lower[i][m] * lower[j][m] for m in range(j))
            lower[i][j] = jnp.sqrt(rest) if i == j else rest / lower[j][j]
    inverse = [[jnp.zeros((), matrix.dtype)] * size for _ in range(size)]
    for j in range(size):
        for i in range(j, size):
            known = sum(lower[i][m] * inverse[m][j] for m in range(j, i))
            inverse[i][j] = (float(i == j) - known) / lower[i][i]
    return jnp.array(inverse).T


def times(matrix: Float[Array, "m d"], vector: Float[Array, " d"]) -> Float[Array, " m"]:
    """A matrix-vector product in full precision on every back end."""
    return jnp.sum(matrix * vector, axis=-1)
