"""`on`, `Periodic`, `Brownian` and `Coregional`: their values, slopes and errors."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

import gaussjax as gj
from gaussjax.kernels import Brownian, Coregional, Custom, Exponential, Matern, Periodic
from tests.helpers import DIM, DRAWS, KEY, METHODS, POINTS, has_law
from tests.sparse import kriging

MIXING = np.array([[1.0, -0.8, 0.2], [-0.8, 2.0, 0.0], [0.2, 0.0, 0.5]])
VARIABLE = np.arange(DIM) % 3
ROWS = np.column_stack([POINTS, VARIABLE])
X, T = POINTS[:, :1], POINTS[:, 1:]
EVERY_METHOD = {**METHODS, "vecchia": gj.Vecchia()}


def dense(kernel, points=ROWS):
    return np.asarray(gj.Gaussian.from_points(points, kernel).dense())


def brownian(points, hurst=0.5):
    sizes = np.linalg.norm(points, axis=1) ** (2 * hurst)
    return (sizes[:, None] + sizes - cdist(points, points) ** (2 * hurst)) / 2


def everything(period=0.3, hurst=0.3, scale=1.0):
    seasons = Periodic(period, 0.8).on(1) * Exponential(0.5).on(0)
    return seasons + Brownian(hurst).on(1) * Coregional(scale * MIXING).on(2)


def everything_by_hand(period=0.3, hurst=0.3, scale=1.0, rows=ROWS):
    x, t, variable = rows[:, :1], rows[:, 1:2], rows[:, 2].astype(int)
    seasons = sk.ExpSineSquared(0.8, period)(t) * sk.Matern(0.5, nu=0.5)(x)
    return seasons + brownian(t, hurst) * scale * MIXING[np.ix_(variable, variable)]


CASES = {
    "periodic": (Periodic(0.3, 0.7, 2.0).on(0), 2 * sk.ExpSineSquared(0.7, 0.3)(X)),
    "two periods": (
        Periodic([0.3, 2.0], [0.7, 1.5]).on(0, 1),
        sk.ExpSineSquared(0.7, 0.3)(X) * sk.ExpSineSquared(1.5, 2.0)(T),
    ),
    "brownian": (Brownian(variance=3.0).on(1), 3 * np.minimum(T, T.T)),
    "surface": (Brownian(0.8).on(0, 1), brownian(POINTS, 0.8)),
    "straight line": (Brownian(1.0).on(1), T * T.T),
    "coregional": (Coregional(MIXING).on(2), MIXING[np.ix_(VARIABLE, VARIABLE)]),
    "axes in order": (Matern(1.5, [0.2, 0.7]).on(1, 0), sk.Matern([0.7, 0.2], nu=1.5)(POINTS)),
    "nested": (
        (Exponential().on(1) + Custom(lambda x, y: x @ y).on(0)).on([1, 0]),
        sk.Matern(nu=0.5)(X) + T * T.T,
    ),
    "everything": (everything(), everything_by_hand()),
}


@pytest.mark.parametrize(("kernel", "expected"), CASES.values(), ids=CASES)
def test_values(kernel, expected):
    np.testing.assert_allclose(dense(kernel), expected, atol=1e-6)


def test_a_call_on_two_points():
    assert everything()(ROWS[1], ROWS[3]) == pytest.approx(everything_by_hand()[1, 3], abs=1e-6)


def test_the_repr_builds_the_same_kernel():
    np.testing.assert_array_equal(dense(eval(repr(everything()))), dense(everything()))


@pytest.mark.parametrize("method", EVERY_METHOD.values(), ids=EVERY_METHOD)
def test_every_method(method):
    target = gj.Gaussian.from_points(ROWS, everything(), nugget=0.2)
    draws = gj.sample(KEY, target, DRAWS, method=method)
    assert has_law(draws.values, 0, everything_by_hand() + 0.2 * np.eye(DIM))


def test_cokriging_from_some_variables_each_with_its_own_noise():
    rng = np.random.default_rng(1)
    seen = np.column_stack([rng.random((12, 2)), np.arange(12) % 2])
    values, noise = rng.normal(size=12), np.where(seen[:, 2] == 0, 0.0, 0.3)
    target = gj.Gaussian.from_points(ROWS, everything()).condition(seen, values, noise=noise)
    mean, covariance = kriging(everything_by_hand(rows=np.vstack([ROWS, seen])), DIM, values, noise)
    np.testing.assert_allclose(target.mean, mean, atol=1e-5)
    np.testing.assert_allclose(target.dense(), covariance, atol=1e-5)
    assert has_law(gj.sample(KEY, target, DRAWS, method=gj.Vecchia()).values, mean, covariance)


@pytest.mark.parametrize("hurst", [0.3, 0.5])
def test_gradients_in_every_parameter(hurst):
    weights, at = np.random.default_rng(0).normal(size=(DIM, DIM)), np.array([0.3, hurst, 1.0])

    def total(theta):
        return jnp.sum(gj.Gaussian.from_points(ROWS, everything(*theta)).dense() * weights)

    expected = [
        np.sum((everything_by_hand(*at + h) - everything_by_hand(*at - h)) * weights) / 2e-6
        for h in 1e-6 * np.eye(3)
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(at), expected, rtol=1e-3)


@pytest.mark.parametrize("hurst", [0.3, 0.8])
def test_a_fractional_path_keeps_its_correlations_near_the_origin(hurst, dtype):
    times = (10.0 ** -np.arange(0, 18, 0.5) * np.resize([1, 1, -1], 36)).astype(dtype)
    with localcontext(prec=60):
        exact, power = np.array([Decimal(float(t)) for t in times]), 2 * Decimal(hurst)
        own = abs(exact) ** power
        expected = ((own[:, None] + own - abs(exact[:, None] - exact) ** power) / 2).astype(float)
    scale = np.outer(*[np.diag(expected) ** -0.5] * 2)
    tolerance = 2e-10 if dtype == "float64" else 1e-4
    found = dense(Brownian(hurst), times)
    np.testing.assert_allclose(found * scale, expected * scale, atol=tolerance)


def test_a_brownian_kernel_means_what_its_leaves_say():
    halved = jax.tree.map(lambda leaf: leaf / 2, Brownian(0.5, 2.0))
    np.testing.assert_allclose(dense(halved, T), brownian(T, float(halved.hurst)), atol=1e-6)


def test_a_bad_traced_variable_gives_no_other_variables_values():
    between = jax.jit(lambda x: Coregional(MIXING)(x, jnp.ones(1)))
    assert between(np.zeros(1)) == pytest.approx(-0.8)
    assert np.isnan([between(np.array([x])) for x in (-1.0, 0.5, 3.0)]).all()


def with_variables(numbers):
    return dense(everything(), np.column_stack([POINTS[:2], numbers]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: with_variables([0, 0.5]), "0.5, which is not an integer"),
        (lambda: with_variables([0, 3]), "3, which is out of range.*from 0 to 2"),
        (lambda: with_variables([-1, 0]), "out of range"),
        (
            lambda: gj.Gaussian.from_points(ROWS, everything()).condition([0, 0, 7], 1.0),
            "out of range",
        ),
        (lambda: dense(Exponential().on(3)), "axis 3, which does not exist"),
        (lambda: Exponential().on(-1), "axes.*at least 0"),
        (lambda: Exponential().on(0.5), "axes.*whole number"),
        (lambda: Exponential().on(), "Name each column once"),
        (lambda: Exponential().on(0, 0), "Name each column once"),
        (lambda: dense(Coregional(MIXING)), r"Coregional\(matrix\).on\(2\)"),
        (lambda: Coregional([[1, 2], [2, 1]]), "matrix.*not positive semi-definite"),
        (lambda: Coregional([[1, 0.5], [0, 1]]), "matrix.*not symmetric"),
        (lambda: Coregional([1, 2]), "matrix has shape"),
        (lambda: Periodic(0), "period must be positive"),
        (lambda: dense(Periodic([1, 2])), "period has 2 values"),
        (lambda: Brownian(0), "hurst must be positive"),
        (lambda: Brownian(1.1), "at most 1"),
    ],
)
def test_misuse_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
