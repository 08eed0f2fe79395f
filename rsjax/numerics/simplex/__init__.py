"""Minimisation on the simplex by Newton's method, written as optax transformations.

`pairwise` serves sums and maxima of terms that each involve one rival and the best
alternative. Their Hessian is an arrow matrix, so a step costs O(k). `dense` serves any
smooth function with a dense Hessian. Both differentiate their solution through the optimality
conditions, never through the iterations.
"""
