"""The spectral index on sparse graphs of up to 100,000 alternatives, beside SciPy's solvers.

Alternatives are random points of the unit square with about ten neighbours each.
"""

import time

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg, spsolve

import rsjax as rs

STRENGTH = 1.0


def timed(function, *arguments, **options):
    start = time.perf_counter()
    value = jax.block_until_ready(function(*arguments, **options))
    return value, time.perf_counter() - start


def row(size):
    rng = np.random.default_rng(0)
    x = rng.random((size, 2))
    means = np.sin(6 * x[:, 0]) + rng.normal(size=size)
    graph, building = timed(rs.spectral.epsilon_graph, x, (10 / np.pi / size) ** 0.5, sparse=True)
    _, first = timed(rs.spectral.index, means, graph, STRENGTH)
    z, solving = timed(rs.spectral.index, means, graph, STRENGTH)

    half = scipy.sparse.coo_array((graph.weights, graph.edges.T), shape=graph.shape)
    laplacian = scipy.sparse.csgraph.laplacian(half + half.T)
    system = (scipy.sparse.eye_array(size) + STRENGTH * laplacian).tocsr()
    _, scipy_cg = timed(cg, system, means, rtol=1e-6)
    exact, scipy_direct = timed(spsolve, system.tocsc(), means)
    return (
        f"| {size:,} | {building:.2g} | {solving:.2g} | {scipy_cg / solving:.2g} "
        f"| {scipy_direct / solving:.2g} | {np.abs(z - exact).max():.0e} | {first - solving:.1f} |"
    )


def main():
    header = ["k", "graph, s", "index, s", "SciPy cg / index", "SciPy spsolve / index"]
    header += ["largest error", "compile, s"]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for size in (1000, 10_000, 100_000):
        print(row(size), flush=True)


if __name__ == "__main__":
    main()
