"""Input that is valid but for someone's rounding, or merely unusual, is taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import gaussjax as gj
from gaussjax import kernels
from tests.helpers import DIM, DRAWS, KEY, POINTS, field, has_law, mean_square_difference

LINE = np.linspace(0, 1, DIM)


def test_a_function_whose_terms_cancel():
    def entry(i, j):
        lag = jnp.abs(i - j).astype(float)
        return ((lag + 1) ** 1.9 - 2 * lag**1.9 + jnp.abs(lag - 1) ** 1.9) / 2

    draws = gj.sample(KEY, gj.Gaussian.from_function(entry, 1500), 64)
    assert mean_square_difference(draws) == pytest.approx(4 - 2**1.9, rel=0.02)


def test_a_kernel_whose_terms_cancel():
    def squared_exponential(a, b):
        return jnp.exp(-(a @ a - 2 * a @ b + b @ b) / 0.02)

    target = gj.Gaussian.from_points(300 + POINTS, kernels.Custom(squared_exponential))
    truth = np.exp(-((POINTS[:, None] - POINTS) ** 2).sum(-1) / 0.02)
    assert has_law(gj.sample(KEY, target, DRAWS), 0, truth)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scikit_learns_posterior_at_its_own_observations(dtype):
    fit = GaussianProcessRegressor(sk.RBF(0.2), alpha=0, optimizer=None)
    mean, matrix = fit.fit(LINE[::5, None], LINE[::5]).predict(LINE[:, None], return_cov=True)
    matrix[5, 5] = -5e-17
    target = gj.Gaussian.from_matrix(matrix.astype(dtype), mean=mean)
    values, free = np.asarray(gj.sample(KEY, target, DRAWS)), np.arange(DIM) % 5 > 0
    np.testing.assert_allclose(values[:, ::5] - mean[::5], 0, atol=1e-6)
    assert has_law(values[:, free], mean[free], matrix[np.ix_(free, free)])


def test_a_kernel_whose_variance_rounds_below_zero():
    bridge = kernels.Custom(lambda a, b: jnp.minimum(a[0], b[0]) - a[0] * b[0] / 0.3 - 5e-17)
    times = 0.3 * LINE
    values = np.asarray(gj.sample(KEY, gj.Gaussian.from_points(times, bridge), DRAWS))
    np.testing.assert_allclose(values.var(0), times * (1 - times / 0.3), rtol=0.12, atol=1e-12)


def test_a_truly_negative_variance_is_still_refused():
    with pytest.raises(ValueError, match="negative variance"):
        gj.Gaussian.from_matrix(np.diag([0.07, -1e-6]))


NOTHING = {
    "arrays": (np.empty((0, 2)), np.empty(0)),
    "lists": ([], []),
    "frames": (pd.DataFrame({"x": [], "y": []}), pd.Series([], dtype=float)),
}


@pytest.mark.parametrize(("points", "values"), NOTHING.values(), ids=NOTHING)
def test_no_observations_leave_the_prior(points, values):
    np.testing.assert_allclose(field().condition(points, values, noise=0.1).variance, 2.2)


def test_no_observations_under_jit():
    variance = jax.jit(lambda *seen: field().condition(*seen).variance)(*NOTHING["arrays"])
    np.testing.assert_allclose(variance, 2.2)


def test_points_without_values_are_still_refused():
    with pytest.raises(ValueError, match="values has shape"):
        field().condition(POINTS[:3], [])


@pytest.mark.parametrize("shape", [(1, 50), (3, 20), (4, 300)])
def test_few_points_with_many_axes(shape):
    points = np.random.default_rng(0).random(shape)
    target = gj.Gaussian.from_points(points, kernels.Exponential(5.0))
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    np.testing.assert_allclose(target.dense(), np.exp(-distances / 5), atol=1e-6)


def test_plainly_transposed_points_are_still_refused():
    with pytest.raises(ValueError, match="transposed"):
        gj.Gaussian.from_points(np.random.default_rng(0).random((2, 500)), kernels.Exponential())
