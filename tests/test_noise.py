import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from gaussjax._src import noise

SEED = np.array([123, 456], np.uint32)


def test_words_are_jax_threefry():
    first, second = np.arange(50, dtype=np.uint32), np.arange(2**32 - 50, 2**32, dtype=np.uint32)
    expected = threefry_2x32(tuple(SEED), jnp.concatenate([first, second]))
    np.testing.assert_array_equal(np.concatenate(noise.words(SEED, first, second)), expected)


def test_seeds_are_the_same_traced_or_not():
    np.testing.assert_array_equal(jax.jit(noise.derive)(SEED, 3, 9), noise.derive(SEED, 3, 9))


def test_normals_are_independent_and_standard(dtype):
    pair = noise.normal_pair(SEED, jnp.arange(1000)[:, None], jnp.arange(100)[None], dtype)
    one, other = map(np.asarray, pair)
    assert one.dtype == dtype
    assert stats.kstest(np.concatenate([one, other]).ravel(), "norm").pvalue > 1e-3
    for a, b in [(one, other), (one[1:], one[:-1]), (one[:, 1:], one[:, :-1])]:
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)


def test_indices_are_uniform():
    counts = np.bincount(noise.index(SEED, jnp.arange(70_000), 0, 7))
    assert len(counts) == 7
    assert stats.chisquare(counts).pvalue > 1e-3


def test_every_kind_of_key_gives_a_seed():
    typed = noise.seed_from(jax.random.key(5))
    np.testing.assert_array_equal(typed, noise.seed_from(jax.random.PRNGKey(5)))
    assert noise.seed_from(jax.random.key(5, impl="rbg")).shape == (2,)


@pytest.mark.parametrize("key", [0, None, np.zeros(2), jax.random.split(jax.random.key(0))])
def test_other_keys_are_refused(key):
    with pytest.raises(ValueError, match="key must be one JAX random key"):
        noise.seed_from(key)
