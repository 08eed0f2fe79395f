"""The spectral index: selection that borrows strength from similar alternatives."""

from rsjax.spectral.graphs import epsilon_graph, exponential_graph, gaussian_graph
from rsjax.spectral.rule import SpectralRule
from rsjax.spectral.similarity import SparseGraph, laplacian
from rsjax.spectral.smoothing import choose_strength, index

__all__ = [
    "SparseGraph",
    "SpectralRule",
    "choose_strength",
    "epsilon_graph",
    "exponential_graph",
    "gaussian_graph",
    "index",
    "laplacian",
]
