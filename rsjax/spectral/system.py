"""The linear system behind the index, `(W + strength L) z = W y`, and three ways to solve it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from rsjax.numerics import linalg
from rsjax.spectral.similarity import Graph, SparseGraph, degrees, neighbour_sums, roughness

METHODS = ("direct", "iterative", "cg")


class Solver(eqx.Module):
    """A method and its settings. None stands for the default."""

    method: str = eqx.field(static=True)
    step: Float[Array, ""] | None = None
    tolerance: Float[Array, ""] | None = None
    iterations: int | Array = 100_000

    @classmethod
    def default(cls, graph: Graph) -> "Solver":
        """Conjugate gradients for a sparse graph, and a factorisation for a matrix."""
        return cls("cg" if isinstance(graph, SparseGraph) else "direct")


class System(NamedTuple):
    """The system for the change `z - y`, scaled to have a unit diagonal.

    That preconditions it, and lets precisions be zero or infinite.

    Attributes:
        balance: `D^-1/2` for the symmetric Laplacian, and otherwise ones.
        scale: The change is `scale * u`.
        speeds: The diagonal of the unscaled system, by which Algorithm 1 weighs the residuals.
    """

    graph: Graph
    strength: Float[Array, ""]
    balance: Float[Array, " k"]
    scale: Float[Array, " k"]
    speeds: Float[Array, " k"]

    @classmethod
    def of(
        cls, graph: Graph, strength: Array, precision: Array, normalization: str | None
    ) -> "System":
        """Set the system up."""
        total = degrees(graph)
        ones, divisor = jnp.ones_like(total), jnp.where(total > 0, total, 1)
        balance = jax.lax.rsqrt(divisor) if normalization == "symmetric" else ones
        # Multiplying each row by its degree makes the random-walk system symmetric.
        rows = divisor if normalization == "random_walk" else ones
        coupling = strength * total * balance**2
        exact = jnp.isinf(precision)
        # The floor keeps a group of alternatives with no data from being singular.
        weights = jnp.where(exact, 0, precision) * rows
        diagonal = jnp.maximum(weights, 8 * jnp.finfo(total.dtype).eps * coupling) + coupling
        free = ~exact & (diagonal > 0)
        scale = jnp.where(free, jax.lax.rsqrt(jnp.where(free, diagonal, 1)), 0)
        return cls(graph, strength, balance, scale, jnp.where(free, diagonal / rows, 0))

    def apply(self, u: Float[Array, " k"]) -> Float[Array, " k"]:
        """The scaled matrix times `u`."""
        pull = self.balance * self.scale
        return u - self.strength * pull * neighbour_sums(self.graph, pull * u)

    def change(self, solver: Solver, y: Float[Array, "c k"]) -> tuple[Array, Bool[Array, ""]]:
        """`z - y` for each row of `y`, and whether the solver converged."""
        pull = self.balance * self.scale
        b = -self.strength * pull * jax.vmap(lambda x: roughness(self.graph, self.balance * x))(y)
        if solver.method == "direct":
            u = self._factorised(b)
            return self.scale * u, jnp.isfinite(u).all()
        eps = jnp.finfo(b.dtype).eps
        tolerance = eps**0.85 if solver.tolerance is None else solver.tolerance

        def solve(side: Array) -> Array:
            if solver.method == "cg":
                return cg(self.apply, side, tol=tolerance, maxiter=solver.iterations)[0]
            return jax.lax.custom_linear_solve(
                self.apply, side, lambda _, r: self._descend(solver, tolerance, r), symmetric=True
            )

        u = jax.vmap(solve)(b)
        left, given, size = (
            jnp.linalg.norm(v, axis=1) for v in (b - jax.vmap(self.apply)(u), b, u)
        )
        converged = jnp.isfinite(size) & (left <= 10 * tolerance * given + 100 * eps * size)
        return self.scale * u, converged.all()

    def _factorised(self, b: Float[Array, "c k"]) -> Float[Array, "c k"]:
        similarity = self.graph.dense() if isinstance(self.graph, SparseGraph) else self.graph
        pull = self.balance * self.scale
        matrix = (
            jnp.eye(len(pull), dtype=b.dtype) - self.strength * pull[:, None] * pull * similarity
        )
        root = linalg.cholesky(matrix, jnp.asarray(jnp.finfo(b.dtype).eps, b.dtype))
        return linalg.solve(root, linalg.solve(root, b.T), transposed=True).T

    def _descend(self, solver: Solver, tolerance: Array | float, b: Array) -> Float[Array, " k"]:
        """Algorithm 1, `z += step (W y - (W + strength L) z)`, from `z = y`."""
        # No eigenvalue exceeds twice the largest diagonal entry, so the default always converges.
        safe = 0.9 / jnp.maximum(self.speeds.max(), jnp.finfo(b.dtype).tiny)
        rates = self.speeds * (safe if solver.step is None else solver.step)
        target, eps = tolerance * jnp.linalg.norm(b), jnp.finfo(b.dtype).eps

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            u, residual, count = carry
            goal = target + 2 * eps * jnp.linalg.norm(u)
            return (jnp.linalg.norm(residual) > goal) & (count < solver.iterations)

        def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u = carry[0] + rates * carry[1]
            return u, b - self.apply(u), carry[2] + 1

        return jax.lax.while_loop(unfinished, advance, (jnp.zeros_like(b), b, jnp.int32(0)))[0]
