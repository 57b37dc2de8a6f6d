"""Draws as functions, whose law is that of the target at any points."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from gaussjax import kernels
from gaussjax._src.kernels import spectra
from tests.helpers import DRAWS, KEY, POINTS, has_law

SEEN, VALUES = POINTS[:8] + 0.01, np.sin(5 * POINTS[:8, 0]) + 3
HEIGHTS = 1000 + 10 * POINTS[:, 1] ** 2
RADIAL = [
    kernels.Exponential(),
    kernels.Matern(0.2),
    kernels.Matern(3.7),
    kernels.SquaredExponential(),
    kernels.PoweredExponential(0.3),
    kernels.PoweredExponential(1.7),
    kernels.PoweredExponential(2.0),
    kernels.Spherical(),
    kernels.Wendland(),
]


@pytest.mark.parametrize("kernel", RADIAL, ids=repr)
def test_a_spectrum_transforms_back_to_its_kernel(kernel):
    (masses,), lags = spectra.spectra_of(kernel, 3), np.array([0.01, 0.3, 0.9, 2.0])
    found = np.sinc(lags[:, None] * np.exp(spectra._logs()) / np.pi) @ masses
    expected = gj.Gaussian.from_points(np.append(0, lags), kernel).dense()[0, 1:]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_prior_of_sums_and_products_has_its_law():
    turned = kernels.Matern(1.2, [0.5, 0.2], 2.0, rotation=np.array([[1, 0.7], [0, 1]]))
    seasons = kernels.Periodic(0.4, 0.8).on(0) * kernels.Spherical(2.0)
    kernel = turned + 3 * seasons + kernels.Wendland(0.7).on(1) + 0.5
    noisy = gj.Gaussian.from_points(POINTS[:2], kernel + kernels.Nugget(), mean=2.0, nugget=1.0)
    values = gj.sample_functions(KEY, noisy, DRAWS, features=128)(POINTS)
    assert has_law(values, 2.0, gj.Gaussian.from_points(POINTS, kernel).dense())


def test_a_posterior_with_a_trend_has_its_law(dtype):
    def given(nugget):
        prior = gj.Gaussian.from_points(POINTS + 1e6, kernels.Matern(2.5, 0.3) + nugget)
        trend = {"covariates": HEIGHTS[8:16], "target_covariates": HEIGHTS, "unknown_mean": True}
        return prior.condition(SEEN + 1e6, VALUES, noise=0.02, **trend)

    target = given(kernels.Nugget(0.03))
    drawn = pickle.loads(pickle.dumps(gj.sample_functions(KEY, target, DRAWS, features=128)))
    values = drawn(POINTS + 1e6, covariates=HEIGHTS)
    assert values.dtype == dtype
    assert has_law(values, target.mean, np.asarray(target.dense()) - 0.03 * np.eye(40))
    with pytest.raises(ValueError, match="covariates: the target has 1, and 0 were given"):
        drawn(POINTS)


def dense_data(scale=0.5):
    seen = np.linspace(0, 1, 30)
    prior = gj.Gaussian.from_points((seen[1:] + seen[:-1]) / 2, kernels.Matern(2.5, scale))
    return prior.condition(seen, np.sin(3 * seen)), seen


def test_each_draw_varies_among_dense_data_and_honours_them():
    (target, seen), between = dense_data(), np.linspace(0, 1, 59)[1::2]
    drawn = gj.sample_functions(KEY, target, 64)
    assert np.abs(np.asarray(drawn(seen)) - np.sin(3 * seen)).max() < 1e-5
    squares = (np.asarray(drawn(between)) - np.asarray(target.mean)) ** 2 / np.asarray(
        target.variance
    )
    # With frequencies from the spectrum alone, the median is under 0.01.
    assert 0.6 < np.median(squares.mean(1)) < 1.2 and squares.mean(1).min() > 0.1


def test_one_function_has_slopes_and_passes_through_transforms():
    drawn, x = gj.sample_functions(KEY, dense_data()[0], 64), np.array([1.1, 1.5], np.float32)
    np.testing.assert_allclose(drawn[3](x), drawn(x)[3], atol=1e-5)
    assert len(drawn[2:5]) == 3 and drawn[-1](x).shape == (2,)

    def slopes(functions, number):
        return jax.grad(lambda x: functions[number](x).sum())(jnp.asarray(x))

    found = jax.jit(jax.vmap(slopes, (None, 0)))(drawn, jnp.arange(64))
    np.testing.assert_allclose(found, (drawn(x + 2e-3) - drawn(x - 2e-3)) / 4e-3, atol=0.02)
    with pytest.raises(IndexError):
        drawn[64]

    def value(scale):
        return gj.sample_functions(KEY, dense_data(scale)[0], 64)[3](x)[1]

    traced, slope = jax.jit(jax.value_and_grad(value))(0.5)
    assert traced == pytest.approx(float(drawn[3](x)[1]), abs=1e-3) and np.isfinite(slope) and slope


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda: gj.Gaussian.from_points(POINTS, kernels.Brownian()), "no sum of waves"),
        (lambda: gj.Gaussian.from_matrix(np.eye(2)), "has no points"),
        (lambda: gj.Gaussian.from_points(POINTS, kernels.Matern(), mean=HEIGHTS), "mean varies"),
    ],
)
def test_other_targets_are_refused(target, message):
    with pytest.raises(ValueError, match=message):
        gj.sample_functions(KEY, target())
