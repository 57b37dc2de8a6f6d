import gstools
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

import gaussjax as gj
from gaussjax import kernels
from tests.helpers import POINTS

DISTANCES = cdist(POINTS, POINTS)


def dense(kernel, points=POINTS, **options):
    return np.asarray(gj.Gaussian.from_points(points, kernel, **options).dense())


def bessel_matern(nu, z):
    with np.errstate(all="ignore"):
        log = (
            (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(z) + np.log(special.kve(nu, z))
        )
    return np.where(np.isfinite(log), np.exp(log - z), 1)


@pytest.mark.parametrize("nu", [0.1, 0.27, 0.5, 0.8, 1, 1.5, 2, 2.5, 3.7, 7.5, 12.5, 31, 50])
def test_matern_matches_scipy(nu, dtype):
    r = np.concatenate([[0], np.logspace(-9, 3, 600)]).astype(dtype)
    found = jax.jit(kernels.Matern(nu)._correlation)(r**2)
    expected = bessel_matern(nu, np.sqrt(2 * nu) * r.astype(float))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 if dtype == "float32" else 1e-9)


def test_traced_nu_matches_scipy_and_its_slope(x64):
    r = np.array([0, 1e-6, 0.01, 0.3, 1.0, 4.0])
    curve = jax.jit(
        lambda nu: jax.jvp(lambda n: kernels.Matern(n)._correlation(r**2), (nu,), (1.0,))
    )
    for nu in (0.1, 1.3, 50.0):
        low, middle, high = (
            bessel_matern(n, np.sqrt(2 * n) * r) for n in nu + np.array([-1e-5, 0, 1e-5])
        )
        np.testing.assert_allclose(curve(nu)[0], middle, atol=1e-9)
        np.testing.assert_allclose(curve(nu)[1], (high - low) / 2e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (kernels.Exponential(0.3, 2.0), 2.0 * sk.Matern(0.3, nu=0.5)),
        (kernels.Matern(1.5, [0.2, 0.7]), sk.Matern([0.2, 0.7], nu=1.5)),
        (kernels.Matern(0.8, 0.3), sk.Matern(0.3, nu=0.8)),
        (kernels.SquaredExponential(0.3), sk.RBF(0.3)),
        (
            2 * kernels.Matern(2.5, 0.4) * kernels.SquaredExponential(2.0) + 0.5,
            2 * sk.Matern(0.4, nu=2.5) * sk.RBF(2.0) + 0.5,
        ),
        (
            kernels.Custom(lambda x, y: 1 + x @ y) + kernels.Exponential(),
            sk.DotProduct() + sk.Matern(nu=0.5),
        ),
    ],
)
def test_scikit_learn_conversions(ours, theirs):
    expected = (theirs + sk.WhiteKernel(0.1))(POINTS)
    np.testing.assert_allclose(dense(ours, nugget=0.1), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (kernels.Exponential(0.3, 2), gstools.Exponential, {}),
        (kernels.SquaredExponential(0.3 * np.sqrt(2 / np.pi), 2), gstools.Gaussian, {}),
        (kernels.Matern(1.2, 0.3 * np.sqrt(2), 2), gstools.Matern, {"nu": 1.2}),
        (kernels.PoweredExponential(1.4, 0.3, 2), gstools.Stable, {"alpha": 1.4}),
        (kernels.Spherical(0.3, 2), gstools.Spherical, {}),
        (
            kernels.Exponential([0.3, 0.06], 2, rotation=0.5),
            gstools.Exponential,
            {"anis": 0.2, "angles": 0.5},
        ),
    ],
)
def test_gstools_conversions(ours, theirs, options):
    model = theirs(dim=2, var=2, len_scale=0.3, **options)
    lags = (POINTS[:, None] - POINTS[None]).reshape(-1, 2).T
    np.testing.assert_allclose(dense(ours).ravel(), model.cov_spatial(lags), atol=1e-5)


def test_geor_and_gpgp_conversion():
    # Both put distance / range straight into the Bessel function.
    ours = kernels.Matern(1.2, 0.3 * np.sqrt(2 * 1.2))
    np.testing.assert_allclose(dense(ours), bessel_matern(1.2, DISTANCES / 0.3), atol=1e-5)


def test_wendland_has_compact_support():
    r, found = DISTANCES / 0.4, dense(kernels.Wendland(0.4))
    np.testing.assert_allclose(found, np.maximum(1 - r, 0) ** 4 * (1 + 4 * r), atol=1e-6)
    assert not found[r > 1.001].any()


def test_rotation_matrix_matches_angle():
    turn = [[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]]
    by_angle, by_matrix = (dense(kernels.Exponential([1, 0.1], rotation=r)) for r in (0.5, turn))
    np.testing.assert_allclose(by_angle, by_matrix, atol=1e-6)


def test_custom_sees_the_users_own_coordinates():
    times = np.linspace(1, 5, 9)
    found = dense(kernels.Custom(lambda s, t: jnp.minimum(s[0], t[0])), times)
    np.testing.assert_allclose(found, np.minimum.outer(times, times), rtol=1e-6)


def test_a_kernel_can_be_called_on_two_points():
    assert kernels.Exponential(2.0, 3.0)([0, 0], [3, 4]) == pytest.approx(3 * np.exp(-2.5))


def test_many_axes():
    points = np.random.default_rng(0).random((50, 40))
    expected = np.exp(-cdist(points, points) / 3)
    np.testing.assert_allclose(dense(kernels.Exponential(3.0), points), expected, atol=1e-6)


@given(st.floats(1e-3, 1e3), st.floats(0.05, 2), st.integers(0, 2**16))
def test_kernels_are_positive_semidefinite(length, power, seed):
    points = np.random.default_rng(seed).normal(size=(20, 3))
    kernel = kernels.PoweredExponential(power, length) * kernels.Wendland(3 * length)
    matrix = dense(kernel + kernels.Spherical(length), points)
    assert np.linalg.eigvalsh(matrix.astype(float)).min() > -1e-5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.Exponential(0.0), "length_scale must be positive"),
        (lambda: kernels.Exponential([1.0, -1.0]), "length_scale must be positive"),
        (lambda: kernels.Exponential(np.nan), "length_scale has NaN"),
        (lambda: kernels.Exponential(np.inf), "length_scale has infinite"),
        (lambda: kernels.Exponential(variance=-1), "variance has the negative"),
        (lambda: kernels.Matern(0.05), "nu must be from"),
        (lambda: kernels.PoweredExponential(2.5), "power must be positive and at most 2"),
        (lambda: kernels.Exponential(rotation=[[1, 1], [2, 2]]), "rotation is singular"),
        (lambda: -1 * kernels.Exponential(), "negative"),
        (lambda: dense(kernels.Exponential([1, 2, 3])), "length_scale has 3 values"),
        (lambda: dense(kernels.Spherical(), np.eye(4)), "at most 3 dimensions"),
        (lambda: dense(kernels.Exponential() + kernels.Wendland(), np.eye(4)), "at most 3 dim"),
        (lambda: dense(kernels.Custom(lambda x, y: x * y)), "one real scalar"),
        (lambda: dense(kernels.Custom(lambda x, y: np.exp(x - y).sum())), "jax.numpy"),
        (lambda: dense(kernels.Custom(lambda x, y: jnp.exp(x - y).sum())), "not symmetric"),
        (lambda: dense(lambda x, y: 1.0), "kernels.Custom"),
    ],
)
def test_bad_kernels_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


SLOPE_VARIANCES = {  # over the variance, at a length scale of 1
    "3/2": (kernels.Matern(1.5, 0.5, 2.0), 3),
    "5/2": (kernels.Matern(2.5, 0.5, 2.0), 5 / 3),
    "1.8": (kernels.Matern(1.8, 0.5, 2.0), 1.8 / 0.8),
    "9.5": (kernels.Matern(9.5, 0.5, 2.0), 9.5 / 8.5),
    "bell": (kernels.SquaredExponential(0.5, 2.0), 1),
    "power": (kernels.PoweredExponential(2, 0.5, 2.0), 2),
    "Wendland": (kernels.Wendland(0.5, 2.0), 20),
    "periodic": (kernels.Periodic(2 * np.pi, 0.5, 2.0), 1),
    "line": (kernels.Brownian(1.0, 8.0), 1),
}


def of_numbers(kernel):
    return lambda a, b: kernel(a[None], b[None])


@pytest.mark.parametrize(("kernel", "expected"), SLOPE_VARIANCES.values(), ids=SLOPE_VARIANCES)
def test_a_slope_has_its_variance(kernel, expected):
    both = jax.jit(jax.vmap(jax.grad(jax.grad(of_numbers(kernel)), 1)))
    found = both(jnp.array([0, 1, 1e-6]), jnp.array([0, 1, 2e-6]))
    np.testing.assert_allclose(found[:2], 8 * expected, rtol=1e-5)
    np.testing.assert_allclose(found[2], 8 * expected, rtol=1e-2)


def test_higher_derivatives_and_a_traced_smoothness_at_distance_zero():
    def derivative(nu, order):
        function = of_numbers(kernels.Matern(nu))
        for _ in range(order):
            function = jax.grad(function)
        return function(*jnp.zeros(2))

    np.testing.assert_allclose(derivative(2.5, 4), 25, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(derivative, static_argnums=1)(3.0, 2), -1.5, rtol=1e-5)


@pytest.mark.parametrize("rough", [kernels.Matern, kernels.PoweredExponential])
def test_a_compiled_point_is_at_no_distance_from_itself(rough, dtype):
    points = np.random.default_rng(0).random((250, 2))
    dense = jax.jit(lambda scale: gj.Gaussian.from_points(points, rough(0.2, scale)).dense())
    np.testing.assert_array_equal(np.diagonal(dense(0.013)), 1)
