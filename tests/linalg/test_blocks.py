import zlib

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gaussjax as gj
from benchmarks import exact, models
from gaussjax._src.backend import noise
from gaussjax._src.linalg import blocks
from tests.helpers import KEY

SEED = np.array([1, 2], np.uint32)


@given(st.integers(1, 3000), st.sampled_from([1, 7, 256]), st.integers(1, 4), st.booleans())
def test_a_sweep_visits_every_site(dim, block_size, axes, has_ties):
    rng = np.random.default_rng(dim)
    coordinates = rng.normal(size=(dim, axes)).round(0 if has_ties else 9).astype(np.float32)
    sizes = tuple(blocks.node_sizes(dim, block_size))
    plan = blocks._overlapping_leaves(
        np, sizes, coordinates, rng.integers(0, 2**32, dim, np.uint32)
    )
    assert plan.shape == (blocks.count_blocks(dim, block_size), sizes[-1])
    assert set(plan.ravel()) == set(range(dim))
    assert (np.diff(np.sort(plan)) > 0).all()


def test_the_device_plans_the_same_blocks_as_the_host():
    geometry = jnp.asarray(models.uniform_points(500).round(1))
    traced = jax.jit(blocks.plan_sweep, static_argnums=2)(geometry, SEED, 32)
    np.testing.assert_array_equal(traced, blocks.plan_sweep(geometry, SEED, 32))


def test_blocks_follow_the_kernels_geometry():
    points = models.uniform_points(4000)
    target = gj.Gaussian.from_points(points, gj.kernels.Exponential([1, 0.01], rotation=0.6))
    finest = np.asarray(exact.sweep_chains(KEY, target).sweeper._plan(0))[:16]
    along, across = np.array([[np.cos(0.6), np.sin(0.6)], [-np.sin(0.6), np.cos(0.6)]]) @ points.T
    assert along[finest].std(1).mean() > 5 * across[finest].std(1).mean()


def test_small_and_first_edition_plans_are_as_released():
    seed = np.array([123, 456], np.uint32)
    for dim, given_seed, released in [
        (5000, seed, 2188120141),
        (2**19 + 1, noise.first_edition(seed), 2370161370),
    ]:
        plan = blocks.plan_sweep(jnp.arange(dim, dtype=np.float32)[:, None], given_seed, 256)
        assert zlib.crc32(np.asarray(plan).tobytes()) == released


def test_the_coarsest_subset_of_millions_of_sites_is_random(monkeypatch):
    dim = 2**21 + 1
    monkeypatch.setattr(blocks, "_halve", lambda xp, _, nodes, size: nodes[:1, :size])
    subset = blocks.plan_sweep(jnp.zeros((dim, 1)), SEED, 256)[-1]
    assert stats.kstest(np.asarray(subset) / dim, "uniform").pvalue > 1e-3


def test_the_device_shuffles_fully_as_the_host_does():
    arrays = blocks._randomise(jnp.asarray(models.uniform_points(500)), SEED)
    tree, sizes = blocks._fully_shuffled_leaves, (500, 283)
    on_device = blocks._build_on_device(tree, sizes, arrays)
    np.testing.assert_array_equal(on_device, blocks._build(tree, arrays, sizes))


def test_geometry_is_scaled_as_by_frexp_without_reading_bits(dtype):
    powers = 2.0 ** np.array([-100, -1, 0, 1, 24, 100 if dtype == "float32" else 900])
    powers = powers.astype(dtype)
    for largest in [0, *powers, *np.nextafter(powers, 0), *(powers * 1.4), *(powers * 1.5)]:
        geometry = np.array([[-1], [0.3]], dtype) * largest
        expected = np.ldexp(geometry, -np.frexp(largest)[1]).astype(np.float32)
        np.testing.assert_array_equal(blocks._normalised(geometry), expected)
    lowered = blocks._normalised.trace(geometry).lower(lowering_platforms=("tpu",))
    assert "bitcast" not in lowered.as_text()
