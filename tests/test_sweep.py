import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gaussjax as gj
from benchmarks import exact, models
from gaussjax._src import hardware, noise
from gaussjax._src.linalg import blocks, tiles
from gaussjax._src.linalg.block_step import Noise, build_system, run_blocks
from tests.helpers import DIM, KEY, POINTS, field, has_law

SEED = np.array([1, 2], np.uint32)


@pytest.mark.parametrize("sweep", [0, 10_000])
def test_a_block_step_leaves_the_law_invariant_for_any_ridge(sweep, x64):
    target = field(nugget=np.linspace(0, 3, DIM))
    system, block = build_system(target._model.covariance, SEED, 16), np.arange(0, DIM, 3)
    chains = np.arange(DIM + 2 * len(block), dtype=np.uint32)
    starts = np.random.default_rng(0).normal(size=(DIM, len(chains)))
    ends = run_blocks(system, block[None], system.to_rows(starts), sweep, Noise(SEED, chains))[0]
    normals = noise.normal_pair(noise.derive(SEED, 0), block[:, None], chains[None], float)
    maps = np.asarray(system.to_sites(ends)) @ np.linalg.inv(np.vstack([starts, *normals]))
    move, kick, matrix = maps[:, :DIM], maps[:, DIM:], np.asarray(target.dense())
    np.testing.assert_allclose(move @ matrix @ move.T + kick @ kick.T, matrix, atol=1e-9)
    assert np.abs(move[block]).max() < (1e-5 if sweep == 0 else 0.5)


def test_draws_have_the_exact_covariance_of_their_blocks():
    target = field()
    missing = next(exact.missing_factors(KEY, target, block_size=1))
    draws = gj.sample(KEY, target, 200_000, method=gj.Sweep(sweeps=1, block_size=1))
    assert has_law(draws.values, 0, target.dense() - missing @ missing.T)
    assert not has_law(draws.values, 0, target.dense())


@pytest.mark.parametrize("dim", [1, 2, 15, 17, 97])
def test_any_dimension(dim):
    target = gj.Gaussian.from_function(lambda i, j: 0.8 ** abs(i - j).astype(float), dim, mean=1)
    draws = gj.sample(KEY, target, 4000, method=gj.Sweep(sweeps=4, block_size=16))
    assert has_law(draws.values, 1, 0.8 ** np.abs(np.subtract.outer(range(dim), range(dim))))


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


@pytest.mark.parametrize(
    "kernel", [gj.kernels.Wendland(0.05), gj.kernels.Matern(1.5, [0.01, 0.003], rotation=1.0)]
)
def test_skipping_far_cells_changes_nothing(kernel, monkeypatch):
    target = gj.Gaussian.from_points(models.uniform_points(5000), kernel)
    method = gj.Sweep(sweeps=1)
    whole = gj.sample(KEY, target, 2, method=method).values
    monkeypatch.setattr(tiles, "_MIN_SITES_TO_SKIP", 0)
    np.testing.assert_allclose(gj.sample(KEY, target, 2, method=method).values, whole, atol=2e-3)

    chains = exact.sweep_chains(KEY, target)
    columns = jax.tree.map(lambda x: x[chains.sweeper._plan(0)[0]], chains.system.sites)
    cells, reached = tiles._cells_in_reach(
        target._model.covariance, chains.system.rows.boxes, columns
    )
    assert int(reached) < 0.6 * len(cells)


@pytest.mark.parametrize(
    "method", [gj.Sweep(block_size=16), gj.Cholesky(), gj.Coordinate(50)], ids=repr
)
def test_batches_do_not_change_the_draws(method, monkeypatch):
    whole = gj.sample(KEY, field(), 100, method=method)
    monkeypatch.setattr(hardware, "batch_entries", lambda: 34 * DIM)
    batched = gj.sample(KEY, field(), 100, method=method)
    np.testing.assert_allclose(batched.values, whole.values, atol=1e-4)
    assert batched.method == whole.method


def test_a_long_run_on_a_singular_covariance_stays_right():
    target = gj.Gaussian.from_points(POINTS, gj.kernels.SquaredExponential(3.0))
    draws = gj.sample(KEY, target, 500, method=gj.Sweep(sweeps=1000, block_size=16))
    assert has_law(draws.values, 0, target.dense())


def test_the_ridge_follows_the_densest_crowd_and_not_the_size():
    def ridge(points, kernel):
        return float(exact.sweep_chains(KEY, gj.Gaussian.from_points(points, kernel)).system.ridge)

    points, short = models.uniform_points(400_000), gj.kernels.Wendland(0.01)
    assert ridge(points, short) < 1.1e-4
    per_root = 4 * np.finfo(np.float32).eps
    assert ridge(points, gj.kernels.Wendland(1e3)) == pytest.approx(per_root * 400_000**0.5, 0.01)
    points[-100_000:] *= 1e-5
    assert ridge(points, short) == pytest.approx(per_root * 100_000**0.5, 0.01)


def test_one_huge_block_of_a_nearly_constant_kernel():
    field = gj.Gaussian.from_points(np.linspace(0, 1, 4000), gj.kernels.SquaredExponential(5.0))
    target = gj.Gaussian.from_matrix(field.dense())
    draws = gj.sample(KEY, target, 200, method=gj.Sweep(sweeps=1, block_size=4096))
    assert has_law(draws.values[:, ::400], 0, target.dense()[::400, ::400])
