import jax
import numpy as np
from scipy import special

from rsjax.numerics.stirling import digamma_gap, log_peak


def test_the_series_and_their_slopes_match_scipy(precision):
    a = np.geomspace(0.01, 300, 41)
    peak, slope = jax.jit(jax.vmap(jax.value_and_grad(log_peak)))(a.astype(precision))
    gap, bend = jax.jit(jax.vmap(jax.value_and_grad(digamma_gap)))(a.astype(precision))
    tolerance = 2e-5 if precision is np.float32 else 1e-10
    np.testing.assert_allclose(peak, a * np.log(a) - a - special.gammaln(a), atol=tolerance)
    np.testing.assert_allclose([slope, gap], [np.log(a) - special.digamma(a)] * 2, rtol=tolerance)
    np.testing.assert_allclose(bend, 1 / a - special.polygamma(1, a), rtol=tolerance)
