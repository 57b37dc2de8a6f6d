import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import define_prng_impl, threefry_2x32
from scipy import stats

from gaussjax._src.backend import noise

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


def test_keys_keep_their_released_seeds():
    seeds = [noise.seed_from(jax.random.key(5, impl=kind)) for kind in ("threefry2x32", "rbg")]
    np.testing.assert_array_equal(seeds, [[297693172, 2736484695], [712234736, 3835542572]])


@pytest.mark.parametrize("shape", [(1,), (3,), (1, 2)])
def test_keys_of_any_width_give_seeds(shape):
    kind = define_prng_impl(key_shape=shape, seed=None, split=None, random_bits=None, fold_in=None)
    keys = jax.random.wrap_key_data(np.uint32([np.full(shape, n) for n in (1, 2)]), impl=kind)
    one, other = map(noise.seed_from, keys)
    assert one.shape == (2,) and (one != other).all()
    np.testing.assert_array_equal(jax.jit(noise.seed_from)(keys[0]), one)
    with pytest.raises(ValueError, match="key must be one"):
        noise.seed_from(keys)


def test_single_precision_tails_are_the_normal_quantiles(monkeypatch):
    depths = np.uint32([0, 0, 0, 0, 1, 255, 2**16 - 1])
    places = np.uint32([0, 2**10, 2**20, 2**31, 2**30, 2**31, 2**32 - 1])
    partners = places * np.uint32(pow(int(noise._GOLDEN), -1, 2**32))
    expected = stats.norm.isf((depths + ((places >> 8) + 0.5) / 2**24) / 2**32)
    assert expected[0] > 8.5
    monkeypatch.setattr(noise, "words", lambda _, *pair: tuple(map(jnp.asarray, pair)))
    low = noise.normal_pair(SEED, depths, partners, np.float32)[0]
    high = noise.normal_pair(SEED, partners, ~depths, np.float32)[1]
    np.testing.assert_allclose([-low, high], [expected, expected], atol=2e-5)


def test_only_the_far_tail_differs_between_editions():
    marked = noise.first_edition(SEED)
    old, new = (np.asarray(noise.normal_matrix(s, 17_000, 200, np.float32)) for s in (marked, SEED))
    released = [-0.60734075, 0.23362827, -0.94985384, 5.4199829]
    np.testing.assert_allclose([*old[0, :3], old[16883, 169]], released, rtol=1e-6)
    assert new[16883, 169] > 5.45
    np.testing.assert_array_equal(new[abs(old) < 4.16], old[abs(old) < 4.16])
    np.testing.assert_allclose(new[abs(old) < 5], old[abs(old) < 5], atol=0.03)


def test_derived_seeds_keep_their_edition():
    assert not noise.is_first_edition(noise.derive(SEED, 3))
    for derive in (noise.derive, jax.jit(noise.derive)):
        seed = derive(noise.first_edition(SEED), 3, 9)
        assert noise.is_first_edition(seed)
        np.testing.assert_array_equal(seed[:2], [1104258394, 3568620092])  # as released
