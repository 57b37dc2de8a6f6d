"""Kernels in a periodic box, against their images summed by NumPy."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from gaussjax import kernels
from tests.helpers import POINTS
from tests.sparse import LOOSE, WIDE_PLANE, covariance_of, worst_entry

BOX = gj.Grid(x=np.arange(12) / 12, y=np.arange(8) / 4)
PERIODS = [1.0, 2.0]


def images(points, periods, correlation, reach=12):
    shifts = ([0] if np.isinf(x) else x * np.arange(-reach, reach + 1) for x in periods)
    lags = points[:, None] - points[None]
    total = sum(correlation(lags + np.array(shift)) for shift in itertools.product(*shifts))
    return total * correlation(np.zeros(len(periods))) / total[0, 0]


def exponential(scales, variance=1.0):
    return lambda lags: variance * np.exp(-np.linalg.norm(lags / np.array(scales), axis=-1))


@pytest.mark.parametrize("periods", [PERIODS, [0.7, np.inf]])
def test_it_is_the_sum_over_the_images_with_the_same_variance(periods, dtype):
    kernel = kernels.Exponential([0.3, 0.5], 2.0) + 0.5 * kernels.SquaredExponential(0.4)
    found = gj.Gaussian.from_points(3 * POINTS, kernel.wrapped(periods)).dense()

    def both(lags):
        return exponential([0.3, 0.5], 2)(lags) + np.exp(-(lags**2).sum(-1) / 0.32) / 2

    expected = images(3 * POINTS, periods, both)
    np.testing.assert_allclose(found, expected, atol=1e-6 if dtype == "float32" else 1e-11)


@pytest.mark.parametrize("scale", [0.1, 0.6])
def test_a_full_lattice_takes_no_padding_and_has_a_density(scale):
    target = gj.Gaussian.from_points(BOX, kernels.Exponential(scale).wrapped(PERIODS), nugget=0.1)
    factor = pickle.loads(pickle.dumps(gj.factor(target, method=gj.Circulant())))
    expected = images(BOX.points(), PERIODS, exponential(scale)) + 0.1 * np.eye(96)
    assert factor.num_normals == 96 and worst_entry(covariance_of(factor, 96), expected) < 1e-5
    x = np.sin(np.arange(96.0))
    density = x @ np.linalg.solve(expected, x) + np.linalg.slogdet(2 * np.pi * expected)[1]
    assert factor.log_prob(x) == pytest.approx(-density / 2, rel=1e-4)
    np.testing.assert_allclose(factor.transform(factor.whiten(x)), x, atol=1e-5)


def test_ranges_can_be_mapped_and_differentiated():
    def field(scale):
        return gj.Gaussian.from_points(BOX, kernels.Exponential(scale).wrapped(PERIODS))

    def exact(scale):
        matrix = images(BOX.points(), PERIODS, exponential(scale))
        return -(x @ np.linalg.solve(matrix, x) + np.linalg.slogdet(2 * np.pi * matrix)[1]) / 2

    factor, x = gj.factor(field(0.1), method=gj.Circulant()), np.sin(np.arange(96.0))
    scales = np.array([0.15, 0.7])
    both = jax.value_and_grad(lambda scale: factor.update(field(scale)).log_prob(x))
    values, slopes = jax.jit(jax.vmap(both))(jnp.asarray(scales))
    np.testing.assert_allclose(values, list(map(exact, scales)), rtol=1e-4)
    expected = [(exact(scale + 1e-5) - exact(scale - 1e-5)) / 2e-5 for scale in scales]
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "periods",
    [pytest.param(PERIODS, marks=pytest.mark.slow), [1.0, np.inf]],
    ids=["box", "channel"],
)
def test_a_lattice_may_overrun_its_period_and_be_observed_anywhere(periods):
    grid = gj.Grid(x=np.arange(15) / 12, y=np.arange(8) / 4)
    prior = gj.Gaussian.from_points(grid, kernels.Exponential(0.3).wrapped(periods))
    target = prior.condition(POINTS[:3], [0.0, 1.0, 2.0], noise=0.1)
    factor = gj.factor(target, method=gj.Circulant())
    assert worst_entry(covariance_of(factor), np.asarray(target.dense())) < 0.01


@pytest.mark.slow
def test_scattered_sites_are_drawn_across_the_seam():
    target = gj.Gaussian.from_points(WIDE_PLANE, kernels.Exponential(0.06).wrapped(1.0))
    expected = images(WIDE_PLANE, [1, 1], exponential(0.06), 1)
    assert worst_entry(covariance_of(gj.factor(target, method=LOOSE)), expected) < LOOSE.tol


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.Brownian().wrapped(1), "only a stationary kernel"),
        (lambda: kernels.Exponential().wrapped(0), "period must be positive"),
        (lambda: kernels.Exponential().wrapped([1, 2, 3]), "period has 3 values"),
        (lambda: (kernels.Exponential() + 1).wrapped(1), "does not die away"),
        (lambda: kernels.Exponential().on(0).wrapped(1), "along axis 1"),
        (lambda: kernels.Exponential(1e3).wrapped(1), "so long beside the period"),
    ],
)
def test_what_cannot_be_wrapped_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        gj.Gaussian.from_points(POINTS, make())
