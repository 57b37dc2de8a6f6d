"""`Derivatives`, `Varying` and shears, against finite differences and their formulas in NumPy."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import kernels as sk

import gaussjax as gj
from gaussjax import kernels
from tests.helpers import DRAWS, KEY, POINTS, has_law
from tests.sparse import WIDE_PLANE, covariance_of, kriging, worst_entry

# Values and slopes, some of them at one place.
MIXED = np.column_stack([POINTS[np.arange(40) // 2], np.arange(40) % 3])
IS_VALUE = MIXED[:, 2] == 0


def differenced(matrix_at, points=MIXED, step=1e-5):
    moves = step * np.eye(3)[points[:, 2].astype(int), 1:]
    weights = np.where(points[:, 2:] == 0, 0.5, np.array([1, -1]) / (2 * step))
    rows = np.hstack([np.diag(each) for each in weights.T])
    return rows @ matrix_at(np.vstack([points[:, :2] + moves, points[:, :2] - moves])) @ rows.T


SMOOTH = [
    (kernels.Matern(1.5, 0.5), sk.Matern(0.5, nu=1.5)),
    (kernels.Matern(2.2, [0.5, 0.8], 2.0), 2 * sk.Matern([0.5, 0.8], nu=2.2)),
    (kernels.SquaredExponential(0.5) + 3, sk.RBF(0.5) + 3),
]


@pytest.mark.parametrize(("kernel", "reference"), SMOOTH, ids=["3/2", "2.2", "bell"])
def test_slopes_have_the_kernels_derivatives(kernel, reference):
    target = gj.Gaussian.from_points(MIXED, kernels.Derivatives(kernel), mean=5.0)
    found = pickle.loads(pickle.dumps(target)).dense()
    assert worst_entry(np.asarray(found), differenced(reference)) < 3e-4
    np.testing.assert_array_equal(target.mean, 5.0 * IS_VALUE)


@pytest.mark.parametrize("is_unknown", [pytest.param(False, marks=pytest.mark.slow), True])
def test_slopes_beside_a_grid_keep_the_fft_and_take_no_part_of_the_mean(is_unknown):
    grid, values = gj.Grid(x=np.arange(8) / 8, y=np.arange(5) / 5, order=0), np.arange(6.0)
    prior = gj.Gaussian.from_points(grid, kernels.Derivatives(kernels.Matern(2.5, 0.3)), mean=5.0)
    target = prior.condition(MIXED[:6], values, noise=0.01, unknown_mean=is_unknown)
    every = np.vstack([grid.points(), MIXED[:6]])
    joint, trend = differenced(sk.Matern(0.3, nu=2.5), every), 1.0 * (every[:, 2:] == 0)
    mean, covariance = kriging(joint, 40, values - 5 * IS_VALUE[:6], 0.01, trend[:, :is_unknown])
    np.testing.assert_allclose(target.mean, 5 + mean, atol=1e-3)
    factor = gj.factor(target, method=gj.Circulant())
    assert worst_entry(covariance_of(factor), covariance) < 0.01
    assert type(factor._root.parts.inner.terms[0].factors[0]).__name__ == "ExtendedRoot"


def test_functions_have_slopes_too():
    prior = gj.Gaussian.from_points(
        MIXED, 2 * kernels.Derivatives(kernels.Matern(2.5, 0.5)), mean=5
    )
    target = prior.condition(MIXED[:6] + np.array([0.1, 0, 0]), np.arange(6.0), unknown_mean=True)
    assert has_law(
        gj.sample_functions(KEY, target, DRAWS, features=128)(MIXED), target.mean, target.dense()
    )


def test_a_fit_to_slopes_has_the_exact_likelihood():
    kernel = kernels.Derivatives(kernels.Matern(2.5, 0.3))
    values = gj.sample(KEY, gj.Gaussian.from_points(MIXED, kernel, mean=50.0, nugget=0.01)).values[
        0
    ]
    fit, values = gj.fit(MIXED, values, kernel, nugget=0.01), np.asarray(values, float)
    scale, variance = fit.kernel.kernel.length_scale, fit.kernel.kernel.variance
    matrix = variance * differenced(sk.Matern(scale, nu=2.5)) + 0.01 * np.eye(40)
    left = values - fit.coefficients[0] * IS_VALUE
    exact = left @ np.linalg.solve(matrix, left) + np.linalg.slogdet(2 * np.pi * matrix)[1]
    assert fit.log_likelihood == pytest.approx(-exact / 2, abs=0.02) and 0.15 < scale < 0.6
    assert np.abs(fit.posterior(MIXED).mean - values).max() < 0.5


def turning(x, start, rate):
    return {"rotation": start + rate * x[0], "variance": 1 + x[1]}


def paciorek(points, start, rate, scales=(0.5, 0.05)):
    angles = start + rate * points[:, 0]
    axes = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]])
    shapes = np.einsum("ikn,jkn,k->nij", axes, axes, np.square(scales))
    middle, lags = (shapes[:, None] + shapes[None]) / 2, points[:, None] - points[None]
    squared = np.sum(lags * np.linalg.solve(middle, lags[..., None])[..., 0], axis=2)
    sizes = np.linalg.det(shapes) ** 0.25 * (1 + points[:, 1]) ** 0.5
    return np.outer(sizes, sizes) / np.linalg.det(middle) ** 0.5 * np.exp(-(squared**0.5))


def channels(start=-1.0, rate=2.0):
    return kernels.Varying(kernels.Exponential([0.5, 0.05]), turning, start=start, rate=rate)


def test_a_varying_kernel_has_its_formula(dtype):
    target = pickle.loads(pickle.dumps(gj.Gaussian.from_points(POINTS, channels())))
    np.testing.assert_allclose(target.dense(), paciorek(POINTS, -1, 2), atol=1e-5)


def test_neighbours_follow_the_local_metric(monkeypatch):
    def error():
        factor = gj.factor(
            gj.Gaussian.from_points(WIDE_PLANE, channels()), method=gj.Vecchia(neighbors=16)
        )
        return np.mean((covariance_of(factor) - true) ** 2) ** 0.5

    true = paciorek(WIDE_PLANE, -1, 2)
    found = error()
    monkeypatch.setattr("gaussjax._src.linalg.source.Varying", int)
    assert found < error() / 1.5


def test_its_parameters_are_fitted():
    points = WIDE_PLANE[:500]
    values = gj.sample(KEY, gj.Gaussian.from_points(points, channels())).values[0]
    fit = gj.fit(points, values, channels(0.0, 0.0), nugget=0)
    for name, truth in (("start", -1), ("rate", 2)):
        assert abs(getattr(fit.kernel, name) - truth) < 4 * fit.stderr[name] < 0.5
    assert "variance" not in fit.stderr


@pytest.mark.parametrize("wind", [3.0, 5e-4])
def test_a_shear_is_a_field_that_drifts(wind):
    points = POINTS * [1, 1 / wind]
    kernel = kernels.Exponential([0.3, 2 / wind], rotation=[[1, wind], [0, 1]])
    carried = np.column_stack([points[:, 0] - wind * points[:, 1], points[:, 1]])
    expected = sk.Matern([0.3, 2 / wind], nu=0.5)(carried)
    np.testing.assert_allclose(gj.Gaussian.from_points(points, kernel).dense(), expected, atol=1e-5)


def varying(local):
    return kernels.Varying(kernels.Matern(), local)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.Derivatives(kernels.Exponential()), "too rough to have slopes"),
        (lambda: kernels.Derivatives(kernels.Matern(1.0) + 1), "too rough to have slopes"),
        (
            lambda: kernels.Derivatives(kernels.Matern() + kernels.Nugget()),
            "a Nugget has no slopes",
        ),
        (lambda: kernels.Derivatives(kernels.Matern()), "the last column of Derivatives"),
        (lambda: kernels.Varying(kernels.Spherical(), turning), "valid on any number of axes"),
        (lambda: varying(lambda x: {"range": x[0]}), "must return a dict with any of"),
        (lambda: varying(lambda x: {"length_scale": jnp.ones(3)}), "has 3 values"),
        (lambda: varying(lambda x: {"length_scale": x[0] - 0.5}), "NaN"),
        (lambda: kernels.Matern(rotation=[[1, 2], [2, 4]]), "rotation is singular"),
    ],
)
def test_what_is_not_valid_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        gj.Gaussian.from_points(POINTS, make())
