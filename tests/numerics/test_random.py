import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from rsjax.numerics import random

KEY_COUNT = 40_000


def keys():
    base = jax.random.fold_in(jax.random.key(3), 0)
    return jax.vmap(lambda n: random.substream(base, n % 7, n // 7))(jnp.arange(KEY_COUNT))


def test_threefry_is_jaxs_own():
    key, counter = jax.random.key(11), jnp.arange(5, dtype=jnp.uint32)
    expected = threefry_2x32(jax.random.key_data(key), jnp.append(0 * counter, counter))
    np.testing.assert_array_equal(jnp.concatenate(random.threefry(key, counter)), expected)


def test_neighbouring_substreams_are_normal_and_uncorrelated(precision):
    z = np.asarray(jax.jit(jax.vmap(lambda key: random.normal(key, (), precision)))(keys()))
    assert z.dtype == precision
    assert stats.kstest(z, "norm").pvalue > 1e-4
    for lag in (1, 7):
        assert abs(np.corrcoef(z[:-lag], z[lag:])[0, 1]) < 4 / KEY_COUNT**0.5


@pytest.mark.parametrize("shape", [0.3, 1.0, 250.0])
def test_log_gamma_has_the_gamma_law(shape):
    draws = jax.jit(jax.vmap(random.log_gamma, (0, None)))(keys(), jnp.float32(shape))
    assert stats.kstest(np.asarray(draws), stats.loggamma(shape).cdf).pvalue > 1e-4


@pytest.mark.parametrize("tied", [[0, 1], [1, 2, 4], list(range(19))])
def test_ties_break_uniformly(tied):
    values = jnp.zeros(20).at[np.array(tied)].set(1.0).at[19].set(jnp.nan)
    winners = np.bincount(jax.jit(jax.vmap(random.argmax, (None, 0)))(values, keys()), minlength=20)
    assert winners[tied].sum() == KEY_COUNT
    share = 1 / len(tied)
    assert (
        np.abs(winners[tied] / KEY_COUNT - share).max()
        < 4 * (share * (1 - share) / KEY_COUNT) ** 0.5
    )


def test_fold_in_gives_the_keys_that_jax_does():
    key = jax.random.key(11)
    expected = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(6))
    assert np.all(random.fold_in(key, np.arange(6)) == expected)


def test_argmax_takes_a_list_and_a_seed():
    assert random.argmax([1, 3, 2], 0) == 1


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint32])
def test_argmax_orders_whole_numbers_to_the_ends_of_their_range(dtype, x64):
    bounds = np.iinfo(dtype)
    ordered = sorted({bounds.min, bounds.min + 1, 0, 1, bounds.max - 1, bounds.max})
    for size in range(1, len(ordered) + 1):
        assert random.argmax(np.roll(ordered[:size], 1).astype(dtype), size) == 0


def test_argmax_takes_no_maximum_of_signed_integers_which_an_h100_can_get_wrong():
    traced = jax.make_jaxpr(lambda counts: random.argmax(-counts, 0))(np.arange(6, dtype=np.int32))
    maxima = [step for step in traced.eqns if step.primitive.name == "reduce_max"]
    assert {step.invars[0].aval.dtype.kind for step in maxima} == {"u", "f"}


def test_every_form_of_a_key_is_the_same_key():
    forms = [7, np.int64(7), jnp.asarray(7), jax.random.key(7), jax.random.PRNGKey(7)]
    assert {tuple(np.asarray(random.key_words(form))) for form in forms} == {(0, 7)}
    with pytest.raises(TypeError, match="int seed"):
        random.key_words(0.5)
