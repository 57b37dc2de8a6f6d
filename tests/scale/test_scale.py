"""At full size, again and again, alone and beside other threads. `make test-scale` runs these.

They use the public names alone, so those that it has also run against an earlier release.
"""

import copy
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import gaussjax as gj
from gaussjax import kernels

pytestmark = pytest.mark.scale

KEY, SITES, NOISE = jax.random.key(0), 150_000, 0.05
KERNEL = kernels.Exponential(0.3)
POINTS = np.random.default_rng(0).random((SITES, 2))


def assert_repeats(work, expected, times):
    """So many times in each of two threads."""
    with ThreadPoolExecutor(2) as pool:
        wrong = list(pool.map(lambda _: not np.array_equal(work(), expected), range(2 * times)))
    assert not any(wrong), f"{sum(wrong)} of {len(wrong)} results differ"


@pytest.fixture(scope="module")
def prior():
    return gj.Gaussian.from_points(POINTS, KERNEL, nugget=NOISE)


@pytest.fixture(scope="module")
def draws(prior):
    return gj.sample(KEY, prior, 8)


def test_prior_draws(prior, draws):
    assert isinstance(draws.method, gj.Vecchia)
    assert max(draws.error.max, draws.error.local) <= 0.01

    def figures(found):
        return np.append(found.values, [found.error.max, found.error.local])

    assert_repeats(lambda: figures(gj.sample(KEY, copy.deepcopy(prior), 8)), figures(draws), 1)


def test_the_transposed_pass_in_a_users_own_program(prior):
    """Its long loop, and then its deep product, are what a busy thread pool used to spoil."""
    factor = gj.factor(prior, method=gj.Vecchia(neighbors=256))
    rows = jax.random.normal(KEY, (16, SITES))
    slope = jax.jit(jax.grad(lambda z, factor: (factor.transform(z) * z).sum()))
    assert_repeats(lambda: slope(rows, factor), slope(rows, factor), 15)


IS_SEEN = np.linalg.norm(POINTS - [0.4, 0.6], axis=1) > 0.2  # round a gap


def test_conditional_draws(draws):
    prior = gj.Gaussian.from_points(POINTS[~IS_SEEN], KERNEL, nugget=NOISE)

    def draw():
        values = np.asarray(draws.values[0])[IS_SEEN]
        return gj.sample(KEY, prior.condition(POINTS[IS_SEEN], values), 32)

    first = draw()
    assert isinstance(first.method, gj.Vecchia)
    assert max(first.error.max, first.error.local) <= 0.01
    assert_repeats(lambda: draw().values, first.values, 1)


def test_the_true_residual_is_small(draws):
    """At an exact observation, a draw misses the value by just the solves' residuals."""
    # The data are far from the prior's mean, and a few that are spread out have no noise.
    seen, values = POINTS[IS_SEEN], 20 + np.asarray(draws.values[0], float)[IS_SEEN]
    noise = np.where(np.arange(len(seen)) < 50, 0, NOISE)
    prior = gj.Gaussian.from_points(np.vstack([seen[:50], POINTS[~IS_SEEN]]), KERNEL)
    posterior = prior.condition(seen, values, noise=noise)
    found = gj.sample(KEY, posterior, 4, method=gj.Vecchia(neighbors=128)).values
    assert np.abs(np.asarray(found)[:, :50] - values[:50]).max() < 1e-3


def test_draws_on_a_grid_given_wells():
    grid = gj.Grid(x=np.linspace(0, 1, 500), y=np.linspace(0, 1, 400))
    prior, wells = gj.Gaussian.from_points(grid, kernels.Exponential(0.05)), POINTS[:300]

    def draw():
        return gj.sample(KEY, prior.condition(wells, np.sin(9 * wells[:, 0])), 32)

    first = draw()
    assert first.method == gj.Circulant()
    assert max(first.error.max, first.error.local) <= 0.01
    assert_repeats(lambda: draw().values, first.values, 1)


def test_a_fit(draws):
    def figures(_):
        fit = gj.fit(POINTS, np.asarray(draws.values[1]), kernels.Exponential())
        return [fit.kernel.variance / fit.kernel.length_scale, fit.nugget, fit.log_likelihood]

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(figures, range(2))
    # Dense data settle this ratio, to about 1.5 %, and not its two parts.
    np.testing.assert_allclose(first[:2], [1 / 0.3, NOISE], rtol=0.06)
    assert first == second
